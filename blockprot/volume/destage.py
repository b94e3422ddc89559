"""Moving writes from the journal to the image, and their deltas to staging.

The order is what makes a crash harmless:

1. Couple old with new, and make that run durable.
2. Sync the journal, so that step 4 can always be repeated.
3. Commit the run, noting that the image is about to be overwritten. From here on the delta is never computed
   again, since the old blocks may be gone.
4. Overwrite the image and its checksums, and sync both.
5. Commit that, and only then let the journal's space be reused.
"""

import dataclasses
import threading
import time
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.delta import couple
from blockprot.history.digest import advance
from blockprot.history.forms import choose_forms
from blockprot.history.pack_writer import PackWriter
from blockprot.history.records import chunk_blocks, make_records
from blockprot.kernels import Blocks, Ints, Lbas, Mask, Sums
from blockprot.layers import NOTHING
from blockprot.recovery.timeline import INVALID
from blockprot.storage.disk import File
from blockprot.volume.backlog import Backlog, Batch, Newest
from blockprot.volume.heal import Healer
from blockprot.volume.ledger import Destaged, Ledger
from blockprot.volume.state import Applying, Run
from blockprot.volume.write_log import write_log

_MOST_BATCHES = 2
"""Taking more at once would coalesce more writes, but free the journal in steps too large for writers."""


