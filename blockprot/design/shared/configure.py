"""The configuration solver: the hardware to buy for a placement, and what the design then costs."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from blockprot.design.shared.problem import Model
from blockprot.design.shared.recovery import Failure, failures_of
from blockprot.design.shared.space import Placement, Space
from blockprot.design.shared.usage import Breach, Usage
from blockprot.units import format_duration

Purchase = dict[int, tuple[Model, int]]
"""The model and the number of units in each slot that is used."""

# Dollars for each second past an RTO or RPO: enough that no saving is worth a breach.
_LATENESS = 1e12
_WORTHWHILE = 1e-6


@dataclass(frozen=True)
class Design:
    placement: Placement
    purchase: Purchase
    total: float


def configure(space: Space, placement: Placement) -> Design | Breach:
    """Buys the least that carries the normal load, then whatever else pays for itself."""
    usage = Usage(space, placement)
    if breach := usage.server_breach():
        return breach
    fits = {}
    for slot in sorted(usage.in_use):
        fits[slot] = sorted(usage.fits(slot), key=lambda fit: fit[0].cost(fit[1]))
        if not fits[slot]:
            return usage.slot_breach(slot)
    shop = _Shop(space, failures_of(usage, placement))
    least = {slot: found[0] for slot, found in fits.items()}
    cost, purchase = shop.improve(least)
    # A dearer model can only pay where recovery depends on it. Such slots barely affect one another.
    for slot in shop.affected:
        for fit in fits[slot][1:]:
            other_cost, other = shop.improve(least | {slot: fit})
            if other_cost < cost:
                cost, purchase, least = other_cost, other, least | {slot: fit}
    return shop.breach(purchase) or Design(placement, purchase, cost + _fixed_cost(usage, placement))


def supply_of(space: Space, purchase: Purchase) -> list[float]:
    supply = [0.0] * len(space.slots)
    for slot, (model, units) in purchase.items():
        supply[slot] = model.rate(units)
    return supply


def _fixed_cost(usage: Usage, placement: Placement) -> float:
    """The part that no purchase of units changes."""
    problem = usage.space.problem
    cost = sum(usage.servers) * problem.server_price
    cost += sum(problem.sites[site].price for site in usage.open_sites())
    for found, choice in zip(usage.space.protections, placement, strict=True):
        if choice:
            cost += found[choice.protection].object_penalty + found[choice.protection].shipping
    return cost


class _Shop:
    """Weighs units against penalties, simulating a failure again only when its own hardware changes."""

    def __init__(self, space: Space, failures: list[Failure]) -> None:
        self.space, self.failures = space, failures
        self.affected: dict[int, list[Failure]] = {}
        for failure in failures:
            for slot in failure.slots:
                self.affected.setdefault(slot, []).append(failure)
        paths = {source.path for failure in failures for _, found in failure.victims for source in found}
        self._pairs = sorted({pair for path in paths for pair in itertools.combinations(sorted(path), 2)})
        self._penalties: dict[tuple[object, ...], float] = {}

    def improve(self, least: Purchase) -> tuple[float, Purchase]:
        purchase = self._step(least, least, +1)
        if self.space.has_limits:
            # Going up can stall short of a limit that the hardware could meet, so come down from the top.
            if self.breach(purchase):
                purchase = least | {slot: _saturated(*least[slot]) for slot in self.affected}
            purchase = self._step(purchase, least, -1)
        supply = supply_of(self.space, purchase)
        outlay = sum(model.cost(units) for model, units in purchase.values())
        return outlay + self._penalty(self.failures, supply), purchase

    def breach(self, purchase: Purchase) -> Breach | None:
        if not self.space.has_limits:
            return None
        supply = supply_of(self.space, purchase)
        for failure in self.failures:
            for recovery in failure.simulate(supply):
                application = self.space.applications[recovery.application]
                for key, limit, value in (
                    ("rto", application.rto, recovery.end),
                    ("rpo", application.rpo, recovery.loss),
                ):
                    if value > limit:
                        return Breach(
                            f"the {key} of {application.name}",
                            f"{format_duration(value)} when its {failure.scope} fails, "
                            f"{format_duration(limit)} allowed",
                            value / max(limit, 1e-9),
                        )
        return None

    def _step(self, start: Purchase, least: Purchase, step: int) -> Purchase:
        """Keeps adding, or removing, the one unit that saves most.

        Where two devices tie as a bottleneck neither unit saves alone, so pairs are tried last.
        """
        purchase = dict(start)
        while True:
            if step > 0:
                movable = [s for s in self.affected if _saturated(*purchase[s]) != purchase[s]]
            else:
                movable = [s for s in self.affected if purchase[s] != least[s]]
            pairs = (pair for pair in self._pairs if pair[0] in movable and pair[1] in movable)
            move = self._best(purchase, zip(movable), step) or self._best(purchase, pairs, step)
            if not move:
                return purchase
            purchase |= {slot: (purchase[slot][0], purchase[slot][1] + step) for slot in move}

    def _best(self, purchase: Purchase, moves: Iterable[tuple[int, ...]], step: int) -> tuple[int, ...]:
        supply = supply_of(self.space, purchase)
        now = {failure: self._penalty([failure], supply) for failure in self.failures}
        best_saving, best = _WORTHWHILE, tuple[int, ...]()
        for move in moves:
            changed, saving = supply.copy(), 0.0
            for slot in move:
                model, units = purchase[slot]
                changed[slot] = model.rate(units + step)
                saving -= step * model.unit_price
            failures = list(dict.fromkeys([failure for slot in move for failure in self.affected[slot]]))
            saving += sum([now[failure] for failure in failures]) - self._penalty(failures, changed)
            if saving > best_saving:
                best_saving, best = saving, move
        return best

    def _penalty(self, failures: list[Failure], supply: list[float]) -> float:
        total = 0.0
        for failure in failures:
            key = (failure, *[supply[slot] for slot in failure.slots])
            if key not in self._penalties:
                self._penalties[key] = self._simulate(failure, supply)
            total += self._penalties[key]
        return total

    def _simulate(self, failure: Failure, supply: list[float]) -> float:
        penalty = 0.0
        for index, _, _, end, loss in failure.simulate(supply):
            application = self.space.applications[index]
            penalty += failure.rate * application.rates.penalty(end, loss)
            if end > application.rto or loss > application.rpo:
                penalty += _LATENESS * (max(0, end - application.rto) + max(0, loss - application.rpo))
        return penalty


def _saturated(model: Model, fewest: int) -> tuple[Model, int]:
    """As many units as add bandwidth."""
    return model, max(fewest, min(model.max_units, math.ceil(model.top_rate / model.unit_rate)))
