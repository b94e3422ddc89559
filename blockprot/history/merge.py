"""Composing stored deltas into one. Sealing a point and pruning one are both this."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from blockprot.errors import DamageError, UnreachableError
from blockprot.history.delta import Delta, compose, deduce
from blockprot.history.extents import END, distinct
from blockprot.history.forms import choose_forms
from blockprot.history.manifest import PackRef, Packs
from blockprot.history.pack_writer import PackWriter, pack_records
from blockprot.history.records import RECORD, chunk_blocks
from blockprot.history.shelf import Shelf
from blockprot.kernels import Lbas
from blockprot.layers import Layer
from blockprot.progress import Progress, silent

_FAN_IN = 32
"""How many deltas are read side by side. Their indexes have to fit the shelf's cache together."""


def merge(layer: Layer, shelf: Shelf, deltas: Sequence[Packs], progress: Progress = silent) -> Packs:
    """Stores the one delta that stands for these, given oldest first.

    A large pack that overlaps no other is kept as it is, so the work follows the overlap.
    """
    worth_keeping = pack_records(shelf.block_size) // 4
    given = {ref for packs in deltas for ref in packs}
    made: set[PackRef] = set()

    def finish(delta: Delta) -> Delta:
        progress("Composing", 0, None)
        return choose_forms(layer, delta)

    def compose_all(some: Sequence[Packs]) -> Packs:
        if len(some) > _FAN_IN:
            share = max(-(-len(some) // _FAN_IN), _FAN_IN)
            some = [compose_all(some[at : at + share]) for at in range(0, len(some), share)]
        packs = rewrite(layer, shelf, some, finish, lambda ref: ref.records >= worth_keeping)
        made.update(set(packs) - given)
        spent = made.intersection(ref for each in some for ref in each) - set(packs)
        shelf.delete(spent)
        made.difference_update(spent)
        return packs

    try:
        return compose_all(deltas)
    except (DamageError, OSError):
        with suppress(OSError, UnreachableError):
            shelf.delete(made)
        raise


def rewrite(
    layer: Layer,
    shelf: Shelf,
    deltas: Sequence[Packs],
    finish: Callable[[Delta], Delta],
    reusable: Callable[[PackRef], bool],
) -> Packs:
    """Composes chunk by chunk, and stores what ``finish`` makes of each. Raises ``DamageError``."""
    cursors = [_Cursor(shelf, packs) for packs in deltas]
    limit = chunk_blocks(shelf.block_size)
    with PackWriter(shelf) as writer:
        while cursors := [cursor for cursor in cursors if cursor.next_lba < END]:
            leader, *others = sorted(cursors, key=lambda cursor: cursor.next_lba)
            alone = not others or leader.pack.end <= others[0].next_lba
            if alone and leader.row == 0 and reusable(leader.pack):
                writer.reuse(leader.pack)
                leader.skip_pack()
                continue
            end = min(cursor.pack.end for cursor in cursors)
            lbas = distinct(*(cursor.peek(end, limit) for cursor in cursors))[:limit]
            writer.add(finish(_compose_chunk(layer, shelf.block_size, cursors, lbas)))
    return writer.packs


def _compose_chunk(layer: Layer, block_size: int, cursors: Sequence["_Cursor"], lbas: Lbas) -> Delta:
    total = Delta(np.zeros(len(lbas), RECORD), block_size)
    started = np.zeros(len(lbas), bool)
    for cursor in cursors:
        if cursor.next_lba > lbas[-1]:
            continue
        later = cursor.take(int(lbas[-1]) + 1)
        to = np.searchsorted(lbas, later.records["lba"])
        again = started[to]
        if len(later) == len(lbas) and (again.all() or not again.any()):
            total = compose(layer, total, later) if again.all() else later
        else:
            total.place(to[~again], later, np.flatnonzero(~again))
            if again.any():
                both = compose(layer, total.take(to[again]), later.take(np.flatnonzero(again)))
                total.place(to[again], both, np.arange(len(both)))
        started[to] = True
    deduce(layer, total)
    return total


class _Cursor:
    """How far one delta has been read."""

    def __init__(self, shelf: Shelf, packs: Packs) -> None:
        self._shelf = shelf
        self._packs = packs
        self._at = -1
        self.skip_pack()

    @property
    def pack(self) -> PackRef:
        return self._packs[self._at]

    def skip_pack(self) -> None:
        self._at += 1
        self.row = 0
        self.next_lba = self.pack.first if self._at < len(self._packs) else END

    def peek(self, end: int, limit: int) -> Lbas:
        """The next blocks below ``end``."""
        if self.next_lba >= end:
            return np.empty(0, np.int64)
        lbas: Lbas = self._shelf.index(self.pack).records["lba"][self.row : self.row + limit]
        return lbas[lbas < end]

    def take(self, end: int) -> Delta:
        lbas = self._shelf.index(self.pack).records["lba"]
        stop = int(np.searchsorted(lbas, end))
        delta = self._shelf.read_delta(self.pack, np.arange(self.row, stop))
        if stop == len(lbas):
            self.skip_pack()
        else:
            self.row, self.next_lba = stop, int(lbas[stop])
        return delta
