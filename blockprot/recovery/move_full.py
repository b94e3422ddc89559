"""Moving a full backup forward to a later point."""

from collections.abc import Sequence

import numpy as np

from blockprot.history.digest import EMPTY, advance
from blockprot.history.extents import END, Extents, in_chunks
from blockprot.history.manifest import PackRef, Packs
from blockprot.history.pack_writer import PackWriter
from blockprot.history.records import chunk_blocks
from blockprot.history.shelf import Shelf
from blockprot.kernels import Lbas
from blockprot.progress import Progress
from blockprot.recovery.engine import Recovered
from blockprot.recovery.full import add_to_full
from blockprot.recovery.restore import refusal
from blockprot.recovery.view import View


def move_full(
    shelf: Shelf, full: Packs, written: Extents, views: Sequence[View], progress: Progress
) -> Packs:
    """The full backup of the views' point, given an earlier one and what was written since.

    Packs that nothing was written near are kept as they are. Each view is asked only for the blocks that
    those before it could not supply. Raises ``DamageError`` unless the result has the point's digest.
    """
    view, digest, lost = views[0], EMPTY, []
    with PackWriter(shelf) as writer:
        for first, end, untouched in _territories(full, written):
            if untouched:
                records = shelf.index(untouched).records
                digest = advance(digest, records["lba"], None, records["after"])
                writer.reuse(untouched)
                continue
            for found, _ in view.scan(first, end):
                for lbas in in_chunks(found, chunk_blocks(shelf.block_size)):
                    progress("Moving a full backup", int(lbas[0]), view.block_count)
                    chunk = _recover(views, lbas)
                    lost.append(Extents.of(lbas[~chunk.ok]))
                    digest = advance(digest, lbas, None, chunk.sums)
                    add_to_full(writer, lbas, np.where(chunk.ok, chunk.sums, 0), chunk.blocks)
        if any(lost) or digest != view.digest:
            raise refusal(view, Extents.union(lost) or Extents([(0, view.block_count)]))
    return writer.packs


def _territories(full: Packs, written: Extents) -> list[tuple[int, int, PackRef | None]]:
    """Ranges that cover the disk, each with the pack that can stay, if any.

    A pack answers for the gap after it too, or each move would leave small packs in the gaps.
    """
    bounds = [0, *(ref.first for ref in full[1:]), END]
    starts = np.append(written.firsts, END)[np.searchsorted(written.ends, bounds[:-1], "right")]
    found: list[tuple[int, int, PackRef | None]] = []
    for at, ref in enumerate(full or [None]):
        first, end = bounds[at : at + 2]
        stays = ref if starts[at] >= end else None
        if found and not stays and not found[-1][2]:
            first = found.pop()[0]
        found.append((first, end, stays))
    return found


def _recover(views: Sequence[View], lbas: Lbas) -> Recovered:
    result = views[0].recover(lbas)
    for view in views[1:]:
        if len(failed := np.flatnonzero(~result.ok)):
            result.update(failed, view.recover(lbas[failed]))
    return result
