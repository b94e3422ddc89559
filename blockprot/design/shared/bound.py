"""Costs that no design can beat, from letting each application recover alone on the best hardware."""

import math
from typing import NamedTuple

from blockprot.design.shared.problem import Model
from blockprot.design.shared.protection import Load
from blockprot.design.shared.recovery import Source, possible_scopes, sources
from blockprot.design.shared.space import Choice, Space


class Ideal(NamedTuple):
    """The least that one choice can cost in penalties, as a function of its network's bandwidth."""

    fixed: float
    in_flight: float
    """Divided by that bandwidth, the penalty for updates on their way to the mirror."""
    rebuilt: float
    """Divided by the lesser of that bandwidth and ``array_rate``, the penalty for rebuilding from it."""
    array_rate: float
    least_rate: float
    """The bandwidth that the RTO and RPO call for. Infinite if none is enough."""

    def at(self, rate: float) -> float:
        if rate < self.least_rate * (1 - 1e-9) or self.least_rate == math.inf:
            return math.inf
        return self.fixed + self.in_flight / rate + self.rebuilt / min(rate, self.array_rate)


class Bounds:
    def __init__(self, space: Space) -> None:
        self.space = space
        self._top = space.top_rates
        self._samples = self._distinct_places()
        by_kind = [
            [self._least(members[0], index) for index in range(len(space.protections[members[0]]))]
            for members in space.kinds
        ]
        self.least_penalties = [[penalty for penalty, _ in by_kind[kind]] for kind in space.kind_of]
        self.least_costs = [[cost for _, cost in by_kind[kind]] for kind in space.kind_of]
        """For each application and protection: penalties, servers and a pro rata share of hardware."""
        self.total = sum(map(min, self.least_costs)) + min(site.price for site in space.problem.sites)

    def viable(self, application: int, ceiling: float) -> list[int]:
        """The protections that can be part of a design that costs at most ``ceiling``."""
        costs = self.least_costs[application]
        others = self.total - min(costs)
        return [i for i, cost in enumerate(costs) if cost < math.inf and others + cost <= ceiling + 0.01]

    def ideal(self, index: int, choice: Choice) -> Ideal:
        application, space = self.space.applications[index], self.space
        protection = space.protections[index][choice.protection]
        fixed = protection.object_penalty + protection.shipping
        in_flight = rebuilt = least_rate = 0.0
        array_rate = math.inf
        for scope, rate in possible_scopes(space).items():
            outage, loss = rate * application.rates.outage, rate * application.rates.loss
            found = sources(space, index, choice, scope)
            best_time = min(self._best_time(source) for source in found)
            best_loss = min(source.loss(self._top) for source in found)
            if best_time > application.rto or best_loss > application.rpo:
                least_rate = math.inf
            if len(found) > 1 or found[0].name != "mirror":
                fixed += outage * best_time + loss * best_loss
                continue
            copy, path = found[0].copy, found[0].path
            wait = self._wait(found[0])
            fixed += outage * wait + loss * copy.lag
            in_flight += loss * copy.in_flight
            least_rate = max(least_rate, _rate_for(copy.in_flight, application.rpo - copy.lag))
            if path:
                rebuilt += outage * copy.restore_bytes
                array_rate = min(self._top[path[0]], self._top[path[-1]])
                least_rate = max(least_rate, _rate_for(copy.restore_bytes, application.rto - wait))
        return Ideal(fixed, in_flight, rebuilt, array_rate, least_rate)

    def samples(self, application: int, protection: int) -> list[Choice]:
        """One choice for each different set of hardware that the protection could run on."""
        chosen = self.space.protections[application][protection]
        allowed = set(self.space.primaries(chosen))
        return [
            Choice(protection, primary, mirror)
            for primary, mirror in self._samples
            if primary in allowed and (mirror is not None) == bool(chosen.in_mirror)
        ]

    def _least(self, application: int, protection: int) -> tuple[float, float]:
        least_penalty = least_cost = math.inf
        for choice in self.samples(application, protection):
            _, primary, mirror = choice
            rate = math.inf if mirror is None else self._top[self.space.network(primary, mirror)]
            penalty = self.ideal(application, choice).at(rate)
            outlay = self.space.problem.server_price * len(self.space.server_sites(application, choice))
            for slot, load in self.space.loads(application, choice):
                outlay += min(_share(model, load) for model in self.space.slots[slot].models)
            least_penalty, least_cost = min(least_penalty, penalty), min(least_cost, penalty + outlay)
        return least_penalty, least_cost

    def _distinct_places(self) -> list[tuple[int, int | None]]:
        space = self.space
        numbers: dict[object, int] = {}
        offer = [numbers.setdefault(slot.models, len(numbers)) for slot in space.slots]
        places: dict[object, tuple[int, int | None]] = {}
        for primary in space.arrays:
            site = space.site_of[primary]
            home = offer[primary], space.problem.sites[site].libraries
            places.setdefault(home, (primary, None))
            for mirror in space.mirrors_of[site]:
                places.setdefault(
                    (home, offer[mirror], offer[space.network(primary, mirror)]), (primary, mirror)
                )
        return list(places.values())

    def _wait(self, source: Source) -> float:
        failures = self.space.problem.failures
        return max(failures.repair_time, source.copy.fetch_time) if source.path else failures.failover_time

    def _best_time(self, source: Source) -> float:
        rate = min((self._top[slot] for slot in source.path), default=math.inf)
        return self._wait(source) + source.copy.restore_bytes / rate


def _rate_for(size: float, seconds: float) -> float:
    if not size:
        return 0.0
    return size / seconds if seconds > 0 else math.inf


def _share(model: Model, load: Load) -> float:
    """A price per byte, or per byte a second, at which a full device would be paid for and no more.

    One dimension is charged, always the same for a model, since the larger of two shares does not add up.
    """
    if model.fewest_units(*load) is None:
        return math.inf
    by_rate = load.rate / model.top_rate
    if model.unit_capacity:
        return model.price * by_rate + model.unit_price * load.capacity / model.unit_capacity
    filled = load.capacity / model.base_capacity if model.base_capacity else by_rate
    return model.price * filled + model.unit_price * load.rate / model.unit_rate
