"""Deltas in memory: making one from a change, and composing two into one."""

from dataclasses import dataclass, field

import numpy as np

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.extents import Extents
from blockprot.history.records import PAIR, PARTS, SAME, Records, drop, has, make_records
from blockprot.kernels import Blocks, Ints, Lbas, Mask, Sums
from blockprot.layers import COUPLED, NEW, NOTHING, OLD, Layer, Reversible


@dataclass
class Delta:
    """Records sorted by block, and for each part a row per record, valid where the form has that part."""

    records: Records
    block_size: int
    parts: dict[int, Blocks] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.records)

    def has(self, bits: int) -> Mask:
        return has(self.records, bits)

    def part(self, part: int) -> Blocks:
        if part not in self.parts:
            self.parts[part] = np.empty((len(self), self.block_size), np.uint8)
        return self.parts[part]

    def get(self, part: int, where: Mask) -> Blocks:
        return kernels.select(self.part(part), where)

    def set(self, part: int, where: Mask, blocks: Blocks) -> None:
        """Takes over ``blocks``, which has a row for each chosen record."""
        self.records["form"][where] |= part
        if where.all():
            self.parts[part] = np.ascontiguousarray(blocks)
        else:
            rows = np.flatnonzero(where)
            kernels.copy_rows(self.part(part), rows, np.ascontiguousarray(blocks), np.arange(len(rows)))

    def place(self, to: Ints, source: "Delta", rows: Ints) -> None:
        """Copies whole records in from another delta."""
        self.records[to] = moved = source.records[rows]
        for part in PARTS:
            if (held := has(moved, part)).any():
                kernels.copy_rows(self.part(part), to[held], source.part(part), rows[held])

    def take(self, rows: Ints) -> "Delta":
        taken = Delta(np.empty(len(rows), self.records.dtype), self.block_size)
        taken.place(np.arange(len(rows)), self, rows)
        return taken

    def learn(self, part: int, source: "Delta", its_part: int, where: Mask | bool = True) -> None:
        """Fills in a missing part from a delta of the same blocks that holds the same bytes."""
        rows = np.flatnonzero(~self.has(part) & source.has(its_part) & where)
        if len(rows):
            kernels.copy_rows(self.part(part), rows, source.part(its_part), rows)
            self.records["form"][rows] |= part


def holding(lbas: Lbas, sums: Sums, blocks: Blocks) -> Delta:
    """Records that just state these blocks' content, as those of a full backup do."""
    return Delta(make_records(lbas, sums, sums, SAME | NEW), blocks.shape[1], {NEW: blocks})


def couple(layer: Layer, records: Records, old: Blocks | None, new: Blocks, lost: Mask) -> Delta:
    """The delta that the layer makes of a change. Where the old block is ``lost``, it keeps what it still can."""
    delta = Delta(records, new.shape[1])
    records["form"] = layer.keeps
    if layer.keeps == NOTHING:
        return delta
    delta.parts[layer.keeps] = np.ascontiguousarray(layer.couple(old, new))
    if old is None:
        return delta
    if layer.keeps == COUPLED:
        delta.parts |= {OLD: old, NEW: new}
        records["form"] |= PAIR
    drop(records, OLD | COUPLED, lost)
    if (alike := (records["before"] == records["after"]) & ~lost).any():
        equal = kernels.count_changes(kernels.select(old, alike), kernels.select(new, alike)) == 0
        records["form"][np.flatnonzero(alike)[equal]] |= SAME
    return delta


def deduce(layer: Layer, delta: Delta) -> None:
    """Works out every end of a change that follows from what the delta holds."""
    for end, sums in ((OLD, "before"), (NEW, "after")):
        if (zero := ~delta.has(end) & (delta.records[sums] == 0)).any():
            delta.set(end, zero, np.zeros((int(zero.sum()), delta.block_size), np.uint8))
    for wanted, known in ((OLD, NEW), (NEW, OLD)):
        delta.learn(wanted, delta, known, where=delta.has(SAME))
        where = ~delta.has(wanted) & delta.has(known) & delta.has(COUPLED)
        if where.any() and isinstance(layer, Reversible):
            step = layer.undo if wanted == OLD else layer.redo
            delta.set(wanted, where, step(delta.get(COUPLED, where), delta.get(known, where)).copy())


def compose(layer: Layer, earlier: Delta, later: Delta) -> Delta:
    """One delta for two successive changes to the same blocks. Both inputs are used up."""
    first, second = earlier.records, later.records
    if (broken := first["after"] != second["before"]).any():
        blocks = Extents.of(first["lba"][broken]).describe()
        raise DamageError(f"Two deltas cannot be composed: for {blocks}, one does not follow the other.")

    # The version in the middle is the one's new end and the other's old end.
    earlier.learn(NEW, later, OLD)
    later.learn(OLD, earlier, NEW)
    deduce(layer, earlier)
    deduce(layer, later)

    both = Delta(make_records(first["lba"], first["before"], second["after"], NOTHING), earlier.block_size)
    both.records["form"][earlier.has(SAME) & later.has(SAME)] = SAME
    own = layer.keeps
    if (where := earlier.has(own) & later.has(own)).any():
        both.set(own, where, layer.compose(earlier.get(own, where), later.get(own, where)))
    both.learn(OLD, earlier, OLD)
    both.learn(NEW, later, NEW)
    both.learn(COUPLED, earlier, COUPLED, where=later.has(SAME))
    both.learn(COUPLED, later, COUPLED, where=earlier.has(SAME))
    return both
