"""Making what the image holds, against its checksums, into writes that history knows of."""

from collections.abc import Iterator

import numpy as np

from blockprot.history.extents import END, Extents
from blockprot.history.manifest import Point
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Lbas
from blockprot.progress import silent
from blockprot.storage.blocks import allocated_blocks, read_blocks
from blockprot.volume import transaction
from blockprot.volume.check_image import live_of
from blockprot.volume.create import check_size
from blockprot.volume.volume import Volume


def keep_outside_change(volume: Volume, blocks: Extents) -> Point:
    """Seals an adopted image's content and size as a point. The old blocks for its delta come from history."""
    file, block_size = live_of(volume.ledger).image.file, volume.block_size
    size = volume.size if file.is_device else file.size()
    check_size(size)
    blocks |= Extents(allocated_blocks(file, block_size, volume.size, size))

    def content() -> Iterator[tuple[Lbas, Blocks]]:
        for lbas in blocks.chunks(chunk_blocks(block_size)):
            found = np.empty((len(lbas), block_size), np.uint8)
            read_blocks(file, size, lbas, found)
            yield lbas, found

    volume.healer.expected = Extents([(0, END)])
    with volume.writer.lock:
        if volume.writer.unsealed:
            volume.mark()
        transaction.stage(volume, content(), size, seal=True, name=None, digest=None)
        point = transaction.apply(volume, silent)
    assert point is not None
    return volume.wait_for(point)


def accept_blocks(volume: Volume, lost: Extents) -> Extents:
    """Writes back, as they stand, those of these blocks that still cannot be read. Returns which."""
    accepted = []
    volume.healer.expected = lost
    try:
        for lbas in lost.chunks(chunk_blocks(volume.block_size)):
            with volume.writer.lock:  # A client's write must not come between the two.
                if len(bad := lbas[~volume.reader.attempt(lbas)[2]]):
                    blocks = live_of(volume.ledger).image.read(bad)
                    volume.writer.write(bad, blocks, blocks.nbytes)
                    accepted.append(Extents.of(bad))
        with volume.writer.lock:
            volume.writer.drain()
    finally:
        volume.healer.expected = Extents()
    return Extents.union(accepted)
