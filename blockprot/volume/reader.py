"""Reading the live disk: the journal first, then the image, then history."""

import numpy as np

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.extents import Extents, distinct
from blockprot.kernels import ABSENT, ZEROED, Blocks, Lbas, Mask, Sums
from blockprot.volume.backlog import Backlog
from blockprot.volume.heal import Healer
from blockprot.volume.image import Image

_FEW_BLOCKS = 32


class Reader:
    """Takes no lock. A read that a destage overtakes fails its checksum, and is simply made again."""

    def __init__(self, image: Image, backlog: Backlog, healer: Healer) -> None:
        self._image = image
        self._backlog = backlog
        self._healer = healer

    def read(self, lbas: Lbas) -> Blocks:
        blocks, _, ok = self.attempt(lbas)
        if not ok.all():
            raise DamageError(
                f"The live disk is damaged in {Extents.of(lbas[~ok]).describe()}, beyond healing."
            )
        return blocks

    def attempt(self, lbas: Lbas) -> tuple[Blocks, Sums, Mask]:
        """The blocks, the checksums that they should have, and which of them do."""
        offsets, sums = self._backlog.find(lbas)
        in_image = offsets == ABSENT
        image_lbas = np.where(in_image, lbas, -1)
        blocks = self._image.read(image_lbas)
        sums |= self._image.sums(image_lbas)
        if not in_image.all():
            self._backlog.journal.file.read_rows(offsets, blocks)
            blocks[offsets == ZEROED] = 0
        ok = kernels.checksums(blocks) == sums
        if ok.all():
            return blocks, sums, ok

        if len(rows := np.flatnonzero(~ok & in_image)):
            found = self._healer.fetch(distinct(lbas[rows]))
            which = np.searchsorted(found.lbas, lbas[rows])
            kernels.copy_rows(blocks, rows, found.blocks, which)
            sums[rows], ok[rows] = found.sums[which], found.ok[which]
        offsets_now, sums_now = self._backlog.find(lbas)
        if len(rows := np.flatnonzero(~ok & ~in_image & ((offsets_now != offsets) | (sums_now != sums)))):
            blocks[rows], sums[rows], ok[rows] = self.attempt(lbas[rows])
        return blocks, sums, ok

    def occupied(self, first: int, end: int) -> Extents:
        if end - first <= _FEW_BLOCKS:
            # Reading so few costs less than asking the files for their holes.
            lbas = np.arange(first, end)
            _, sums, ok = self.attempt(lbas)
            return Extents.of(lbas[(sums != 0) | ~ok])
        # In this order, a block that is destaged meanwhile is seen in one or the other.
        held, zeroed = self._backlog.within(first, end)
        found = [Extents.of(held)]
        while first < end:
            lbas, first = self._image.scan(first, end)
            found.append(Extents.of(lbas))
        return Extents.union(found) - Extents.of(zeroed)
