"""How much a search may do, and the best design that it has seen."""

import math
import time
from collections import Counter
from dataclasses import dataclass

from blockprot.design.shared.configure import Design, configure
from blockprot.design.shared.space import Placement, Space
from blockprot.design.shared.usage import Breach
from blockprot.progress import Progress, silent

_REMEMBERED_CHOICES = 2_000_000


@dataclass(frozen=True)
class Budget:
    """Seconds, designs costed, or both. With no time limit, a seed always gives the same result."""

    seconds: float = math.inf
    evaluations: float = math.inf
    seed: int = 0


class Spent(Exception):
    """The budget has run out. This ends a search wherever it is."""


class Judge:
    """Costs placements against a budget, and keeps the best one that places everything."""

    def __init__(self, space: Space, budget: Budget, progress: Progress = silent) -> None:
        self.space, self.budget = space, budget
        self.best: Design | None = None
        self.evaluations = 0
        self._progress = progress
        self._started = time.monotonic()
        self._known: dict[Placement, float] = {}
        self._breaches: Counter[str] = Counter()
        self._closest: dict[str, Breach] = {}

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return self.budget.seconds - self.elapsed

    @property
    def share_used(self) -> float:
        return max(self.elapsed / self.budget.seconds, self.evaluations / self.budget.evaluations)

    def tick(self) -> None:
        self._progress("Designing", min(1.0, self.share_used), 1.0)

    def cost(self, placement: Placement) -> float:
        """Infinite if the placement breaks a limit. Raises ``Spent`` at the end of the budget."""
        self.charge()
        return self.consider(placement)

    def charge(self) -> None:
        if self.share_used >= 1:
            raise Spent
        if self.evaluations % 64 == 0:
            self.tick()
        self.evaluations += 1

    def consider(self, placement: Placement) -> float:
        """The cost, free of charge."""
        if placement not in self._known:
            if len(self._known) * len(placement) > _REMEMBERED_CHOICES:
                self._known.clear()
            self._known[placement] = self._record(configure(self.space, placement))
        return self._known[placement]

    def commonest_breach(self) -> Breach | None:
        return next((self._closest[limit] for limit, _ in self._breaches.most_common(1)), None)

    def _record(self, outcome: Design | Breach) -> float:
        if isinstance(outcome, Breach):
            self._breaches[outcome.limit] += 1
            closest = self._closest.setdefault(outcome.limit, outcome)
            self._closest[outcome.limit] = min(closest, outcome, key=lambda breach: breach.ratio)
            return math.inf
        if None not in outcome.placement and (self.best is None or outcome.total < self.best.total - 1e-6):
            self.best = outcome
        return outcome.total
