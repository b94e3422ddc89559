"""Every design for one application, costed as arrays so that any penalty rates can be tried at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from blockprot.design.counting import units_for
from blockprot.design.plan import Item, Outcome, Settings
from blockprot.design.single.problem import FAILOVER, SingleProblem
from blockprot.design.single.techniques import Scheme, schemes
from blockprot.errors import InputError
from blockprot.models.formulas import PenaltyRates

Floats = NDArray[np.float64]

_MOST_CANDIDATES = 5_000_000


@dataclass(frozen=True)
class Family:
    """A scheme and a recovery option. Its members differ only in their number of links or drives."""

    problem: SingleProblem
    scheme: Scheme
    recovery: str
    wait: float
    standby: Item

    @property
    def settings(self) -> Settings:
        if self.recovery == FAILOVER:
            return replace(self.scheme.settings, recovery=FAILOVER)
        return replace(self.scheme.settings, spare=self.recovery)

    @property
    def fewest(self) -> int:
        return max(1, units_for(self.scheme.demand, self.scheme.units.rate))

    @property
    def count_range(self) -> range:
        wanted, most = self.problem.fixed.units, self.scheme.units.most
        return range(max(self.fewest, wanted or 0), min(most, wanted or most) + 1)

    @cached_property
    def counts(self) -> Floats:
        return np.array(self.count_range, dtype=np.float64)

    @cached_property
    def housings(self) -> Floats:
        units = self.scheme.units
        return (
            np.maximum(np.ceil(self.counts / units.per_housing), units.fewest_housings) + units.empty_housings
        )

    @cached_property
    def outlay(self) -> Floats:
        units = self.scheme.units
        fixed = sum(item.cost for item in (self._primary, *self.scheme.items, self.standby))
        return fixed + self.counts * units.price + self.housings * units.housing_price

    @cached_property
    def recovery_times(self) -> dict[str, Floats]:
        times = {}
        for scope in self.problem.scopes:
            rate = self.counts * self.scheme.units.rate
            if scope == "array":
                rate = np.minimum(rate, self.problem.array.reload_rate)
            size = 0.0 if self.recovery == FAILOVER else self.scheme.restores[scope].size
            times[scope] = self._wait(scope) + size / rate
        return times

    @cached_property
    def outage(self) -> Floats:
        """Expected seconds a year."""
        rates = self.problem.scopes
        return sum((rates[scope] * times for scope, times in self.recovery_times.items()), 0 * self.counts)

    @property
    def loss(self) -> float:
        """Expected seconds' worth of updates a year."""
        return sum(rate * self.scheme.restores[scope].loss for scope, rate in self.problem.scopes.items())

    @cached_property
    def worst_time(self) -> Floats:
        return np.max([0 * self.counts, *self.recovery_times.values()], axis=0)  # type: ignore[no-any-return, unused-ignore]

    @property
    def worst_loss(self) -> float:
        return max((self.scheme.restores[scope].loss for scope in self.problem.scopes), default=0.0)

    @property
    def allowed(self) -> NDArray[np.bool_]:
        application = self.problem.application
        return (self.worst_time <= application.rto) & (self.worst_loss <= application.rpo)

    def totals(self, rates: PenaltyRates) -> Floats:
        return self.outlay + rates.outage * self.outage + rates.loss * self.loss

    def outcomes(self, member: int) -> dict[str, Outcome]:
        rates, found = self.problem.application.rates, {}
        for scope, rate in self.problem.scopes.items():
            time, loss = float(self.recovery_times[scope][member]), self.scheme.restores[scope].loss
            sources = {"tape": "library" if scope == "array" else "vault", "cup": "repository"}
            source, wait = sources.get(self.scheme.technique, "mirror"), self._wait(scope)
            wait = 0.0 if self.recovery == FAILOVER else wait
            found[scope] = Outcome(
                rate, source, wait, time, loss, rate * rates.outage * time, rate * rates.loss * loss
            )
        return found

    def purchases(self, member: int) -> Iterator[Item]:
        units, count, housings = self.scheme.units, int(self.counts[member]), int(self.housings[member])
        busy = self.scheme.demand / (count * units.rate)
        yield self._primary
        yield Item(units.kind, count * units.price, units.name, None, count, units.unit, busy)
        if units.fewest_housings:
            yield Item("libraries", housings * units.housing_price, units=housings)
        yield from self.scheme.items
        if self.standby.cost:
            yield self.standby

    @property
    def _primary(self) -> Item:
        array, size = self.problem.array, self.problem.application.workload.size
        return Item("primary array", array.cost(size), units=array.disks(size), unit="disk")

    def _wait(self, scope: str) -> float:
        return self.wait + self.scheme.restores[scope].fetch_time


def families(problem: SingleProblem) -> Iterator[Family]:
    """All that the user's fixed choices leave, including those with too few links or drives to work."""
    fixed, mirroring = problem.fixed, problem.mirroring
    primary = problem.array.cost(problem.application.workload.size)
    # A spare for a failed array can stand beside it, and needs no site of its own.
    spared = primary if "site" in problem.scopes else primary - problem.array.site_price
    for scheme in schemes(problem):
        if fixed.technique not in (None, scheme.technique) or fixed.hardware not in (None, scheme.units.name):
            continue
        options = [
            (name, spare.ready_after, Item("spare", spare.price_share * spared, name))
            for name, spare in problem.spares
        ]
        if scheme.settings.mirror and mirroring and mirroring.failover_time is not None:
            options.append((FAILOVER, mirroring.failover_time, Item("standby servers", primary)))
        yield from (
            Family(problem, scheme, *option) for option in options if fixed.recovery in (None, option[0])
        )


class Candidates:
    """The members of every family that meet the RTO and RPO, end to end."""

    def __init__(self, problem: SingleProblem) -> None:
        self.offered = list(families(problem))
        self.families = [family for family in self.offered if family.count_range]
        self.count = sum(len(family.count_range) for family in self.families)
        if self.count > _MOST_CANDIDATES:
            raise InputError(
                f"This catalogue gives {self.count:,} designs, and {_MOST_CANDIDATES:,} is the most. "
                "Check the units of the workload's size, or list fewer windows."
            )
        columns = [np.empty((5, 0))]
        for index, family in enumerate(self.families):
            members = np.arange(len(family.counts))
            rows = (0 * members + index, members, family.outlay, family.outage, 0 * members + family.loss)
            columns.append(np.array(rows)[:, family.allowed])
        self._family, self._member, self._outlay, self._outage, self._loss = np.concatenate(columns, axis=1)

    def __bool__(self) -> bool:
        return len(self._outlay) > 0

    def cheapest(self, rates: PenaltyRates) -> tuple[Family, int]:
        best = np.argmin(self._outlay + rates.outage * self._outage + rates.loss * self._loss)
        return self.families[int(self._family[best])], int(self._member[best])
