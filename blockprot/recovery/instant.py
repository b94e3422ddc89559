"""Continuous history: the writes that turn a point into an instant after it."""

import numpy as np

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.digest import advance
from blockprot.history.manifest import Manifest
from blockprot.history.shelf import Shelf
from blockprot.kernels import Lbas
from blockprot.layers import NEW
from blockprot.recovery.engine import Recovered

_WRITE = np.dtype([("lba", "i8"), ("sum", "u8"), ("pack", "i8"), ("row", "i8")])


class Overlay:
    """The last write to each block up to a time, from the log of the interval after ``base``."""

    def __init__(self, shelf: Shelf, base: Manifest, following: Manifest, time_us: int) -> None:
        self._shelf = shelf
        self._log = following.log or ()
        self.digest = base.digest
        self._writes = np.empty(0, _WRITE)
        pending = []
        for number, ref in enumerate(self._log):
            index = shelf.index(ref)
            if index.times_us is None:
                raise DamageError(f"The log of point {following.id} is damaged: {ref.name} has no times.")
            rows = np.flatnonzero(index.times_us <= time_us)
            records = index.records[rows]
            self.digest = advance(self.digest, records["lba"], records["before"], records["after"])
            writes = np.empty(len(rows), _WRITE)
            writes["lba"], writes["sum"], writes["pack"], writes["row"] = (
                records["lba"],
                records["after"],
                number,
                rows,
            )
            pending.append(writes)
            if len(rows) < ref.records:
                break
            if sum(map(len, pending)) > len(self._writes):
                self._absorb(pending)
        self._absorb(pending)
        self.lbas: Lbas = self._writes["lba"].copy()

    def _absorb(self, pending: list[np.ndarray]) -> None:
        writes = np.concatenate([self._writes, *pending])
        writes = writes[np.argsort(writes["lba"], kind="stable")]
        self._writes = writes[np.diff(writes["lba"], append=-1) != 0]
        pending.clear()

    def lay_over(self, result: Recovered) -> None:
        to = np.flatnonzero(np.isin(result.lbas, self.between(int(result.lbas[0]), int(result.lbas[-1]) + 1)))
        writes = self._writes[np.searchsorted(self.lbas, result.lbas[to])]
        for pack in np.unique(writes["pack"]).tolist():
            mine = writes["pack"] == pack
            self._shelf.read_part(
                self._log[pack], NEW, writes["row"][mine], result.blocks, to[mine], strict=False
            )
        result.sums[to], result.known[to] = writes["sum"], True
        result.ok[to] = kernels.checksums(result.blocks[to]) == writes["sum"]
        result.blocks[to[~result.ok[to]]] = 0

    def between(self, first: int, end: int) -> Lbas:
        low, high = np.searchsorted(self.lbas, (first, end))
        return self.lbas[low:high]
