"""Making new packs in place of damaged ones, out of the versions on either side of them."""

from dataclasses import dataclass

import numpy as np

from blockprot import kernels
from blockprot.history.delta import Delta
from blockprot.history.digest import EMPTY, advance
from blockprot.history.extents import Extents, distinct, in_chunks
from blockprot.history.forms import choose_forms
from blockprot.history.manifest import PackRef, Packs
from blockprot.history.pack_index import RANDOM
from blockprot.history.pack_writer import PackWriter
from blockprot.history.records import PAIR, PARTS, SAME, chunk_blocks, drop, has, make_records
from blockprot.history.shelf import Shelf
from blockprot.kernels import Ints, Mask
from blockprot.layers import COUPLED, NEW, NOTHING, OLD
from blockprot.recovery.scrub import Role, Scrubbed, lacking
from blockprot.recovery.versions import Versions

_COLUMN = {OLD: "before", NEW: "after"}


@dataclass(frozen=True)
class Rebuilt:
    packs: Packs
    change: str
    """What the packs add to a digest."""
    lost: Extents
    """Blocks whose records give their checksums, but not all of their content."""
    regained: bool
    """Whether anything was had back at all."""


class Rebuilder:
    """Writes durable packs that nothing refers to yet. Every block in them matches its checksum."""

    def __init__(self, versions: Versions, shelf: Shelf) -> None:
        self._versions = versions
        self._layer = versions.layer
        self._shelf = shelf

    def refill(self, ref: PackRef, scrubbed: Scrubbed, role: Role, position: int) -> Rebuilt:
        """For a pack whose index survives. Its sound records are carried over as they are."""
        assert scrubbed.change
        times, lost, regained = self._shelf.index(ref).times_us, [], False
        with PackWriter(self._shelf) as writer:
            for rows in in_chunks(np.arange(ref.records), chunk_blocks(self._shelf.block_size)):
                delta, was_coupled = self._survivors(ref, rows, scrubbed)
                needy = lacking(self._layer, delta.records, role)
                self._fetch_ends(delta, needy, role, position - 1, position)
                if (where := needy & was_coupled & delta.has(OLD) & delta.has(NEW)).any():
                    delta.set(
                        COUPLED, where, self._layer.couple(delta.get(OLD, where), delta.get(NEW, where))
                    )
                    drop(delta.records, PAIR, where)
                still = lacking(self._layer, delta.records, role)
                regained |= bool((needy & ~still).any())
                lost.append(Extents.of(delta.records["lba"][still]))
                writer.add(delta, None if times is None else times[rows])
        return Rebuilt(writer.packs, scrubbed.change, Extents.union(lost), regained)

    def compare(self, first: int, end: int, before: int | None, after: int) -> Rebuilt:
        """For blocks whose records are lost: the delta between two positions or, with no ``before``, a full copy.

        A block that cannot be told at both ends is taken to be unchanged. Only a digest can show that it was.
        """
        role: Role = "full" if before is None else "delta"
        change, lost = EMPTY, []
        with PackWriter(self._shelf) as writer:
            for lbas in self._versions.mentioned(first, end):
                new, known = self._versions.sums(after, lbas)
                old, also = (
                    (np.zeros_like(new), known) if before is None else self._versions.sums(before, lbas)
                )
                differs = known & also & (old != new)
                lbas, old, new = lbas[differs], old[differs], new[differs]
                change = advance(change, lbas, old, new)
                records = make_records(lbas, *((new, new, SAME) if before is None else (old, new, NOTHING)))
                delta = Delta(records, self._shelf.block_size)
                self._fetch_ends(delta, np.ones(len(lbas), bool), role, before or 0, after)
                lost.append(Extents.of(lbas[lacking(self._layer, records, role)]))
                writer.add(choose_forms(self._layer, delta) if role == "delta" else delta)
        return Rebuilt(writer.packs, change, Extents.union(lost), True)

    def _survivors(self, ref: PackRef, rows: Ints, scrubbed: Scrubbed) -> tuple[Delta, Mask]:
        """These records with the parts that are sound, and which of them were stored coupled."""
        records = self._shelf.index(ref).records[rows]
        delta, was_coupled = Delta(records, self._shelf.block_size), has(records, COUPLED)
        drop(records, RANDOM)
        if scrubbed.struck is not None:
            records["form"] &= ~scrubbed.struck[rows]
        for part in PARTS:
            if len(to := np.flatnonzero(has(records, part))):
                # Only its frame vouches for a coupled block. The others have checksums of their own.
                self._shelf.read_part(ref, part, rows[to], delta.part(part), to, strict=part == COUPLED)
                if part != COUPLED:
                    wrong = kernels.checksums(delta.part(part)[to]) != records[_COLUMN[part]][to]
                    drop(records, part, to[wrong])
        return delta, was_coupled

    def _fetch_ends(self, delta: Delta, needy: Mask, role: Role, before: int, after: int) -> None:
        keeps = self._layer.keeps if role == "delta" else NEW
        for part, position in ((OLD, before), (NEW, after)):
            rows = np.flatnonzero(needy & ~delta.has(part))
            if keeps not in (part, COUPLED) or not len(rows):
                continue
            records = delta.records[rows]
            found = self._versions.recover(position, distinct(records["lba"]))
            which = np.searchsorted(found.lbas, records["lba"])  # A log may name a block many times.
            ok = found.ok[which] & (found.sums[which] == records[_COLUMN[part]])
            kernels.copy_rows(delta.part(part), rows[ok], found.blocks, which[ok])
            delta.records["form"][rows[ok]] |= part
