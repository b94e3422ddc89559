"""The part of history that redo needs for one point, and what its indexes alone say of that point."""

from collections.abc import Iterator, Sequence

from blockprot.errors import DamageError
from blockprot.history.digest import EMPTY, advance
from blockprot.history.extents import END, in_chunks
from blockprot.history.manifest import PACK_RECORDS, Manifest
from blockprot.history.prune_plan import can_redo, is_full
from blockprot.history.shelf import Shelf
from blockprot.kernels import Lbas, Sums
from blockprot.layers import Layer
from blockprot.recovery.index import RecordIndex
from blockprot.recovery.plan import plan
from blockprot.recovery.stretch import Stretch
from blockprot.recovery.timeline import position_of, steps_of


def lineage_of(layer: Layer, manifests: Sequence[Manifest], point: int) -> list[Manifest]:
    """From the last full backup to the point, oldest first. Empty if the point cannot be redone."""
    by_id = {manifest.id: manifest for manifest in manifests}
    found = [by_id[point]]
    while not is_full(found[-1]):
        if not can_redo(layer) or (parent := found[-1].parent) is None or parent not in by_id:
            return []
        found.append(by_id[parent])
    return found[::-1]


def checksums_of(shelf: Shelf, lineage: Sequence[Manifest]) -> Iterator[tuple[Lbas, Sums]]:
    """Of the last point's blocks that are not zeros, reading none of them.

    Raises ``DamageError`` unless each has a route, and together they have the point's digest.
    """
    base, point = lineage[0], lineage[-1]
    steps = [step for step in steps_of(lineage, shelf) if step.position >= position_of(base.id)]
    stretch = Stretch([RecordIndex(steps)], None, position_of(point.id))
    first, digest, reachable = 0, EMPTY, True
    while first < END:
        found, first, _ = stretch.scan(first, END)
        for lbas in in_chunks(found, PACK_RECORDS):
            routes = plan(*stretch.rows(lbas))
            reachable &= bool(routes.possible.all())
            digest = advance(digest, lbas, None, routes.wanted)
            if (used := routes.wanted != 0).any():
                yield lbas[used], routes.wanted[used]
    if not reachable or digest != point.digest:
        raise DamageError(f"Point {point.id} cannot be redone from point {base.id}.")
