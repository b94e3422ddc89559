"""How often a hierarchy of stores loses data, and how much.

The metrics are those of Chen and Lowell, "Reliability Hierarchies". Sums run over faults and not over
levels, since one fault may destroy several levels at once.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PurePath

from blockprot.errors import InfeasibleError, InputError
from blockprot.models import quantities as q
from blockprot.models.tomlfile import Table
from blockprot.units import format_duration


@dataclass(frozen=True)
class Store:
    """One level of the hierarchy."""

    name: str
    delay: float = 0.0
    """The age at which data reaches it."""


@dataclass(frozen=True)
class Fault:
    name: str
    mean_time_between: float
    destroys: tuple[str, ...]

    @property
    def rate(self) -> float:
        return 1 / self.mean_time_between


@dataclass(frozen=True)
class Hierarchy:
    name: str
    levels: tuple[Store, ...]
    """In the order that data reaches them."""
    faults: tuple[Fault, ...]
    history: float | None = None
    """The span of data lost when no level survives. Without it, such faults are left out of the loss rate."""

    def __post_init__(self) -> None:
        for upper, lower in pairwise(self.levels):
            _check_order(upper, lower)
        names = [level.name for level in self.levels]
        for name in (name for fault in self.faults for name in fault.destroys if name not in names):
            raise InputError(f"{name!r} is not a level. {q.suggestion(name, names)}")

    def refuge(self, fault: Fault) -> Store | None:
        """The first level to survive below one that the fault destroys. Younger data is lost."""
        hit = [level.name in fault.destroys for level in self.levels]
        below = self.levels[hit.index(True) :] if any(hit) else ()
        return next((level for level in below if level.name not in fault.destroys), None)


@dataclass(frozen=True)
class Exposure:
    fault: Fault
    damage: float | None
    """Seconds of data lost each time, or None if no level survives and no history was given."""

    @property
    def loss_rate(self) -> float:
        return self.fault.rate * (self.damage or 0.0)


@dataclass(frozen=True)
class Reliability:
    """A mean time is infinite when no fault applies."""

    hierarchy: Hierarchy
    mttf: Mapping[str, float]
    mttdl: float
    exposures: tuple[Exposure, ...]

    @property
    def loss_rate(self) -> float:
        """The fraction of new data that is lost."""
        return sum(exposure.loss_rate for exposure in self.exposures)


@dataclass(frozen=True)
class Delay:
    """The longest that data may wait before reaching ``level``, while the loss rate is held."""

    level: str
    loss_rate: float
    longest: float
    limited_by: str | None = None
    """The next level, if its own delay is the limit and the loss rate is not."""


def assess(hierarchy: Hierarchy) -> Reliability:
    harmful = [fault for fault in hierarchy.faults if fault.destroys]
    mttf = {
        level.name: _mean_time(fault for fault in harmful if level.name in fault.destroys)
        for level in hierarchy.levels
    }
    exposures = tuple(
        Exposure(fault, refuge.delay if (refuge := hierarchy.refuge(fault)) else hierarchy.history)
        for fault in harmful
    )
    return Reliability(hierarchy, mttf, _mean_time(harmful), exposures)


def longest_delay(hierarchy: Hierarchy, loss_rate: float, level: str | None = None) -> Delay:
    """The longest write-back delay into ``level``, by default the second, that holds ``loss_rate``."""
    levels = hierarchy.levels
    if len(levels) < 2:
        raise InputError(f"{hierarchy.name} has one level, so it has no write-back delay.")
    index = q.choice({store.name: i for i, store in enumerate(levels) if i})(level or levels[1].name)
    store, exposures = levels[index], assess(hierarchy).exposures
    slope = sum(e.fault.rate for e in exposures if hierarchy.refuge(e.fault) == store)
    rest = sum(e.loss_rate for e in exposures if hierarchy.refuge(e.fault) != store)
    least = rest + slope * levels[index - 1].delay
    if loss_rate < least and not math.isclose(loss_rate, least):
        raise InfeasibleError(
            f"{hierarchy.name}: no delay into {store.name!r} holds a loss rate of {loss_rate:.5g}; "
            f"even the shortest loses {least:.5g}."
        )
    longest = max(loss_rate - rest, 0) / slope if slope else math.inf
    if index + 1 < len(levels) and longest > levels[index + 1].delay:
        return Delay(store.name, loss_rate, levels[index + 1].delay, levels[index + 1].name)
    return Delay(store.name, loss_rate, longest)


def matching_delay(result: Reliability, reference: Reliability, level: str | None = None) -> Delay | None:
    """The longest delay at which one hierarchy loses no more than another, if there is one."""
    if len(result.hierarchy.levels) < 2:
        return None
    try:
        return longest_delay(result.hierarchy, reference.loss_rate, level)
    except InfeasibleError:
        return None


def parse_loss_rate(text: str) -> float:
    """A fraction of new data, from ``0.0011``, ``1e-6``, ``0.11%`` or ``10h/year``."""
    lost, _, per = text.replace(" per ", "/").partition("/")
    try:
        rate = q.duration(lost) / q.period(per) if per else q.fraction(text if "%" in text else float(text))
    except ValueError:
        rate = math.nan
    if not 0 <= rate <= 1:
        raise InputError(f"{text!r} is not a loss rate; write it like 0.0011, 0.11% or 10h/year.")
    return rate


def read_hierarchy(top: Table) -> Hierarchy:
    top.allow("name", "history", "level", "fault")
    levels: list[Store] = []
    for table in top.tables("level"):
        table.allow("name", "delay")
        name = table.new_name(table.get("name", q.text), [level.name for level in levels])
        store = Store(name, table.get("delay", q.duration) if levels else table.get("delay", q.duration, 0.0))
        if levels:
            with table.blame("delay"):
                _check_order(levels[-1], store)
        levels.append(store)
    if not levels or not top.tables("fault"):
        raise top.error("a hierarchy needs at least one [[level]] and one [[fault]].")
    return Hierarchy(
        name=top.get("name", q.text, PurePath(top.source).stem),
        levels=tuple(levels),
        faults=tuple(read_fault(table, [level.name for level in levels]) for table in top.tables("fault")),
        history=top.get("history", q.positive(q.duration), None),
    )


def read_fault(table: Table, levels: Iterable[str]) -> Fault:
    table.allow("name", "every", "destroys")
    destroys = table.get("destroys", q.list_of(q.choice({name: name for name in levels})))
    return Fault(table.get("name", q.text), table.get("every", q.period), tuple(dict.fromkeys(destroys)))


def _mean_time(faults: Iterable[Fault]) -> float:
    rate = sum(fault.rate for fault in faults)
    return 1 / rate if rate else math.inf


def _check_order(upper: Store, lower: Store) -> None:
    if lower.delay < upper.delay:
        raise InputError(
            f"data reaches {lower.name!r} at {format_duration(lower.delay)}, sooner than {upper.name!r} "
            f"above it ({format_duration(upper.delay)}); list the levels in the order that data reaches them."
        )
