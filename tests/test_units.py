import pytest

from blockprot.errors import InputError
from blockprot.units import format_duration, format_size, parse_duration, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("4096", 4096),
        ("4k", 4096),
        ("10G", 10 << 30),
        ("1.5 TiB", 3 << 39),
        ("2 GB", 2 * 10**9),
        (" 1m ", 1 << 20),
    ],
)
def test_sizes_are_binary_unless_written_as_decimal(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90s", 90), ("5m", 300), ("1h30m", 5400), ("2 weeks", 1209600), ("250ms", 0.25), ("7", 7)],
)
def test_durations_are_read_in_seconds(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("parse", [parse_size, parse_duration])
@pytest.mark.parametrize("text", ["", "-1", "ten", "1,5", "5 parsecs", "1h 30", "nan", "1.2.3"])
def test_anything_else_is_refused_by_name(parse, text):
    with pytest.raises(InputError, match="is not a"):
        parse(text)


def test_amounts_print_with_three_digits():
    assert [format_size(n) for n in (0, 1000, 1536, 5 << 40)] == ["0 B", "1,000 B", "1.5 KiB", "5 TiB"]
    assert [format_duration(s) for s in (0.004, 90, 8557, 864000)] == ["4 ms", "1.5 min", "2.38 h", "10 days"]
