"""Full backups."""

import numpy as np
from msgspec.structs import replace

from blockprot import kernels
from blockprot.history.catalogue import Catalogue
from blockprot.history.delta import holding
from blockprot.history.extents import Extents
from blockprot.history.manifest import Manifest, Packs
from blockprot.history.naming import resolve
from blockprot.history.pack_writer import PackWriter
from blockprot.kernels import Blocks, Lbas, Sums
from blockprot.progress import Progress
from blockprot.recovery.engine import Recovered
from blockprot.recovery.restore import refusal
from blockprot.recovery.verify import persist, walk
from blockprot.recovery.view import View


def add_to_full(writer: PackWriter, lbas: Lbas, sums: Sums, blocks: Blocks) -> None:
    """A full backup leaves out blocks of zeros."""
    used = sums != 0
    writer.add(holding(lbas[used], sums[used], kernels.select(blocks, used)))


def store_full(view: View, catalogue: Catalogue, progress: Progress) -> Manifest:
    """Stores a point in full, once its digest is proved. Only inside ``catalogue.maintenance``."""
    packs: Packs = ()

    def attempt() -> Extents:
        nonlocal packs
        with PackWriter(catalogue.shelf) as writer:

            def take(found: Recovered) -> None:
                add_to_full(writer, found.lbas, np.where(found.ok, found.sums, 0), found.blocks)

            lost = walk(view, take, "Backing up", progress)
        packs = writer.packs
        return lost

    if lost := persist(view, attempt):
        raise refusal(view, lost, "No full backup was stored; run 'blockprot check --repair'.")
    return catalogue.revise(replace(resolve(catalogue.manifests(), view.point), full=packs))
