"""Probes that measure how fast a source can be read and a target written, before any recovery runs.

Each probe starts with the source out of the page cache and ends with a sync, as the recovery will. The exception is
what any sample reads nearly whole: indexes, and small packs of scattered blocks. That is paid for once, as a fixed
cost, since scaling it up with the sample would count it several times.
"""

import os
import statistics
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from blockprot.errors import BlockprotError
from blockprot.history.extents import Extents, in_chunks
from blockprot.history.manifest import PackRef
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Lbas, Sums
from blockprot.progress import Progress
from blockprot.storage.blocks import BulkWriter
from blockprot.storage.posix import POSIX
from blockprot.units import format_size

_STRIPE_BYTES = 256 << 20
"""The system reads up to some tens of megabytes past the end of each stripe, which a recovery would not waste."""

_JOINT_PROBES = 3
"""The joint rate nearly always decides the prediction, and one probe of a shared disk can be a third off."""

_SMALL_PACK_BYTES = 16 << 20
_SYNC_PAUSE_SECONDS = 0.1
_SAMPLE_SHARE = 2
_SAMPLE_BYTES = 2 << 30
_SPARE_BYTES = 256 << 20
"""Left free in scratch space, which a live volume may share."""


class Feed(Protocol):
    """An open source of one disk's blocks."""

    @property
    def size(self) -> int: ...
    @property
    def block_size(self) -> int: ...
    @property
    def threads(self) -> int: ...

    def occupied(self) -> Extents: ...

    def fetch(self, lbas: Lbas) -> tuple[Blocks, Sums]: ...

    def evict(self) -> None:
        """Drops the source from every cache."""

    def evict_bulk(self) -> None:
        """The same, apart from what a sample reads nearly whole."""


@dataclass(frozen=True)
class Rates:
    """Rates are in bytes of the disk a second."""

    bytes: int
    """How much of the disk may hold data, according to the source's indexes."""
    fixed_s: float
    """To open the source, read its indexes and small packs, and create and sync an empty file."""
    source: float
    """Reading, decoding and checking."""
    scratch: float
    """Writing and syncing."""
    together: float
    """Both at once, which is slower than either if they share a disk or the processors."""
    sync_s: float
    """The longest that syncing a small file took while the target was written."""

    @property
    def slowest(self) -> float:
        return min(self.source, self.scratch, self.together)

    @property
    def recovery_time_s(self) -> float:
        return self.fixed_s + (self.bytes and self.bytes / self.slowest)


def probe(open_feed: Callable[[], Feed], scratch: Path, progress: Progress) -> Rates:
    open_feed().evict()
    began = time.perf_counter()
    feed = open_feed()
    occupied = feed.occupied()
    opening = time.perf_counter() - began
    total = occupied.blocks * feed.block_size
    if (free := POSIX.space(scratch).free) < (needed := total + min(total, _SPARE_BYTES)):
        raise BlockprotError(
            f"The drill needs {format_size(needed)} of scratch space, and {scratch.parent} has "
            f"{format_size(free)}; name another place with --scratch."
        )
    sample, used = _sample(occupied, feed.block_size), list[Lbas]()
    noise = np.frombuffer(os.urandom(chunk_blocks(feed.block_size) * feed.block_size), np.uint8)

    def read() -> Generator[Lbas, None, None]:
        with ThreadPoolExecutor(feed.threads) as pool:
            yield from pool.map(lambda lbas: lbas[feed.fetch(lbas)[1] != 0], sample)

    def write(chunks: Iterable[Lbas]) -> None:
        _write(scratch / "probe", feed.size, chunks, noise.reshape(-1, feed.block_size))

    def write_beside_small_syncs() -> None:
        with ThreadPoolExecutor(1) as pool, closing(POSIX.open(scratch / "small", "create")) as small:
            job = pool.submit(write, used)
            while wait([job], _SYNC_PAUSE_SECONDS).not_done:
                began = time.perf_counter()
                small.write(small.size(), bytes(feed.block_size))
                small.sync()
                syncs.append(time.perf_counter() - began)
            job.result()

    def both() -> None:
        with closing(read()) as chunks:
            write(chunks)

    def timed(work: Callable[[], object]) -> float:
        progress("Measuring device rates", 0, None)
        feed.evict_bulk()
        began = time.perf_counter()
        work()
        seconds = time.perf_counter() - began
        POSIX.remove(scratch / "probe")
        POSIX.remove(scratch / "small")
        POSIX.sync_directory(scratch)  # or the next to sync would pay for the removal
        return seconds

    empty, syncs = timed(lambda: write([])), list[float]()
    first_read = timed(lambda: used.extend(read()))
    seconds = [
        timed(lambda: list(read())),
        timed(write_beside_small_syncs),
        statistics.median(timed(both) for _ in range(_JOINT_PROBES)),
    ]
    fixed = opening + empty + max(first_read - seconds[0], 0)
    sampled = sum(map(len, sample)) * feed.block_size
    source, target, together = (sampled / each for each in seconds)
    return Rates(total, fixed, source, target, together, max([empty, *syncs]))


def is_read_whole(ref: PackRef, block_size: int) -> bool:
    """Whether stripes cut through a pack so small that reading ahead takes in the parts between them."""
    return ref.size <= _SMALL_PACK_BYTES and (ref.end - ref.first) * block_size > _STRIPE_BYTES


def _sample(occupied: Extents, block_size: int) -> list[Lbas]:
    """Chunks from stripes spread evenly over the blocks."""
    total, chunk = occupied.blocks, chunk_blocks(block_size)
    shortest = _STRIPE_BYTES // block_size
    wanted = min(max(total // _SAMPLE_SHARE, shortest), _SAMPLE_BYTES // block_size, total)
    stripes = max(wanted // shortest, 1)
    ends = np.cumsum(occupied.ends - occupied.firsts, dtype=np.int64)
    chunks: list[Lbas] = []
    for stripe in range(stripes):
        length, share = wanted // stripes, total // stripes
        first = stripe * share + (share - length) // 2
        ranks = np.arange(first, first + length, dtype=np.int64)
        extent = np.searchsorted(ends, ranks, "right")
        chunks += in_chunks(occupied.ends[extent] - (ends[extent] - ranks), chunk)
    return chunks


def _write(path: Path, size: int, chunks: Iterable[Lbas], noise: Blocks) -> None:
    with closing(POSIX.open(path, "create")) as file:
        file.truncate(size)
        writer = BulkWriter(file, size)
        for lbas in chunks:
            writer.write(lbas, noise[: len(lbas)], np.ones(len(lbas), bool))
        file.sync()
