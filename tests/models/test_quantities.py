import pytest

from blockprot.errors import InputError
from blockprot.models import quantities as q


@pytest.mark.parametrize(
    ("read", "value", "expected"),
    [
        (q.rate, "799 KiB/s", 799 * 1024),
        (q.rate, "0.25 b/S", 0.25),
        (q.rate, "155 Mbit/s", 19_375_000),
        (q.rate, "10 Gbps", 1.25e9),
        (q.rate, "10 MBps", 1e7),
        (q.rate, "864 GB per day", 1e7),
        (q.rate, 0, 0),
        (q.size, 4096, 4096),
        (q.size, "1.5 tib", 1.5 * 2**40),
        (q.duration, "1h30m", 5400),
        (q.money, "$123,297", 123_297),
        (q.money, "$5M", 5e6),
        (q.money_per_second, "$36k/h", 10),
        (q.money_per_second, "$3,600 an hour", 1),
        (q.money_per_byte, "$2/KiB", 2 / 1024),
        (q.money_per_rate, "$8 per MB/s", 8e-6),
        (q.money_per_rate, "$8/(MB/s)", 8e-6),
        (q.money_per_year, "$100/month", 1200),
        (q.money_per_year, 100, 100),
        (q.frequency, "0.2/year", 0.2 / q.YEAR),
        (q.frequency, "every 5 years", 0.2 / q.YEAR),
        (q.frequency, "1 per 5 years", 0.2 / q.YEAR),
        (q.fraction, "20%", 0.2),
        (q.count, "4", 4),
        (q.choice({"split-mirror": 1}), "Split Mirror", 1),
    ],
)
def test_amounts_are_read_as_people_write_them(read, value, expected):
    assert read(value) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("read", "value", "complaint"),
    [
        (q.duration, 12, "needs a unit"),
        (q.duration, "12", "needs a unit"),
        (q.rate, 25, "needs a unit"),
        (q.rate, "25 MiB", "not a data rate"),
        (q.rate, "1 Gb/s", "bits or bytes"),
        (q.rate, "1 MB/0s", "more than zero"),
        (q.money_per_second, "$50,000", "needs a unit"),
        (q.money, "$1,5", "not an amount of money"),
        (q.money, "0,500", "not an amount of money"),
        (q.number, float("nan"), "expected a number"),
        (q.number, -1, "zero or more"),
        (q.number, True, "expected a number"),
        (q.count, 1.5, "whole number"),
        (q.choice({"snapshot": 1}), "snapshit", "Did you mean 'snapshot'"),
    ],
)
def test_doubtful_amounts_are_refused(read, value, complaint):
    with pytest.raises(InputError, match=complaint):
        read(value)
