"""The likelihood-correlation matrix: how often recent good designs made each choice."""

import random
from collections import Counter

from blockprot.design.shared.space import Placement

_KEPT = 100
_GOOD_WITHIN = 2.0
_LUCK = 0.005


class Matrix:
    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._designs: list[tuple[float, Placement]] = []
        self._counts: Counter[tuple[int, str, int | None]] = Counter()

    def entry(self, application: int, gene: str, value: int, alternatives: int) -> float:
        """The share of listed designs that give a field of ``Choice`` this value. Uniform at the start."""
        if not self._designs:
            return 1 / alternatives
        return self._counts[application, gene, value] / len(self._designs)

    def offer(self, placement: Placement, cost: float) -> None:
        best = min((listed for listed, _ in self._designs), default=cost)
        if cost > _GOOD_WITHIN * best and self._rng.random() >= _LUCK:
            return
        self._designs.append((cost, placement))
        self._count(placement, +1)
        if len(self._designs) > _KEPT:
            oldest_is_best = self._designs[0][0] < min(listed for listed, _ in self._designs[1:])
            self._count(self._designs.pop(oldest_is_best)[1], -1)

    def _count(self, placement: Placement, step: int) -> None:
        for application, choice in enumerate(placement):
            if choice:
                for gene, value in zip(choice._fields, choice, strict=True):
                    self._counts[application, gene, value] += step
