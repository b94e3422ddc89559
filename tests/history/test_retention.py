import time
from datetime import datetime

import pytest

from blockprot import InputError
from blockprot.history.digest import EMPTY
from blockprot.history.manifest import Manifest
from blockprot.history.retention import Retention, reasons_to_keep

HOUR, DAY = 3600, 86400


def at(text):
    return int(datetime.fromisoformat(text).timestamp())


def kept(times, now=None, **rules):
    manifests = [Manifest(n, n - 1 if n else None, t * 10**6, 1, EMPTY) for n, t in enumerate(times)]
    reasons = reasons_to_keep(manifests, Retention(**rules), times[-1] if now is None else now)
    return [point for point, why in reasons.items() if why]


def every(step, count, start="2026-01-01T00:00Z"):
    return [at(start) + n * step for n in range(count)]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ({"last": 3}, [397, 398, 399]),
        ({"daily": 2}, [398, 399]),
        ({"weekly": 3}, [388, 395, 399]),  # Sunday 24 and 31 January 2027, and the newest
        ({"monthly": 3}, [364, 395, 399]),
        ({"yearly": 9}, [364, 399]),
        ({"within_s": 2 * DAY}, [397, 398, 399]),
        ({"last": 2, "yearly": 2}, [364, 398, 399]),
    ],
)
def test_each_rule_keeps_the_last_point_of_its_periods(rules, expected):
    assert kept(every(DAY, 400), **rules) == expected


def test_periods_without_a_point_do_not_count():
    assert kept(every(10 * DAY, 5), daily=3) == [2, 3, 4]


def test_days_are_those_of_the_named_zone_and_not_the_machines(monkeypatch):
    times = every(HOUR, 30)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Pacific/Auckland")
        time.tzset()
        found = kept(times, daily=2), kept(times, daily=2, time_zone="Asia/Tokyo")
    time.tzset()
    assert found == ([23, 29], [14, 29])


def test_the_hour_that_daylight_saving_repeats_counts_twice_and_its_day_once():
    times = every(HOUR // 2, 8, "2026-10-24T23:00Z")
    assert kept(times, hourly=4, time_zone="Europe/Berlin") == [1, 3, 5, 7]
    assert kept(every(HOUR, 50, "2026-10-24T00:00Z"), daily=3, time_zone="Europe/Berlin") == [21, 46, 49]


@pytest.mark.parametrize("jump", [-50 * 365 * DAY, -3 * DAY, 3 * DAY, 50 * 365 * DAY])
@pytest.mark.parametrize("rules", [{"daily": 5}, {"within_s": 4 * DAY}, {"last": 3}])
@pytest.mark.parametrize("point", [1, 30, 37])
def test_a_point_sealed_under_a_wrong_clock_costs_no_other(jump, rules, point):
    times = every(6 * HOUR, 40)
    expected = set(kept(times, **rules))
    times[point] += jump
    assert expected <= set(kept(times, **rules)) <= expected | {point, point - 1}


@pytest.mark.parametrize("jump", [-9999 * DAY, 9999 * DAY])
def test_a_wrong_clock_when_pruning_or_on_the_newest_point_costs_no_point(jump):
    times = every(DAY, 10)
    assert set(kept(times, now=times[-1] + jump, within_s=2 * DAY)) >= {7, 8, 9}
    assert set(kept([*times[:-1], times[-1] + jump], now=times[-1], within_s=2 * DAY)) >= {7, 8, 9}


@pytest.mark.parametrize(
    "rules",
    [{}, {"last": -1, "daily": 1}, {"within_s": float("nan")}]
    + [{"last": 1, "time_zone": zone} for zone in ("Mars/Olympus", "", "../etc/passwd", "Europe")],
)
def test_a_policy_that_makes_no_sense_is_refused(rules):
    with pytest.raises(InputError):
        Retention(**rules)
