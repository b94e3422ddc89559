"""Reading every byte of a pack, to tell which of its records can still be trusted."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.digest import EMPTY, advance
from blockprot.history.envelope import Checksummed
from blockprot.history.extents import Extents, in_chunks
from blockprot.history.manifest import PackRef
from blockprot.history.pack_index import MAGIC, PackIndex
from blockprot.history.records import PARTS, SAME, Records, chunk_blocks, has, stores
from blockprot.history.shelf import Shelf
from blockprot.kernels import Ints, Mask
from blockprot.layers import COUPLED, NEW, NOTHING, OLD, Layer

Role = Literal["delta", "full", "log", "spares", "staged"]

MISSING = "is missing"
MISMATCH = "does not match its checksum"


@dataclass(frozen=True)
class Scrubbed:
    flaw: str | None
    """What is wrong with the file."""
    change: str | None
    """What its records add to a digest. None if the index is lost."""
    blocks: Extents
    """Those that the pack should supply, and may not."""
    struck: NDArray[np.uint8] | None = None
    """If any frame is damaged: for each record, the parts that cannot be trusted."""

    @property
    def problem(self) -> str | None:
        return self.flaw or ("lacks content that was lost earlier" if self.blocks else None)


def scrub(shelf: Shelf, layer: Layer, ref: PackRef, role: Role) -> Scrubbed:
    flaw = _outer_flaw(shelf, ref)
    try:
        index = shelf.index(ref)
        for part in PARTS:
            index.places(part)  # Working these out is what checks the list of frames.
    except DamageError:
        return Scrubbed(
            flaw or f"has an index that {mismatch_in(shelf)}", None, Extents([(ref.first, ref.end)])
        )
    records = index.records
    struck = np.zeros(len(records), np.uint8)
    for part in PARTS:
        for rows in in_chunks(np.flatnonzero(stores(records, part)), chunk_blocks(shelf.block_size)):
            intact, good = _read(shelf, ref, index, part, rows)
            struck[rows[~good]] |= part
            flaw = flaw or (None if intact and good.all() else mismatch_in(shelf))
    change = advance(EMPTY, records["lba"], None if role == "full" else records["before"], records["after"])
    # Neither a log nor spares promise every block, and what depends on one that they lack is refused.
    wanting = (struck != 0) | (lacking(layer, records, role) & (role not in ("log", "spares")))
    return Scrubbed(flaw, change, Extents.of(records["lba"][wanting]), struck if struck.any() else None)


def mismatch_in(shelf: Shelf) -> str:
    """The problem with a piece that its envelope refuses."""
    plain = isinstance(shelf.envelope, Checksummed)
    return MISMATCH if plain else "fails authentication, so it was corrupted or tampered with"


def lacking(layer: Layer, records: Records, role: Role) -> Mask:
    """The records that hold too little to do their job."""
    old = has(records, OLD) | (records["before"] == 0)
    new = has(records, NEW) | (records["after"] == 0)
    if role != "delta":
        enough = new
    elif layer.keeps == NOTHING:
        enough = np.ones(len(records), bool)
    else:
        enough = {OLD: old, NEW: new, COUPLED: has(records, COUPLED) | (old & new)}[layer.keeps]
        enough |= has(records, SAME)
    found: Mask = ~enough
    return found


def add_changes(digest: str, changes: Iterable[str | None], sign: int = 1) -> str | None:
    """The digest after these changes or, with a sign of -1, before them. None if any is unknown."""
    lanes = [int(digest[:16], 16), int(digest[16:], 16)]
    for change in changes:
        if change is None:
            return None
        lanes = [lanes[0] + sign * int(change[:16], 16), lanes[1] + sign * int(change[16:], 16)]
    return "".join(f"{lane % 2**64:016x}" for lane in lanes)


def _outer_flaw(shelf: Shelf, ref: PackRef) -> str | None:
    try:
        size = shelf.store.size(ref.name)
        if size != ref.size:
            return f"holds {size:,} bytes instead of {ref.size:,}"
        return None if shelf.store.read(ref.name, 0, len(MAGIC)) == MAGIC else "does not start as a pack"
    except OSError as error:
        return unreadable(error)


def unreadable(error: OSError) -> str:
    """The problem with a file that cannot be read. A lack of permission says nothing about it, and is raised."""
    if isinstance(error, PermissionError):
        raise error
    gone = isinstance(error, FileNotFoundError | NotADirectoryError)
    return MISSING if gone else f"cannot be read ({error.strerror})"


def _read(shelf: Shelf, ref: PackRef, index: PackIndex, part: int, rows: Ints) -> tuple[bool, Mask]:
    """Whether these records' frames are intact, and which of the records are right."""
    blocks, to = np.zeros((len(rows), shelf.block_size), np.uint8), np.arange(len(rows))

    def sound(some: Ints) -> bool:
        try:
            shelf.read_part(ref, part, rows[some], blocks, some, strict=True)
        except DamageError:
            return False
        return True

    good = np.ones(len(rows), bool)
    if not (intact := sound(to)):
        frames = index.places(part).frame[rows]
        for frame in np.unique(frames):
            good[frames == frame] = sound(to[frames == frame])
        shelf.read_part(ref, part, rows[~good], blocks, to[~good], strict=False)
    if part != COUPLED:
        good = kernels.checksums(blocks) == index.records["before" if part == OLD else "after"][rows]
    return intact, good
