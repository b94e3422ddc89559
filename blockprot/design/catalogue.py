"""Values that both kinds of design file hold: prices, lists of windows, and things with names."""

from collections.abc import Callable
from typing import TypeVar

from blockprot.errors import InputError
from blockprot.models import quantities as q
from blockprot.models.tomlfile import Table

T = TypeVar("T")

_MOST_WINDOWS = 64

positive_count = q.positive(q.count)
positive_rate = q.positive(q.rate)
positive_size = q.positive(q.size)
window = q.positive(q.duration)


def price_reader(top: Table) -> q.Reader[float]:
    """Makes a reader of dollars a year. ``$60k/year`` is a lease, and ``$60k`` is spread over its life."""
    life = top.get("depreciation", window, 3 * q.YEAR) / q.YEAR

    def read(value: object) -> float:
        try:
            return q.money(value) / life
        except InputError:
            return q.money_per_year(value)

    return read


def yearly(value: object) -> float:
    return q.frequency(value) * q.YEAR


def windows(value: object) -> tuple[float, ...]:
    """One duration, a list of them, or ``{from = "12h", to = "48h", step = "12h"}``."""
    if isinstance(value, dict):
        ends = {q.fold(key): amount for key, amount in value.items()}
        if set(ends) != {"from", "to", "step"}:
            raise InputError('write a range like {from = "12h", to = "48h", step = "12h"}.')
        first, last, step = (window(ends[key]) for key in ("from", "to", "step"))
        count = min(int((last - first) / step + 1 + 1e-9), _MOST_WINDOWS + 1) if last >= first else 0
        found = tuple(first + index * step for index in range(count))
    else:
        found = tuple(sorted(set(q.list_of(window)(value))))
    if not 0 < len(found) <= _MOST_WINDOWS:
        raise InputError(f"give between 1 and {_MOST_WINDOWS} windows.")
    return found


def named(top: Table, key: str, read: Callable[[Table], T]) -> dict[str, T]:
    """Each ``[[key]]`` by its name, which must be its own."""
    found: dict[str, T] = {}
    for table in top.tables(key):
        item, name = read(table), table.get("name", q.text)
        if q.fold(name) in map(q.fold, found):
            raise table.error(f"there is already a [[{key}]] named {name!r}.", "name")
        found[name] = item
    return found
