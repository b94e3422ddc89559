"""From damaged files to the points and blocks that each route can no longer recover.

It plans every version of the suspect blocks at once, with the damaged parts struck out. So it reads almost no
data, and a long history costs little more than a short one.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise

import numpy as np

from blockprot import kernels
from blockprot.history.digest import EMPTY
from blockprot.history.extents import END, Extents, distinct, in_chunks
from blockprot.history.manifest import PackRef
from blockprot.history.records import Records, chunk_blocks, drop, has
from blockprot.kernels import Ints, Lbas, Mask
from blockprot.layers import COUPLED, NEW, OLD, Reversible
from blockprot.recovery.findings import Loss
from blockprot.recovery.plan import plan
from blockprot.recovery.recoverer import Via
from blockprot.recovery.scrub import Scrubbed
from blockprot.recovery.timeline import LIVE, NOW, Source, Step, position_of
from blockprot.recovery.versions import Versions

ROUTES: tuple[Via, ...] = ("auto", "undo", "redo")


class Losses:
    """``image`` is the live image's suspect blocks, or None for a repository alone."""

    def __init__(self, source: Source, packs: Mapping[str, Scrubbed], image: Extents | None) -> None:
        self._timeline = timeline = source.timeline()
        self._image = image
        self._versions = {via: Versions(source, via) for via in ROUTES}
        self._layer, self._block_size = source.catalogue.layer, source.catalogue.config.block_size
        self._positions = np.array([*(position_of(m.id) for m in timeline.manifests), NOW])
        self._lost: dict[tuple[Via, int], list[Extents]] = {}

        found = [
            (step, ref, packs[ref.id]) for step in timeline.steps for ref in step.packs if ref.id in packs
        ]
        self._struck = {
            ref.id: self._acquit(step, ref, pack.struck)
            for step, ref, pack in found
            if pack.struck is not None
        }
        gap = Extents([(0, END)] if any(step.kind == "gap" for step in timeline.steps) else ())
        suspects = Extents.union([gap, image or Extents(), *(pack.blocks for _, _, pack in found)])
        edges = [edge for _, ref, pack in found if pack.change is None for edge in (ref.first, ref.end)]
        if suspects:
            self._judge(suspects, distinct(np.array([0, END, *edges])))

    def of_points(self) -> list[Loss]:
        losses = []
        for via in ROUTES:
            each = (
                (manifest.id, self._blocks(via, at, manifest.size) if promised else Extents())
                for at, (manifest, promised) in enumerate(
                    zip(self._timeline.manifests, self._promised(via), strict=True)
                )
            )
            for blocks, group in groupby(each, lambda pair: pair[1]):
                if blocks:
                    losses.append(Loss([point for point, _ in group], via, list(blocks)))
        return losses

    def of_live_disk(self, size: int) -> Extents:
        return self._blocks("auto", len(self._positions) - 1, size) & (self._image or Extents())

    def _blocks(self, via: Via, at: int, size: int) -> Extents:
        return Extents.union(self._lost.get((via, at), ())) & Extents([(0, -(-size // self._block_size))])

    def _promised(self, via: Via) -> Mask:
        """The points that this route would recover if nothing were damaged."""
        manifests, keeps = self._timeline.manifests, self._layer.keeps
        whole = np.array([m.full is not None or m.digest == EMPTY for m in manifests], bool)
        headless = any(m.parent is not None for m in manifests[:1])
        redo = whole | ((np.logical_or.accumulate(whole) | headless) & (keeps in (NEW, COUPLED)))
        undo = np.full(len(whole), self._image is not None and keeps in (OLD, COUPLED))
        if self._image is not None and self._positions[-2:][0] >= max(
            (step.position for step in self._timeline.steps), default=0
        ):
            undo[-1:] = True  # The image is the newest point, whatever the layer.
        back_from_full = np.logical_or.accumulate(whole[::-1])[::-1] & (keeps in (OLD, COUPLED))
        promised: Mask = {"redo": redo, "undo": undo, "auto": redo | undo | back_from_full}[via]
        return promised

    def _acquit(self, step: Step, ref: PackRef, struck: np.ndarray) -> np.ndarray:
        """Clears the deltas in a damaged frame that still turn one end of their change into the other."""
        struck, layer = struck.copy(), self._layer
        if not isinstance(layer, Reversible):
            return struck
        for rows in in_chunks(np.flatnonzero(struck & COUPLED), chunk_blocks(self._block_size)):
            records, deltas = (
                step.shelf.index(ref).records[rows],
                np.zeros((len(rows), self._block_size), "u1"),
            )
            step.shelf.read_part(ref, COUPLED, rows, deltas, np.arange(len(rows)), strict=False)
            old = self._versions["auto"].recover(step.position - 1, records["lba"].copy())
            redone = kernels.checksums(np.ascontiguousarray(layer.redo(deltas, old.blocks)))
            struck[rows[old.ok & (redone == records["after"])]] &= 0xFF ^ COUPLED
        return struck

    def _judge(self, suspects: Extents, edges: Lbas) -> None:
        mentioned = []
        for lbas in self._versions["auto"].mentioned(int(suspects.firsts[0]), int(suspects.ends[-1])):
            if len(lbas := lbas[suspects.contains(lbas)]):
                mentioned.append(Extents.of(lbas))
                for via, points, lost in self._lost_among(lbas):
                    self._note(via, points, lost)
        # Between two edges of lost indexes, all the blocks that nothing mentions share one fate.
        unmentioned = suspects - Extents.union(mentioned)
        for span in pairwise(edges.tolist()):
            if alike := unmentioned & Extents([span]):
                for via, points, _ in self._lost_among(alike.firsts[:1]):
                    self._note(via, points, alike)

    def _note(self, via: Via, points: range, blocks: Extents) -> None:
        for at in points:
            self._lost.setdefault((via, at), []).append(blocks)

    def _lost_among(self, lbas: Lbas) -> Iterator[tuple[Via, range, Extents]]:
        for via, versions in self._versions.items():
            rows = self._surviving_rows(versions, lbas)
            left = _unreachable(rows)
            firsts, ends = (np.searchsorted(self._positions, rows["position"][left + n]) for n in (0, 1))
            for first, end in pairwise(distinct(firsts, ends).tolist()):
                if (here := (firsts <= first) & (first < ends)).any():
                    yield via, range(first, end), Extents.of(rows["lba"][left[here]])

    def _surviving_rows(self, versions: Versions, lbas: Lbas) -> Records:
        rows = versions.rows(lbas)
        for number in np.unique(rows["pack"][rows["pack"] >= 0]).tolist():
            if (struck := self._struck.get(versions.index.packs[number][1].id)) is not None:
                mine = np.flatnonzero(rows["pack"] == number)
                rows["form"][mine] &= ~struck[rows["row"][mine]]
        if self._image and (live := self._timeline.live):
            mine = np.flatnonzero((rows["position"] == LIVE) & self._image.contains(rows["lba"]))
            drop(rows, NEW, mine[kernels.checksums(live.read(rows["lba"][mine])) != rows["after"][mine]])
        return rows


def _unreachable(rows: Records) -> Ints:
    """The rows after which a block has a version that no route leads to, even by luck."""
    left = np.flatnonzero(rows["position"] < LIVE)
    routes = plan(rows, left)
    held = [
        (rows[sums] + rows["lba"].astype(np.uint64))[has(rows, part)]
        for part, sums in ((OLD, "before"), (NEW, "after"))
    ]
    lucky = routes.known & np.isin(routes.wanted + rows["lba"][left].astype(np.uint64), np.concatenate(held))
    return left[~routes.possible & ~lucky]
