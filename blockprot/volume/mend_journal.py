"""Making a damaged journal usable again, with every write that came before the damage."""

from contextlib import ExitStack, closing

import numpy as np

from blockprot import kernels
from blockprot.history.extents import Extents, in_chunks
from blockprot.history.naming import format_time
from blockprot.history.records import chunk_blocks
from blockprot.progress import Progress
from blockprot.recovery.findings import Notes
from blockprot.recovery.timeline import NOW
from blockprot.recovery.versions import Versions
from blockprot.storage.disk import File
from blockprot.volume.backlog import Backlog, Newest
from blockprot.volume.check_image import live_of, survey_image
from blockprot.volume.journal import CHECKSUM, HEADER, HEADER_BYTES, SECTOR, Journal
from blockprot.volume.ledger import Ledger
from blockprot.volume.mend_image import mend_image
from blockprot.volume.state import JOURNAL, SYNCED

_SCAN_BYTES = 8 << 20


def mend_journal(ledger: Ledger, notes: Notes, progress: Progress) -> None:
    disk, path = ledger.disk, ledger.path
    missing = not disk.exists(path / JOURNAL)
    with ExitStack() as files:
        file, note = (
            files.enter_context(
                closing(disk.open(path / name, "write" if disk.exists(path / name) else "create"))
            )
            for name in (JOURNAL, SYNCED)
        )
        disk.sync_directory(path)
        if missing:
            notes.repaired.append(f"Made {path / JOURNAL} again.")
        if ledger.state.clean:
            return
        if ledger.state.applying:
            _finish_destage(ledger, _from_cursor(ledger, file, note), notes, progress)
        journal = _from_cursor(ledger, file, note)
        last = max((record.time_us for record in journal.replay(rewrite=False)), default=None)
        if missing or journal.tail.position < journal.known_synced():
            named = _named_after_damage(journal, -(-ledger.state.size // ledger.state.config.block_size))
            note.write(0, bytes(16))  # The journal now ends at the damage, as if that write had been torn.
            note.sync()
            since = f"after {format_time(last)}" if last else "that were not yet in the image"
            where = f", among them writes to {named.describe()}" if named else ""
            notes.given_up.append(f"The journal's writes {since}{where}. Those before are kept.")


def _from_cursor(ledger: Ledger, file: File, note: File) -> Journal:
    state = ledger.state
    return Journal(file, note, state.journal_size, state.config.block_size, state.salt, state.cursor)


def _finish_destage(ledger: Ledger, journal: Journal, notes: Notes, progress: Progress) -> None:
    """If the damage is in what was being written to the image, its run stands in for the journal."""
    applying, backlog = ledger.state.applying, Backlog(journal, ledger.state.config.block_size)
    assert applying
    for record in journal.replay(rewrite=False):
        backlog.note(record, False)
    if journal.tail.position >= applying.end.position:
        return
    image, newest, history = live_of(ledger).image, Newest.of(backlog.batches), Versions(ledger, "redo")
    for rows in in_chunks(np.arange(len(newest.lbas)), chunk_blocks(image.block_size)):
        lbas, blocks = newest.lbas[rows], backlog.read(newest.offsets[rows])
        sums, known = history.sums(NOW, lbas)
        if (final := known & (kernels.checksums(blocks) == sums)).any():
            image.write(lbas[final], sums[final], kernels.select(blocks, final))
    # Before the commit, since a block and an entry that are both old would pass for sound.
    mend_image(ledger, survey_image(ledger, progress), notes, progress, blocks=True)
    if applying.shrinks:
        image.resize(ledger.state.size)
    image.sync()
    ledger.commit(cursor=applying.end, applying=None)
    notes.repaired.append("Finished a destage without the damaged part of the journal.")


def _named_after_damage(journal: Journal, block_count: int) -> Extents:
    """The blocks that the heads of the unreadable records name, as far as those can be found."""
    found, position = [], journal.tail.position
    end = min(journal.known_synced(), position + 2 * journal.size)
    while position < end:
        offset = position % journal.size
        length = min(_SCAN_BYTES, journal.size - offset, end - position)
        data = journal.file.read(offset, length)
        claimed = np.frombuffer(data, "<u8", len(data) // SECTOR * SECTOR // 8)[1 :: SECTOR // 8]
        for sector in np.flatnonzero(claimed == position + SECTOR * np.arange(len(claimed))).tolist():
            named = min(HEADER.unpack_from(data, sector * SECTOR + CHECKSUM.size)[3], journal.record_blocks)
            raw = journal.file.read(offset + sector * SECTOR + HEADER_BYTES, 8 * named)
            lbas = np.frombuffer(raw, "<i8", len(raw) // 8)
            found.append(Extents.of(lbas[(lbas >= 0) & (lbas < block_count)]))
        position += length
    return Extents.union(found)
