"""Getting a block from history when the image's copy does not match its checksum."""

from functools import cached_property

import numpy as np

from blockprot import kernels
from blockprot.history.extents import Extents
from blockprot.kernels import Lbas, Mask
from blockprot.recovery.engine import Recovered
from blockprot.recovery.recoverer import Recoverer
from blockprot.recovery.timeline import NOW
from blockprot.storage.disk import is_disk_full
from blockprot.volume.ledger import Destaged, Ledger
from blockprot.volume.worker import log


class Healer:
    def __init__(self, ledger: Ledger, *, write_back: bool) -> None:
        self._ledger = ledger
        self._write_back = write_back
        self.healed = 0
        self.lost = 0
        self.expected = Extents()
        """Blocks that are known to differ from their checksums, and call for no warning."""

    @cached_property
    def _history(self) -> Recoverer:
        recoverer = Recoverer(self._ledger, NOW)
        recoverer.widen()
        return recoverer

    def fetch(self, lbas: Lbas) -> Recovered:
        """Sorted, distinct blocks as of the last run."""
        with self._ledger.lock:
            live = self._ledger.live
            if live is None:
                return self._history.recover(lbas)
            # The mismatch may only have been a destage passing by.
            blocks, sums = live.read(lbas), live.sums(lbas)
            result = Recovered(
                lbas, blocks, kernels.checksums(blocks) == sums, sums, np.ones(len(lbas), bool)
            )
            if not result.ok.all():
                bad = np.flatnonzero(~result.ok)
                found = self._history.recover(lbas[bad])
                unfilled = found.ok & ~blocks[bad].any(axis=1) & self._ledger.state.filling
                self._report(found, ~unfilled & ~self.expected.contains(found.lbas))
                result.update(bad, found)
                self._mend(live, found)
            return result

    def _report(self, found: Recovered, damaged: Mask) -> None:
        healed, lost = damaged & found.ok, damaged & ~found.ok
        self.healed += int(healed.sum())
        self.lost += int(lost.sum())
        for where, fate in ((healed, "read from history instead"), (lost, "history has no copy")):
            if where.any():
                log.warning("The image is damaged in %s; %s.", Extents.of(found.lbas[where]).describe(), fate)

    def _mend(self, live: Destaged, found: Recovered) -> None:
        """Needs no sync: if the write is lost, the block is only healed again."""
        mendable = found.ok.copy()
        if live.applying:
            mendable[live.applying.rows_of(found.lbas)[0]] = False
        if not (self._write_back and mendable.any()) or self._ledger.health.failure:
            return
        try:
            live.image.write(
                found.lbas[mendable], found.sums[mendable], kernels.select(found.blocks, mendable)
            )
        except OSError as error:
            if not is_disk_full(error):
                self._ledger.health.judge(error)
