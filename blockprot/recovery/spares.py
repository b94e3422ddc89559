"""Keeping luck through a prune.

Against its layer's grain, a block is recovered only if some record happens to hold it, and that record may
be one that goes. So the planner is asked about every kept version of every block concerned, by each route,
in history as it is and as it will be. What would be lost is stored with its point, as a spare.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from blockprot.history.catalogue import Catalogue
from blockprot.history.delta import Delta, holding
from blockprot.history.extents import END, Extents, distinct, in_chunks
from blockprot.history.manifest import Manifest, Packs
from blockprot.history.merge import rewrite
from blockprot.history.pack_writer import PackWriter
from blockprot.history.prune_plan import can_redo, can_undo, is_full
from blockprot.history.records import SAME, Records, chunk_blocks, drop, has
from blockprot.kernels import Blocks, Ints, Lbas, Mask, Sums
from blockprot.layers import NEW, OLD, Layer
from blockprot.recovery.index import RecordIndex
from blockprot.recovery.plan import plan
from blockprot.recovery.recoverer import Recoverer, Via
from blockprot.recovery.stretch import Stretch
from blockprot.recovery.timeline import RepositorySource, Step, position_of, steps_of

_PLANNED_AT_ONCE = 1024


def store_spares(
    catalogue: Catalogue, before: Sequence[Manifest], after: Sequence[Manifest], recent: Sequence[Step]
) -> dict[int, Packs]:
    """The new ``spares`` of the points that need more. ``recent`` are the steps after the newest point."""
    routes = _unpromised(catalogue.layer, after)
    if not routes:
        return {}
    histories = [(*steps_of(manifests, catalogue.shelf), *recent) for manifests in (before, after)]
    staying = set(histories[1])
    going = RecordIndex([s for s in histories[0] if s not in staying and s.kind in ("delta", "spares")])
    points = np.array([manifest.id for manifest in after])
    needed: dict[int, list[Extents]] = defaultdict(list)
    for via in routes:
        then, now = (_whole(steps, via) for steps in histories)
        for lbas in _blocks_of(going):
            blocks, owners = _losses(then, now, lbas, 2 * points + 1)
            for owner in distinct(owners).tolist():
                needed[owner].append(Extents.of(blocks[owners == owner]))
    source = RepositorySource(catalogue)
    return {after[at].id: _store(source, after[at], Extents.union(found)) for at, found in needed.items()}


def _unpromised(layer: Layer, manifests: Sequence[Manifest]) -> list[Via]:
    """The routes by which the layer does not reach every point anyway."""
    forwards, backwards = can_redo(layer), can_undo(layer)
    from_fulls = (
        (forwards and is_full(manifests[0]))
        or (backwards and is_full(manifests[-1]))
        or (forwards and backwards and any(map(is_full, manifests)))
    )
    promised: dict[Via, bool] = {"undo": backwards, "redo": from_fulls}
    return [via for via in promised if not promised[via]]


class _SoundImage:
    """Stands in for the live image, of which the planner needs to know only that it is there."""

    def sums(self, lbas: Lbas) -> Sums:
        return np.ones(len(lbas), np.uint64)

    def read(self, lbas: Lbas) -> Blocks:
        raise AssertionError("planning looks at no block")

    def scan(self, first: int, end: int) -> tuple[Lbas, int]:
        raise AssertionError("planning looks at no block")


def _whole(steps: Sequence[Step], via: Via) -> Stretch:
    if via == "redo":
        return Stretch([RecordIndex(steps)], None, 0)
    return Stretch([RecordIndex([step for step in steps if step.kind != "full"])], _SoundImage(), 0)


def _blocks_of(index: RecordIndex) -> Iterator[Lbas]:
    first = 0
    while first < END:
        window = index.window_at(first)
        yield from in_chunks(distinct(window.lbas), _PLANNED_AT_ONCE)
        first = window.end


def _losses(then: Stretch, now: Stretch, lbas: Lbas, positions: Ints) -> tuple[Lbas, Ints]:
    """Versions whose bytes or checksum would be lost: the block, and the first kept point that has it so."""
    earlier, later = then.rows(lbas)[0], now.rows(lbas)[0]

    def keys(rows: Records) -> Ints:
        """Each row's block and the first kept point that it comes before, as one rising number."""
        block = np.searchsorted(lbas, rows["lba"])
        return block * (len(positions) + 1) + np.searchsorted(positions, rows["position"])

    asked = distinct(keys(later))
    asked = asked[asked % (len(positions) + 1) < len(positions)]
    (had, knew), (have, know) = (
        _reach(rows, np.searchsorted(keys(rows), asked, "right") - 1) for rows in (earlier, later)
    )
    block, owner = np.divmod(asked[(had & ~have) | (knew & ~know)], len(positions) + 1)
    return lbas[block], owner


def _reach(rows: Records, left: Ints) -> tuple[Mask, Mask]:
    """Whether the version after each ``left`` row can be recovered, and whether its checksum is known."""
    routes = plan(rows, left)
    # The planner looks for matching checksums for only one version of each block.
    tags = rows["lba"].astype(np.uint64)
    held = [(rows[sums] + tags)[has(rows, part)] for part, sums in ((OLD, "before"), (NEW, "after"))]
    lucky = routes.known & np.isin(routes.wanted + tags[left], np.concatenate(held))
    return routes.possible | lucky, routes.known


def _store(source: RepositorySource, manifest: Manifest, blocks: Extents) -> Packs:
    layer, shelf = source.catalogue.layer, source.catalogue.shelf
    recoverer = Recoverer(source, position_of(manifest.id))
    with PackWriter(shelf) as writer:
        for lbas in blocks.chunks(chunk_blocks(shelf.block_size)):
            found = recoverer.recover(lbas)
            spares = holding(lbas, found.sums, found.blocks)
            drop(spares.records, NEW, ~found.ok)
            writer.add(spares.take(np.flatnonzero(found.known)))
    if not manifest.spares:
        return writer.packs
    return rewrite(layer, shelf, [manifest.spares, writer.packs], _as_spares, lambda ref: True)


def _as_spares(delta: Delta) -> Delta:
    delta.records["form"] &= SAME | NEW
    return delta
