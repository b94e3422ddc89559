"""Writing one point's packs into another repository, checking all that passes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.delta import Delta, couple
from blockprot.history.digest import EMPTY, advance
from blockprot.history.extents import Extents, in_chunks
from blockprot.history.forms import choose_forms
from blockprot.history.manifest import Manifest, PackRef, Packs
from blockprot.history.pack_writer import PackWriter
from blockprot.history.records import chunk_blocks, make_records
from blockprot.history.shelf import Shelf
from blockprot.kernels import Lbas
from blockprot.layers import COUPLED, NEW, NOTHING, OLD, Layer
from blockprot.progress import silent
from blockprot.recovery.engine import Recovered
from blockprot.recovery.full import add_to_full
from blockprot.recovery.restore import refusal
from blockprot.recovery.verify import persist, walk
from blockprot.recovery.view import View


@dataclass(frozen=True)
class Transfer:
    """Every method raises ``DamageError`` if the source is unsound, and then leaves no pack of that series."""

    source: Shelf
    target: Shelf
    tick: Callable[[int], None]
    """Told how many more blocks have been dealt with."""

    def interval(self, manifest: Manifest, parent_digest: str) -> Manifest:
        """The point with its delta and log in the target, once they are shown to lead to its digest."""
        self.prove_interval(manifest, parent_digest)
        log = None if manifest.log is None else self.packs(manifest.log)
        return replace(manifest, delta=self.packs(manifest.delta), log=log)

    def prove_interval(self, manifest: Manifest, parent_digest: str) -> None:
        digest = parent_digest
        for ref in manifest.delta:
            records = self.source.index(ref).records
            digest = advance(digest, records["lba"], records["before"], records["after"])
        self._prove(manifest, digest, "delta")

    def full(self, manifest: Manifest) -> Packs | None:
        if manifest.full is None:
            return None
        digest = EMPTY
        for ref in manifest.full:
            records = self.source.index(ref).records
            digest = advance(digest, records["lba"], None, records["after"])
        self._prove(manifest, digest, "full backup")
        return self.packs(manifest.full)

    def recovered(self, view: View) -> Packs:
        """A full backup made by recovery, which goes around damage where it can."""
        view.recoverer.widen()
        with PackWriter(self.target) as writer:

            def take(found: Recovered) -> None:
                add_to_full(writer, found.lbas, np.where(found.ok, found.sums, 0), found.blocks)
                self.tick(len(found.lbas))

            if lost := persist(view, lambda: walk(view, take, "", silent)):
                raise refusal(view, lost)
        return writer.packs

    def packs(self, packs: Packs) -> Packs:
        """The same records in new files, under the target's envelope."""
        with PackWriter(self.target) as writer:
            for ref in packs:
                times_us = self.source.index(ref).times_us
                for rows in in_chunks(np.arange(ref.records), chunk_blocks(self.source.block_size)):
                    delta = self.source.read_delta(ref, rows)
                    self._check_ends(delta, ref)
                    writer.add(delta, None if times_us is None else times_us[rows])
                    self.tick(len(rows))
                writer.finish_pack()  # A log's packs overlap, so they must not run together.
        return writer.packs

    def _check_ends(self, delta: Delta, ref: PackRef) -> None:
        for part, column in ((OLD, "before"), (NEW, "after")):
            held = delta.has(part)
            if held.any() and (kernels.checksums(delta.get(part, held)) != delta.records[column][held]).any():
                place = f"{self.source.store.location}/{ref.name}"
                raise DamageError(f"{place} is damaged: a block does not match its checksum.")

    def _prove(self, manifest: Manifest, digest: str, what: str) -> None:
        if digest != manifest.digest:
            raise DamageError(
                f"The {what} of point {manifest.id} in {self.source.store.location} does not match its digest."
            )


class UnjoinedError(DamageError):
    """Every block that was compared is sound, and yet they do not lead from the one point to the other."""


@dataclass(frozen=True)
class Bridge:
    """A delta worked out from two disks, for when no stored one leads from ``old`` to ``new``."""

    old: View
    new: View
    base: View | None
    """A point before ``old``, which may supply blocks that have not changed since."""

    def store(
        self, layer: Layer, shelf: Shelf, written: Extents | None, tick: Callable[[int], None]
    ) -> tuple[Packs, bool]:
        """Compares the ``written`` blocks, or else all. Also returns whether ``old`` could supply each of them."""
        blocks = written
        if blocks is None:
            blocks = self.old.occupied(0, self.old.block_count) | self.new.occupied(0, self.new.block_count)
        digest, whole = self.old.digest, True
        with PackWriter(shelf) as writer:
            for lbas in blocks.chunks(chunk_blocks(shelf.block_size)):
                old, new = self._recover_old(lbas), self.new.recover(lbas)
                self._need(self.old, lbas[~old.known])
                self._need(self.new, lbas[~(new.ok if layer.keeps in (NEW, COUPLED) else new.known)])
                whole &= bool(old.ok.all())
                digest = advance(digest, lbas, old.sums, new.sums)
                writer.add(_change(layer, old, new, keep_same=written is not None))
                tick(len(lbas))
            if digest != self.new.digest:
                raise UnjoinedError(
                    f"No changes that can be found lead from {self.old.name} to {self.new.name}."
                )
        return writer.packs, whole

    def _recover_old(self, lbas: Lbas) -> Recovered:
        found = self.old.recover(lbas)
        if self.base and len(lost := np.flatnonzero(~found.ok)):
            earlier = self.base.recover(lbas[lost])
            alike = earlier.known & (~found.known[lost] | (earlier.sums == found.sums[lost]))
            if alike.any():
                found.update(lost[alike], self.base.recover(lbas[lost[alike]]))
        return found

    def _need(self, view: View, lost: Lbas) -> None:
        if len(lost):
            raise DamageError(f"{Extents.of(lost).describe()} of {view.name} cannot be recovered.")


def _change(layer: Layer, old: Recovered, new: Recovered, *, keep_same: bool) -> Delta:
    both = old.ok & new.ok
    wanted = (
        (old.sums != new.sums) | (both & (kernels.count_changes(old.blocks, new.blocks) != 0)) | keep_same
    )
    records = make_records(old.lbas[wanted], old.sums[wanted], new.sums[wanted], NOTHING)
    if not len(records):
        return Delta(records, new.blocks.shape[1])
    before = kernels.select(old.blocks, wanted) if layer.keeps in (OLD, COUPLED) else None
    return choose_forms(
        layer, couple(layer, records, before, kernels.select(new.blocks, wanted), ~old.ok[wanted])
    )
