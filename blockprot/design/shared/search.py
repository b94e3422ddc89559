"""The paper's search: a greedy best fit and then a refit, again and again until the budget is spent."""

import math
import random
from collections.abc import Iterator, Sequence
from typing import TypeVar

from blockprot.design.shared.bound import Bounds
from blockprot.design.shared.budget import Judge
from blockprot.design.shared.matrix import Matrix
from blockprot.design.shared.protection import Load
from blockprot.design.shared.space import Choice, Placement, with_choice
from blockprot.design.shared.usage import Usage

T = TypeVar("T")
Scored = tuple[float, Placement]

_BREADTH = 3
_DEPTH = 5
_MOST_ROUNDS = 100
_DRAWS_TO_OPEN = 6
"""The greedy stage compares this many places before it opens a device, as no single move closes one again."""
_CURIOSITY = 0.5
"""Added to a technique's matrix entry, so that one not seen lately is still tried."""
_BALANCE = 0.7
"""How much an empty device attracts, against how much a well-tried one repels."""


def draw(rng: random.Random, items: Sequence[T], weights: Sequence[float]) -> T:
    """Uniform when every weight is zero."""
    return rng.choices(items, weights if sum(weights) > 0 else None)[0]


class Search:
    def __init__(self, judge: Judge, bounds: Bounds, rng: random.Random) -> None:
        self.judge, self.bounds, self.rng = judge, bounds, rng
        self.space = judge.space
        self.matrix = Matrix(rng)
        self.unfinished = self.space.empty
        """How far the greedy stage has come."""
        self._floors = [min(one.object_penalty for one in found) for found in self.space.protections]

    def run(self) -> None:
        previous = None
        while True:
            if start := self.greedy(previous):
                previous = self.refit(start)[1]

    def greedy(self, previous: Placement | None) -> Scored | None:
        """None at a dead end."""
        placement, cost = self.space.empty, math.inf
        unplaced = list(range(len(placement)))
        stakes = [application.stake for application in self.space.applications]
        biases = [stakes, self._contributions(previous)] if previous else [stakes]
        while unplaced:
            shares = [_shares([bias[index] for index in unplaced]) for bias in biases]
            application = draw(self.rng, unplaced, [sum(both) for both in zip(*shares, strict=True)])
            unplaced.remove(application)
            every = range(len(self.space.protections[application]))
            trials = self._trials(placement, application, every, _DRAWS_TO_OPEN)
            if not trials:
                return None
            cost, choice = min(trials)
            placement = self.unfinished = with_choice(placement, application, choice)
        self.matrix.offer(placement, cost)
        return cost, placement

    def refit(self, current: Scored) -> Scored:
        for _ in range(_MOST_ROUNDS):
            best = min((self._descend(self.neighbour(current)) for _ in range(_BREADTH)), key=_cost)
            if best[0] >= current[0]:
                break
            current = best
        return current

    def neighbour(self, current: Scored) -> Scored:
        """The design with one application placed again, under a technique of its class or better."""
        space, (_, placement) = self.space, current
        # Cheap applications get a turn too: together they may be all that keeps a link in use.
        bias = [share + 1 / len(placement) for share in _shares(self._contributions(placement))]
        application = draw(self.rng, range(len(placement)), bias)
        rest = with_choice(placement, application, None)
        eligible = space.eligible(application)
        trials = self._trials(rest, application, eligible)
        if not trials:
            return current
        without = self.judge.cost(rest) + self._floors[application]
        shares = _shares([max(0.0, cost - without) for cost, _ in trials])
        weights = [
            (1 - share)
            * (self.matrix.entry(application, "protection", choice.protection, len(eligible)) + _CURIOSITY)
            for share, (_, choice) in zip(shares, trials, strict=True)
        ]
        cost, choice = draw(self.rng, trials, weights)
        placement = with_choice(rest, application, choice)
        self.matrix.offer(placement, cost)
        return cost, placement

    def _descend(self, current: Scored) -> Scored:
        for _ in range(_DEPTH):
            current = min([current, *(self.neighbour(current) for _ in range(_BREADTH))], key=_cost)
        return current

    def _contributions(self, placement: Placement) -> list[float]:
        """Each application's part of the cost, less its floor, which no new choice could lower."""
        return [
            max(0.0, costs[choice.protection] - floor) if choice else 0.0
            for choice, costs, floor in zip(placement, self.bounds.least_costs, self._floors, strict=True)
        ]

    def _trials(
        self, rest: Placement, application: int, among: Sequence[int], draws_to_open: int = 1
    ) -> list[tuple[float, Choice]]:
        """Each of these protections that fits, at a place drawn for it, with the design's cost."""
        usage = Usage(self.space, rest)
        trials = []
        for protection in among:
            choice = next(self._places(usage, application, protection), None)
            if choice is None:
                self.judge.charge()
                continue
            choices = [choice]
            if not usage.in_use.issuperset(slot for slot, _ in self.space.loads(application, choice)):
                choices += [
                    next(self._places(usage, application, protection)) for _ in range(1, draws_to_open)
                ]
            trials += [
                (self.judge.cost(with_choice(rest, application, c)), c) for c in dict.fromkeys(choices)
            ]
        return [trial for trial in trials if trial[0] < math.inf]

    def _places(self, usage: Usage, application: int, protection: int) -> Iterator[Choice]:
        space, chosen = self.space, self.space.protections[application][protection]
        homes = {
            array: [(array, chosen.primary)]
            + ([(space.library(array), chosen.library)] if chosen.in_library else [])
            for array in space.primaries(chosen)
            if usage.has_server_room(space.site_of[array])
        }
        for primary in self._in_drawn_order(usage, application, "primary", homes):
            if not chosen.in_mirror:
                yield Choice(protection, primary)
                continue
            away = {
                array: [(array, chosen.mirror), (space.network(primary, array), chosen.link)]
                for array in space.mirrors_of[space.site_of[primary]]
                if not chosen.technique.failover or usage.has_server_room(space.site_of[array])
            }
            for mirror in self._in_drawn_order(usage, application, "mirror", away):
                yield Choice(protection, primary, mirror)

    def _in_drawn_order(
        self, usage: Usage, application: int, gene: str, loads: dict[int, list[tuple[int, Load]]]
    ) -> Iterator[int]:
        """Arrays with room. One that needs a new device comes only after all those that need none."""
        by_novelty: dict[int, list[int]] = {}
        for array, needs in loads.items():
            by_novelty.setdefault(sum(slot not in usage.in_use for slot, _ in needs), []).append(array)
        for _, arrays in sorted(by_novelty.items()):
            roomy = [array for array in arrays if all(usage.fits(*need) for need in loads[array])]
            while len(roomy) > 1:
                weights = [
                    _BALANCE * max(0.0, 1 - usage.utilisation(array))
                    + (1 - _BALANCE) * (1 - self.matrix.entry(application, gene, array, len(loads)))
                    for array in roomy
                ]
                yield roomy.pop(draw(self.rng, range(len(roomy)), weights))
            yield from roomy


def _shares(amounts: Sequence[float]) -> list[float]:
    total = sum(amounts)
    return [amount / total if 0 < total < math.inf else 0.0 for amount in amounts]


def _cost(scored: Scored) -> float:
    return scored[0]
