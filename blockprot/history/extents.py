"""Sets of blocks, kept as sorted ranges."""

from collections.abc import Callable, Iterable, Iterator
from typing import Self

import numpy as np

from blockprot.history.manifest import END as END
from blockprot.kernels import Ints, Lbas, Mask
from blockprot.units import format_count


def distinct(*arrays: Lbas) -> Lbas:
    """The sorted union. Much faster than ``np.unique`` on input that is already in sorted runs."""
    lbas = np.sort(np.concatenate([np.empty(0, np.int64), *arrays]), kind="stable")
    return lbas.compress(np.diff(lbas, prepend=-1) != 0)


def spread(firsts: Ints, ends: Ints) -> Ints:
    """Every integer of each range [first, end), one range after another."""
    counts = ends - firsts
    found: Ints = np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)
    return found


def runs_of(values: Ints) -> list[tuple[int, int]]:
    """The (first, end) places of each run of equal values."""
    firsts = [0, *((values[1:] != values[:-1]).nonzero()[0] + 1).tolist()]
    return list(zip(firsts, [*firsts[1:], len(values)], strict=True)) if len(values) else []


def in_chunks(lbas: Lbas, size: int) -> Iterator[Lbas]:
    return (lbas[at : at + size] for at in range(0, len(lbas), size))


class Extents:
    """An immutable set. Iterating gives (first block, count) for each range."""

    def __init__(self, ranges: Iterable[tuple[int, int]] | Ints = ()) -> None:
        """Takes ranges as (first, end), in any order, overlapping or not."""
        pairs = np.array(ranges if isinstance(ranges, np.ndarray) else list(ranges), np.int64).reshape(-1, 2)
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
        pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
        firsts, ends = pairs[:, 0], np.maximum.accumulate(pairs[:, 1])
        apart = firsts[1:] > ends[:-1]
        self.firsts: Lbas = np.concatenate([firsts[:1], firsts[1:][apart]])
        self.ends: Lbas = np.concatenate([ends[:-1][apart], ends[-1:]])

    @classmethod
    def of(cls, lbas: Lbas) -> Self:
        return cls(np.column_stack([lbas, lbas + 1]))

    @classmethod
    def union(cls, sets: Iterable["Extents"]) -> Self:
        pairs = [np.column_stack([each.firsts, each.ends]) for each in sets]
        return cls(np.concatenate(pairs) if pairs else ())

    @property
    def blocks(self) -> int:
        return int((self.ends - self.firsts).sum())

    def contains(self, lbas: Lbas) -> Mask:
        inside: Mask = np.searchsorted(self.firsts, lbas, "right") > np.searchsorted(self.ends, lbas, "right")
        return inside

    def chunks(self, size: int) -> Iterator[Lbas]:
        """The blocks in order, at most ``size`` at a time."""
        after = np.cumsum(self.ends - self.firsts)
        for done in range(0, self.blocks, size):
            ranks = np.arange(done, min(done + size, after[-1]))
            which = np.searchsorted(after, ranks, "right")
            yield self.ends[which] - (after[which] - ranks)

    def describe(self) -> str:
        """Such as ``3 blocks (0-1, 7)``."""
        shown = zip(self.firsts[:6].tolist(), self.ends[:6].tolist(), strict=True)
        names = [f"{first}-{end - 1}" if end - first > 1 else str(first) for first, end in shown]
        return f"{format_count(self.blocks, 'block')} ({', '.join(names)}{', ...' * (len(self.firsts) > 6)})"

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self.firsts.tolist(), (self.ends - self.firsts).tolist(), strict=True)

    def __bool__(self) -> bool:
        return bool(len(self.firsts))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Extents) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<Extents: {self.describe()}>"

    def __or__(self, other: "Extents") -> "Extents":
        return Extents.union([self, other])

    def __and__(self, other: "Extents") -> "Extents":
        return self._combine(other, lambda mine, theirs: mine & theirs)

    def __sub__(self, other: "Extents") -> "Extents":
        return self._combine(other, lambda mine, theirs: mine & ~theirs)

    def _combine(self, other: "Extents", keep: Callable[[Mask, Mask], Mask]) -> "Extents":
        edges = distinct(self.firsts, self.ends, other.firsts, other.ends)
        kept = keep(self.contains(edges[:-1]), other.contains(edges[:-1]))
        return Extents(np.column_stack([edges[:-1][kept], edges[1:][kept]]))
