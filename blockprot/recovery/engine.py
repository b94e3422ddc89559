"""Carrying out a plan: undo and redo, with every block checked against its record."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.extents import in_chunks, runs_of, spread
from blockprot.history.records import Records, chunk_blocks, drop, has
from blockprot.kernels import Blocks, Ints, Lbas, Mask, Sums
from blockprot.layers import COUPLED, NEW, OLD, Layer, Reversible
from blockprot.recovery.plan import Plan, plan
from blockprot.recovery.stretch import Stretch

_LONG_ROUTE = 16
_FEW_ROUTES = 8


@dataclass(frozen=True)
class Recovered:
    """The outcome for each of some blocks. Those not ``ok`` hold zeros."""

    lbas: Lbas
    blocks: Blocks
    ok: Mask
    sums: Sums
    """The checksums that the blocks have, or should have."""
    known: Mask
    """Where ``sums`` could be told at all."""

    @classmethod
    def nothing(cls, lbas: Lbas, block_size: int) -> "Recovered":
        count = len(lbas)
        blocks = np.zeros((count, block_size), np.uint8)
        return cls(lbas, blocks, np.zeros(count, bool), np.zeros(count, np.uint64), np.zeros(count, bool))

    def update(self, to: Ints, other: "Recovered") -> None:
        kernels.copy_rows(self.blocks, to, other.blocks, np.arange(len(to)))
        self.ok[to], self.sums[to], self.known[to] = other.ok, other.sums, other.known


def recover(layer: Layer, block_size: int, stretch: Stretch, lbas: Lbas) -> Recovered:
    """Recovers sorted, distinct blocks. Where a route meets damage, it plans again without that piece."""
    result = Recovered.nothing(lbas, block_size)
    rows, left = stretch.rows(lbas)
    if not isinstance(layer, Reversible):
        drop(rows, COUPLED)
    todo = np.arange(len(lbas))
    while len(todo):
        routes = plan(rows, left[todo])
        attempt = _Attempt(stretch, rows, routes, result.blocks, todo)
        attempt.read_starts()
        if isinstance(layer, Reversible):
            attempt.leap(layer)
            attempt.cross(layer)
        arrived = attempt.going & (attempt.sums == routes.wanted)
        result.ok[todo], result.known[todo] = arrived, routes.known
        result.sums[todo] = np.where(routes.known, routes.wanted, 0)
        result.blocks[todo[routes.possible & ~arrived]] = 0
        todo = todo[routes.possible & ~attempt.going]
    return result


class _Attempt:
    """One try at some routes. A route that fails has the piece at fault struck from its row."""

    def __init__(self, stretch: Stretch, rows: Records, routes: Plan, blocks: Blocks, slots: Ints) -> None:
        self._stretch = stretch
        self._rows = rows
        self._routes = routes
        self._blocks = blocks
        self._slots = slots
        self.going = routes.possible.copy()
        self.sums = np.zeros(len(slots), np.uint64)

    def read_starts(self) -> None:
        routes = self._routes
        for part, column in ((OLD, "before"), (NEW, "after")):
            chosen = np.flatnonzero(self.going & (routes.part == part))
            if not len(chosen):
                continue
            starts, slots = self._rows.take(routes.start[chosen]), self._slots[chosen]
            for group in _grouped(starts["pack"]):
                self._stretch.read(starts.take(group), part, self._blocks, slots[group])
            self.sums[chosen] = kernels.checksums(_rows_of(self._blocks, slots))
            self._strike(chosen, routes.start[chosen], part, self.sums[chosen] != starts[column])

    def leap(self, layer: Reversible) -> None:
        """Takes a few long routes in one step each, by composing their deltas first.

        Crossing costs far more for each pack, which matters for a block that changed in thousands of points.
        A route that meets damage here is left for ``cross``, which finds the piece at fault.
        """
        routes = self._routes
        long = np.flatnonzero(self.going & (routes.end - routes.first >= _LONG_ROUTE))
        for route in long.tolist() if len(long) <= _FEW_ROUTES else ():
            rows, slot = self._rows[routes.first[route] : routes.end[route]], self._slots[route : route + 1]
            try:
                delta = self._compose(layer, rows[has(rows, COUPLED)])
            except DamageError:
                continue
            step = layer.redo if routes.redo[route] else layer.undo
            block = (
                self._blocks[slot] if delta is None else np.ascontiguousarray(step(delta, self._blocks[slot]))
            )
            if kernels.checksums(block)[0] == routes.wanted[route]:
                self._blocks[slot], self.sums[route] = block, routes.wanted[route]
                routes.end[route] = routes.first[route]

    def _compose(self, layer: Layer, rows: Records) -> Blocks | None:
        total, block_size = None, self._blocks.shape[1]
        for at in range(0, len(rows), chunk_blocks(block_size)):
            chunk = rows[at : at + chunk_blocks(block_size)]
            deltas = np.empty((len(chunk), block_size), np.uint8)
            self._stretch.read_deltas(chunk, deltas)
            while (pairs := len(deltas) // 2 * 2) > 0:
                halved = layer.compose(deltas[0:pairs:2].copy(), deltas[1:pairs:2].copy())
                deltas = np.concatenate([halved, deltas[pairs:]])
            total = deltas if total is None else layer.compose(total, deltas)
        return total

    def cross(self, layer: Reversible) -> None:
        routes = self._routes
        for redo, step, column in ((True, layer.redo, "after"), (False, layer.undo, "before")):
            chosen = np.flatnonzero(self.going & (routes.redo == redo) & (routes.first < routes.end))
            crossed = spread(routes.first[chosen], routes.end[chosen])
            owners = np.repeat(chosen, (routes.end - routes.first)[chosen])
            coupled = has(self._rows, COUPLED)[crossed]
            crossed, owners = crossed[coupled], owners[coupled]
            # Packs are numbered in order of time.
            order = np.argsort(self._rows["pack"][crossed] * (1 if redo else -1), kind="stable")
            for bundle in in_chunks(order, chunk_blocks(self._blocks.shape[1])):
                alive = bundle[self.going[owners[bundle]]]
                self._cross_bundle(step, column, crossed[alive], owners[alive])

    def _cross_bundle(
        self, step: Callable[[Blocks, Blocks], Blocks], column: str, crossed: Ints, owners: Ints
    ) -> None:
        """Reads pack by pack, and then takes every route's first step together, then its second, and so on."""
        rows = self._rows.take(crossed)
        deltas, read = np.empty((len(rows), self._blocks.shape[1]), np.uint8), np.zeros(len(rows), bool)
        for group in _grouped(rows["pack"]):
            read[group] = self._stretch.read(rows.take(group), COUPLED, deltas, group)
        by_owner = np.argsort(owners, kind="stable")
        turns = np.arange(len(owners)) - np.searchsorted(owners[by_owner], owners[by_owner])
        for turn in _grouped(turns):
            now = by_owner[turn]
            now = now[self.going[owners[now]]]
            mine, slots = owners[now], self._slots[owners[now]]
            blocks = np.ascontiguousarray(step(_rows_of(deltas, now), _rows_of(self._blocks, slots)))
            kernels.copy_rows(self._blocks, slots, blocks, np.arange(len(now)))
            self.sums[mine] = kernels.checksums(blocks)
            self._strike(mine, crossed[now], COUPLED, ~read[now] | (self.sums[mine] != rows[column][now]))

    def _strike(self, routes: Ints, rows: Ints, part: int, failed: Mask) -> None:
        if failed.any():
            self.going[routes[failed]] = False
            drop(self._rows, part, rows[failed])


def _rows_of(blocks: Blocks, rows: Ints) -> Blocks:
    """``blocks[rows]``, with no copy if they are consecutive."""
    if len(rows) and (rows[1:] - rows[:-1] == 1).all():
        return blocks[rows[0] : rows[-1] + 1]
    taken = np.empty((len(rows), blocks.shape[1]), np.uint8)
    kernels.copy_rows(taken, np.arange(len(rows)), blocks, rows)
    return taken


def _grouped(values: Ints) -> Iterator[Ints]:
    """The places of each distinct value, lowest value first, each in their original order."""
    order = np.argsort(values, kind="stable")
    return (order[first:end] for first, end in runs_of(values[order]))
