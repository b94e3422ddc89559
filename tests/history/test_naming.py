from datetime import UTC, datetime

import pytest

from blockprot import InputError
from blockprot.history.digest import EMPTY
from blockprot.history.manifest import Manifest
from blockprot.history.naming import check_name, format_time, resolve

NOON = 1_767_268_800  # 2026-01-01T12:00:00Z

# The clock was set back by an hour before point 3.
POINTS = [Manifest(n, None, (NOON + s) * 10**6, 1, EMPTY) for n, s in enumerate((0, 1800, 7200, 5400))]


@pytest.mark.parametrize(
    ("when", "point"),
    [
        (2, 2),
        ("LATEST", 3),
        ("2026-01-01T12:29:59Z", 0),
        ("2026-01-01 13:30+01:00", 1),
        (datetime(2026, 1, 1, 14, tzinfo=UTC), 3),
        (f"{NOON + 1800}", 1),
        (NOON + 1799.999999, 0),
        (format_time(POINTS[1].time_us), 1),
    ],
)
def test_a_time_means_the_last_point_in_sequence_at_or_before_it(when, point):
    assert resolve(POINTS, when).id == point


@pytest.mark.parametrize("when", [9, -1, "", "2026-13-45", "9" * 5000, float("nan"), "²"])
def test_anything_else_is_no_point(when):
    with pytest.raises(InputError, match="There is no point"):
        resolve(POINTS, when)


@pytest.mark.parametrize("name", ["", "7", "Latest", "2026-01-01", "1.5", "5m ago", "a\nb", " a", "x" * 201])
def test_a_name_cannot_be_mistaken_for_anything_else(name):
    with pytest.raises(InputError, match="cannot name a point"):
        check_name(name)
