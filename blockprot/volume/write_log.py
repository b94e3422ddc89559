"""Continuous history: storing every write of a destage, and not only each block's last."""

from collections.abc import Callable

import numpy as np

from blockprot.history.delta import Delta
from blockprot.history.extents import in_chunks
from blockprot.history.manifest import Packs
from blockprot.history.pack_writer import PackWriter, pack_records
from blockprot.history.records import chunk_blocks, make_records
from blockprot.history.shelf import Shelf
from blockprot.kernels import ZEROED, Blocks, Ints, Sums
from blockprot.layers import NEW
from blockprot.volume.backlog import Newest


def write_log(shelf: Shelf, newest: Newest, before: Sums, read: Callable[[Ints, Sums], Blocks]) -> Packs:
    """Packs follow one another in time. Within one, writes are sorted by block and then by time."""
    writes = [write for batch in newest.batches for write in batch.writes]
    if not writes:
        return ()
    times, starts, entries = zip(*writes, strict=True)
    counts = np.array([len(entry) // 16 for entry in entries])
    lbas = np.frombuffer(b"".join(entry[: len(entry) // 2] for entry in entries), np.int64)
    sums = np.frombuffer(b"".join(entry[len(entry) // 2 :] for entry in entries), np.uint64)
    stored_before = np.cumsum(sums != 0) - (sums != 0)
    in_record = stored_before - np.repeat(stored_before[np.cumsum(counts) - counts], counts)
    offsets = np.where(sums, np.repeat(starts, counts) + in_record * shelf.block_size, ZEROED)
    times_us = np.repeat(times, counts)

    by_block = np.argsort(lbas, kind="stable")
    previous = np.roll(sums[by_block], 1)
    previous[np.diff(lbas[by_block], prepend=-1) != 0] = before
    records = make_records(lbas, sums, sums, NEW)
    records["before"][by_block] = previous

    with PackWriter(shelf) as writer:
        for span in in_chunks(np.arange(len(lbas)), pack_records(shelf.block_size)):
            for rows in in_chunks(
                span[np.argsort(lbas[span], kind="stable")], chunk_blocks(shelf.block_size)
            ):
                blocks = read(offsets[rows], sums[rows])
                writer.add(Delta(records[rows], shelf.block_size, {NEW: blocks}), times_us[rows])
            writer.finish_pack()
    return writer.packs
