"""Changing many blocks all at once or not at all.

The new blocks are first stored in staging, and one commit then makes the change certain. A crash before it
leaves nothing; after it, the next open applies them again from the start, which is harmless.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from blockprot import kernels
from blockprot.errors import DamageError, InputError
from blockprot.history.delta import Delta
from blockprot.history.digest import advance
from blockprot.history.extents import END, Extents, in_chunks
from blockprot.history.naming import When
from blockprot.history.pack_writer import PackWriter
from blockprot.history.records import chunk_blocks, make_records
from blockprot.kernels import Blocks, Lbas
from blockprot.layers import NEW
from blockprot.progress import Progress
from blockprot.recovery.restore import refusal
from blockprot.recovery.view import View
from blockprot.volume.live import LiveDisk
from blockprot.volume.state import Staged

Content = Iterable[tuple[Lbas, Blocks]]
"""What some blocks should hold: chunks, in rising order of block."""


def stage(
    disk: LiveDisk, content: Content, size: int, *, seal: bool, name: str | None, digest: str | None
) -> None:
    """Commits to the blocks that differ. The caller holds the writer's lock until ``apply`` has returned."""
    ledger = disk.ledger
    assert ledger.live
    image = ledger.live.image
    if size != disk.size and image.file.is_device:
        raise InputError(f"{ledger.state.image} is an adopted device, so blockprot cannot change its size.")
    if size > disk.size and not image.file.can_hold(size):
        raise InputError(f"The file system under the image cannot hold a file of {size:,} bytes.")
    disk.writer.drain()
    ledger.claim()
    expected = ledger.state.digest
    with PackWriter(ledger.staging, compressing=False) as writer:
        for lbas, blocks in content:
            current, before, ok = disk.reader.attempt(lbas)
            differs = (kernels.xor_into(current, blocks) > 0) | ~ok
            new = kernels.select(blocks, differs)
            records = make_records(lbas[differs], before[differs], kernels.checksums(new), NEW)
            expected = advance(expected, records["lba"], records["before"], records["after"])
            writer.add(Delta(records, disk.block_size, {NEW: new}))
        if digest is not None and digest != expected:
            raise DamageError(
                "The result would not match its digest, so nothing was changed; run 'blockprot check'."
            )
    try:
        ledger.commit(staged=Staged(writer.packs, size, seal, name), size=max(size, disk.size))
    except OSError:
        if not ledger.health.failure:
            ledger.staging.delete(writer.packs)
        raise


def apply(disk: LiveDisk, progress: Progress) -> int | None:
    """Carries out the staged change, and returns the number of the point that ends it, if any."""
    ledger, writer = disk.ledger, disk.writer
    staged = ledger.state.staged
    assert staged and ledger.live
    try:
        ledger.claim()  # A killed process may have left the commit visible, yet not durable.
        if ledger.live.image.file.size() < disk.size or ledger.live.image.size < disk.size:
            ledger.live.image.resize(disk.size)
        ledger.live.image.sync()  # Even if it had its size already: a killed process may have given it that.
        for number, ref in enumerate(staged.blocks):
            progress("Writing", number, len(staged.blocks))
            for rows in in_chunks(np.arange(ref.records), chunk_blocks(disk.block_size)):
                delta = ledger.staging.read_delta(ref, rows)
                writer.write(delta.records["lba"].copy(), delta.part(NEW), len(rows) * disk.block_size)
        if staged.seal:
            point = writer.mark(staged.name, staged.size)
            writer.drain()
            return point
        writer.flush()
        ledger.commit(staged=None)
    except BaseException as error:
        # Any other write now would be overwritten when the change is applied again.
        ledger.health.stop(error)
        raise
    ledger.staging.delete(staged.blocks)
    return None


def content_of(
    disk: LiveDisk, view: View, written_since: Callable[[When], Extents], progress: Progress
) -> Iterator[tuple[Lbas, Blocks]]:
    """The view's version of every block that may differ from the live disk's."""
    blocks = written_since(view.point)
    if blocks.blocks > disk.block_count + view.block_count:
        blocks = disk.occupied(0, END) | view.occupied(0, END)  # Some write sets are lost.
    done, lost = 0, []
    for lbas in blocks.chunks(chunk_blocks(disk.block_size)):
        found = view.recover(lbas)
        lost.append(Extents.of(lbas[~found.ok]))
        yield lbas, found.blocks
        done += len(lbas)
        progress("Recovering", done, blocks.blocks)
    if any(lost):
        raise refusal(view, Extents.union(lost), "Nothing was changed.")


def cut_tail(disk: LiveDisk, size: int) -> Iterator[tuple[Lbas, Blocks]]:
    """The content that leaves only zeros past ``size``. History thereby keeps what shrinking removes."""
    last, kept = divmod(size, disk.block_size)
    for lbas in (disk.occupied(last, disk.block_count) if size < disk.size else Extents()).chunks(
        chunk_blocks(disk.block_size)
    ):
        blocks = np.zeros((len(lbas), disk.block_size), np.uint8)
        if kept and lbas[0] == last:
            blocks[0, :kept] = disk.read_blocks(lbas[:1])[0, :kept]
        yield lbas, blocks
