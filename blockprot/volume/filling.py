"""Giving a new volume's image its content: at once, or first only its checksums and the blocks later.

A block that is listed but still a hole fails its checksum, so reads and destages get it from history exactly
as they would a damaged one.
"""

import errno
import os
from collections.abc import Sequence
from contextlib import nullcontext

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.extents import Extents
from blockprot.history.manifest import Manifest, Packs
from blockprot.history.pack_writer import PackWriter
from blockprot.history.shelf import Shelf
from blockprot.progress import Progress, silent
from blockprot.recovery.engine import Recovered
from blockprot.recovery.lineage import checksums_of
from blockprot.recovery.restore import refusal
from blockprot.recovery.verify import persist, walk
from blockprot.recovery.view import View
from blockprot.volume.create import fill
from blockprot.volume.image import Image
from blockprot.volume.live import LiveDisk
from blockprot.volume.state import State


def list_blocks(image: Image, shelf: Shelf, lineage: Sequence[Manifest], progress: Progress) -> bool:
    """Writes the checksums alone. False if history cannot be relied on for the blocks."""
    try:
        for lbas, sums in checksums_of(shelf, lineage):
            progress("Listing blocks", int(lbas[0]) * image.block_size, image.size)
            image.write_sums(lbas, sums)
    except DamageError:
        return False
    return True


def copy_blocks(image: Image, state: State, view: View, shelf: Shelf | None, progress: Progress) -> Packs:
    """Writes the whole image, proved against the digest. Given a shelf, also returns a full backup on it."""
    packs: Packs = ()

    def attempt() -> Extents:
        nonlocal packs
        image.table.truncate(0)
        image.resize(0)
        image.resize(view.size)
        with PackWriter(shelf) if shelf else nullcontext() as full:

            def take(found: Recovered) -> None:
                fill(image, state, [(found.lbas, found.blocks)], full)

            lost = walk(view, take, "Copying", progress)
        packs = full.packs if full else ()
        return lost

    if lost := persist(view, attempt):
        raise refusal(
            view, lost, "No volume was made; 'blockprot restore --salvage' writes the blocks that survive."
        )
    return packs


def fill_image(volume: LiveDisk, progress: Progress = silent) -> None:
    """Fetches every block that a clone's image still lacks, while clients may be using it."""
    ledger = volume.ledger
    if not ledger.state.filling:
        return
    assert volume.writer and ledger.live
    image, lost = ledger.live.image, []
    for lbas in image.chunks():
        progress("Filling", int(lbas[0]), volume.block_count)
        with ledger.lock:
            found = volume.healer.fetch(lbas)
            ledger.health.check()
            # The healer keeps quiet about a full disk, since a read can do without writing back.
            if (found.ok & (kernels.checksums(ledger.live.read(lbas)) != found.sums)).any():
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(volume.path))
        lost.append(Extents.of(lbas[~found.ok]))
    if any(lost):
        raise DamageError(
            f"The image cannot be filled: history has no sound copy of {Extents.union(lost).describe()}."
        )
    with ledger.health.guarding():
        image.sync()
    ledger.commit(filling=False)
