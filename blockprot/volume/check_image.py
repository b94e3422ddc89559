"""Checking the image against its table, and the table against the digest, while the volume may be written."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blockprot import kernels
from blockprot.history.digest import EMPTY, advance
from blockprot.history.extents import END, Extents, in_chunks
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Lbas, Mask, Sums
from blockprot.progress import Progress
from blockprot.recovery.timeline import INVALID, NOW
from blockprot.recovery.versions import Versions
from blockprot.storage.blocks import allocated_blocks
from blockprot.volume.image import ENTRY_BYTES, WITNESS
from blockprot.volume.ledger import Destaged, Ledger

_TABLE_ENTRIES = 1 << 16


@dataclass(frozen=True)
class ImageDamage:
    blocks: Extents
    """Where the image is wrong."""
    entries: Extents
    """Where the table is wrong."""
    table_holds: bool
    """Whether the table's checksums add up to the volume's digest. If not, history was asked for them."""
    proved: bool
    """Whether the checksums that were believed do. If not, more may be wrong than is listed."""
    bytes_read: int


def live_of(ledger: Ledger) -> Destaged:
    """Stays true only while the ledger's lock is held."""
    assert ledger.live
    return ledger.live


def survey_image(ledger: Ledger, progress: Progress) -> ImageDamage:
    image, digest = live_of(ledger).image, EMPTY
    suspects, blocks_read = [], 0
    for lbas in image.chunks(thorough=True):
        sums = image.sums(lbas)
        digest = advance(digest, lbas, None, sums)
        if len(odd := lbas[kernels.checksums(image.read(lbas)) != sums]):
            with ledger.lock:  # It may only have been a destage passing by.
                live = live_of(ledger)
                actual = kernels.checksums(live.read(odd))
                unfilled = (actual == 0) & ledger.state.filling
                suspects.append(Extents.of(odd[(actual != live.sums(odd)) & ~unfilled]))
        blocks_read += len(lbas)
        progress("Checking the image", int(lbas[-1]) * image.block_size, image.size)
    mismatched, flawed = Extents.union(suspects), _flawed_entries(ledger)
    bytes_read = blocks_read * image.block_size
    with ledger.lock:
        if digest == ledger.state.digest or table_digest(live_of(ledger)) == ledger.state.digest:
            return ImageDamage(mismatched, flawed, True, True, bytes_read)
        blocks, entries, digest = _ask_history(ledger, mismatched)
        return ImageDamage(blocks, entries | flawed, False, digest == ledger.state.digest, bytes_read)


def table_digest(live: Destaged) -> str:
    digest, first = EMPTY, 0
    while first < END:
        lbas, first = live.scan(first, END)
        digest = advance(digest, lbas, None, live.sums(lbas))
    return digest


def believed_sums(history: Versions, lbas: Lbas, listed: Sums, actual: Sums) -> tuple[Sums, Mask]:
    """The checksums when the table is in doubt, and where they are only the image's word for itself.

    History comes first. An entry that is valid and not zero comes next, since no accident makes one.
    """
    sums, known = history.sums(NOW, lbas)
    guessed = ~known & ((listed == 0) | (listed == INVALID))
    return np.where(known, sums, np.where(guessed, actual, listed)), guessed


def _ask_history(ledger: Ledger, mismatched: Extents) -> tuple[Extents, Extents, str]:
    live, history = live_of(ledger), Versions(ledger, "redo")
    blocks, entries, digest = [], [], EMPTY
    for lbas in _candidates(ledger, mismatched):
        listed = live.sums(lbas)
        actual, odd = listed.copy(), mismatched.contains(lbas)
        actual[odd] = kernels.checksums(live.read(lbas[odd]))
        sums, _ = believed_sums(history, lbas, listed, actual)
        digest = advance(digest, lbas, None, sums)
        blocks.append(Extents.of(lbas[actual != sums]))
        entries.append(Extents.of(lbas[listed != sums]))
    return Extents.union(blocks), Extents.union(entries), digest


def _candidates(ledger: Ledger, mismatched: Extents) -> Iterator[Lbas]:
    """Every block that the image, its table or history says may not be zeros."""
    block_size = ledger.state.config.block_size
    mentioned = Versions(ledger).mentioned(0, -(-ledger.state.size // block_size))
    return Extents.union([mismatched, *map(Extents.of, mentioned)]).chunks(chunk_blocks(block_size))


def _flawed_entries(ledger: Ledger) -> Extents:
    """Entries that contradict themselves, even where their block vouches for them, or that lie past the end."""
    table = live_of(ledger).image.table

    def flawed(lbas: Lbas) -> Lbas:
        entries = np.zeros((len(lbas), 2), np.uint64)
        try:
            table.read_rows(lbas * ENTRY_BYTES, entries)
        except OSError:
            return lbas.compress(live_of(ledger).image.sums(lbas) == INVALID)
        past_end = lbas * ledger.state.config.block_size >= ledger.state.size
        found: Lbas = lbas[(entries[:, 0] * WITNESS != entries[:, 1]) | (past_end & (entries[:, 0] != 0))]
        return found

    found = []
    for lbas in Extents(allocated_blocks(table, ENTRY_BYTES, 0, table.size())).chunks(_TABLE_ENTRIES):
        for suspects in in_chunks(flawed(lbas), _TABLE_ENTRIES):
            with ledger.lock:
                if applying := live_of(ledger).applying:
                    suspects = np.delete(suspects, applying.rows_of(suspects)[0])
                found.append(Extents.of(flawed(suspects)))
    return Extents.union(found)