class Destage:
    def __init__(self, ledger: Ledger, live: Destaged, backlog: Backlog, healer: Healer) -> None:
        self._ledger = ledger
        self._image = live.image
        self._live = live
        self._backlog = backlog
        self._healer = healer
        self._layer = ledger.catalogue.layer
        self._prepared: tuple[Newest, Run, str] | None = None
        self._stepping = threading.Lock()
        self.pause_after: int | None = None
        """A point after which to leave the image alone for now."""
        self.seconds_per_byte = 0.0
        """Of journal, as last measured."""

    def step(self) -> bool:
        """Destages the oldest closed batches. After a full disk it carries on from where it stopped."""
        with self._stepping:
            return self._step()

    def wait_for_step(self) -> None:
        """Returns once any step that began before a pause has ended."""
        with self._stepping:
            pass

    def _step(self) -> bool:
        began = time.monotonic()
        due = self._due()  # Asked once, since a pause may begin at any moment.
        if not (self._live.applying or self._prepared or due):
            return False
        self._ledger.claim()
        newest = self._live.applying or self._begin(due)
        if self._ledger.state.applying:
            self._overwrite(newest)
        self._backlog.release(len(newest.batches))
        if full := [
            b.end.position - b.start for b in newest.batches if b.end and b.start is not None and not b.mark
        ]:
            self.seconds_per_byte = (time.monotonic() - began) / max(
                sum(full), self._backlog.journal.size // 8
            )
        return True

    def _due(self) -> list[Batch]:
        if self.pause_after is not None and self._ledger.state.next_point > self.pause_after:
            return []
        batches = list(self._backlog.batches[:-1][:_MOST_BATCHES])
        marked = [at for at, batch in enumerate(batches) if batch.mark]
        return batches[: marked[0] + 1] if marked else batches

    def _begin(self, due: list[Batch]) -> Newest:
        if not self._prepared:
            newest = Newest.of(due)
            self._prepared = newest, *self._write_run(newest)
        newest, run, digest = self._prepared
        self._backlog.journal.sync()
        mark = newest.batches[-1].mark
        with self._ledger.lock:
            state = self._ledger.state
            end = next((batch.end for batch in reversed(newest.batches) if batch.end), state.cursor)
            shrinks = mark is not None and mark.size < state.size
            # A staged change holds writers off, so the first mark after it is its own.
            finished = state.staged if mark else None
            self._ledger.commit(
                runs=(*state.runs, run),
                digest=digest,
                applying=Applying(end, shrinks) if newest.lbas.size or shrinks else None,
                marks=(*state.marks, replace(mark, digest=digest)) if mark else state.marks,
                size=mark.size if mark else state.size,
                staged=None if finished else state.staged,
            )
            self._prepared = None
            if self._ledger.state.applying:
                self._show(newest)
        if finished:
            self._ledger.staging.delete(finished.blocks)
        return newest

    def _write_run(self, newest: Newest) -> tuple[Run, str]:
        state, staging = self._ledger.state, self._ledger.staging
        before = np.empty_like(newest.sums)
        with PackWriter(staging) as writer:
            for rows in self._chunks(newest, self._backlog.journal.file):
                lbas, after = newest.lbas[rows], newest.sums[rows]
                old, before[rows], lost = self._read_old(lbas)
                unused = np.empty((len(lbas), staging.block_size), np.uint8)
                new = unused if self._layer.keeps == NOTHING else self._read_new(newest.offsets[rows], after)
                delta = couple(self._layer, make_records(lbas, before[rows], after, NOTHING), old, new, lost)
                writer.add(choose_forms(self._layer, delta))
            log = write_log(staging, newest, before, self._read_new) if state.continuous_s else None
        written, read = (
            sum(getattr(b, name) for b in newest.batches) for name in ("bytes_written", "bytes_read")
        )
        run = Run(state.next_point, writer.packs, log, written, read)
        return run, advance(state.digest, newest.lbas, before, newest.sums)

    def _read_old(self, lbas: Lbas) -> tuple[Blocks | None, Sums, Mask]:
        """The image's blocks if the layer wants them, their checksums, and which are damaged beyond healing."""
        sums = self._image.sums(lbas)
        # Even with no use for the old block, an entry that may itself be damaged has to be confirmed.
        rows = (
            np.arange(len(lbas)) if self._layer.reads_old else np.flatnonzero((sums == 0) | (sums == INVALID))
        )
        blocks = self._image.read(lbas[rows])
        actual = kernels.checksums(blocks)
        lost = np.zeros(len(lbas), bool)
        if len(bad := np.flatnonzero(actual != sums[rows])):
            found = self._healer.fetch(lbas[rows[bad]])
            kernels.copy_rows(blocks, bad, found.blocks, np.arange(len(bad)))
            guess = np.where(sums[rows[bad]] == INVALID, actual[bad], sums[rows[bad]])
            sums[rows[bad]] = np.where(found.known, found.sums, guess)
            lost[rows[bad]] = ~found.ok & (sums[rows[bad]] != 0)
        return blocks if self._layer.reads_old else None, sums, lost

    def _read_new(self, offsets: Ints, sums: Sums) -> Blocks:
        blocks = self._backlog.read(offsets)
        if (kernels.checksums(blocks) != sums).any():
            error = DamageError(f"The journal of {self._ledger.path} does not match its checksums.")
            self._ledger.health.stop(error)
            raise error
        return blocks

    def _overwrite(self, newest: Newest) -> None:
        state = self._ledger.state
        assert state.applying
        for rows in self._chunks(newest, self._image.file):
            sums = newest.sums[rows]
            self._image.write(newest.lbas[rows], sums, self._read_new(newest.offsets[rows], sums))
        if state.applying.shrinks:
            self._image.resize(state.size)
        self._image.sync()
        with self._ledger.lock:
            self._ledger.commit(cursor=state.applying.end, applying=None)
            self._show(None)

    def _show(self, applying: Newest | None) -> None:
        self._live = self._ledger.live = dataclasses.replace(self._live, applying=applying)

    def _chunks(self, newest: Newest, to_be_synced: File) -> Iterator[slice]:
        """Between chunks, the disk is set to work on the file that is synced next."""
        size = chunk_blocks(self._image.block_size)
        for at in range(0, len(newest.lbas), size):
            if at:
                to_be_synced.start_sync(keep_cached=True)
            yield slice(at, at + size)
