"""A split mirror: a raw file that holds one point in full, and is brought to another from the write sets."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec import Struct

from blockprot import kernels
from blockprot.errors import BusyError, DamageError, InputError
from blockprot.history.digest import EMPTY, advance
from blockprot.history.extents import Extents
from blockprot.history.manifest import Point
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Lbas, Sums
from blockprot.progress import Progress, silent
from blockprot.recovery.repository import Past
from blockprot.recovery.restore import refusal
from blockprot.recovery.view import View
from blockprot.storage.blocks import allocated_blocks, read_blocks, write_blocks
from blockprot.storage.disk import File, save
from blockprot.storage.document import decode_document, encode_document

_KIND = "split"


class _Label(Struct, frozen=True):
    """Lies beside the copy. It names no point while the copy is being changed."""

    repository: str
    point: int | None = None
    modified: int = 0


@dataclass(frozen=True)
class Split:
    point: int
    base: int | None
    """The point that the copy was resynchronised from, or None if every block was compared."""
    blocks: int
    """How many were written."""
    digest: str


def split(
    past: Past, point: Point, target: Path, *, force: bool = False, progress: Progress = silent
) -> Split:
    """Leaves the file holding the point, proved against its digest."""
    past.check_target(target)
    disk, ours = past.disk, past.catalogue.config.id
    label_file = target.with_name(f"{target.name}.{_KIND}")
    label = _read_label(past, label_file)
    taken = [path for path in (target, label_file) if os.path.lexists(path) or disk.exists(path)]
    if taken and not force and (label is None or label.repository != ours):
        raise InputError(
            f"{taken[0]} exists, and is not a split of this volume; add --force to overwrite it."
        )

    def write_label(label: _Label) -> None:
        save(disk, label_file.parent, {label_file.name: encode_document(_KIND, label)})

    with ExitStack() as stack:
        if not disk.exists(target):
            write_label(label := _Label(ours))
            disk.open(target, "create").close()
        file = stack.enter_context(closing(disk.open(target, "write")))
        if file.is_device:
            raise InputError(f"{target} is a device; a split is a file. To fill a device, use restore.")
        try:
            stack.callback(disk.lock(target))
        except BlockingIOError:
            raise BusyError(f"{target} is in use by another program.") from None
        untouched = label and (label.repository, label.modified) == (ours, file.modified())
        base = next((p for p in past.points() if label and untouched and p.id == label.point), None)
        write_label(_Label(ours))

        view = past.view(point)
        written, digest = _resync(view, file, base, past.written(base, point) if base else None, progress)
        if digest != view.digest and base:
            base, (more, digest) = None, _resync(view, file, None, None, progress)
            written += more
        if digest != view.digest:
            raise DamageError(f"{target} does not match the digest of {view.name}; run 'blockprot check'.")
        file.sync()
        write_label(_Label(ours, point.id, file.modified()))
    return Split(point.id, base.id if base else None, written, digest)


def _read_label(past: Past, path: Path) -> _Label | None:
    try:
        return decode_document(_KIND, past.disk.read(path), _Label, str(path))
    except (FileNotFoundError, DamageError):
        return None


def _resync(
    view: View, file: File, base: Point | None, blocks: Extents | None, progress: Progress
) -> tuple[int, str]:
    """Writes those of the blocks that differ. Returns how many, and the digest that the file then has."""
    size = max(view.size, file.size())
    file.truncate(size)
    if blocks is None:
        blocks = view.occupied(0, view.block_count) | Extents(
            allocated_blocks(file, view.block_size, 0, size)
        )
    digest, written = base.digest if base else EMPTY, 0
    for lbas, sums, wanted in _contents(view, blocks & Extents([(0, -(-size // view.block_size))]), progress):
        held = np.empty_like(wanted)
        read_blocks(file, size, lbas, held)
        digest = advance(digest, lbas, kernels.checksums(held) if base else None, sums)
        differs = kernels.count_changes(held, wanted) > 0
        write_blocks(file, size, lbas, wanted, differs & (sums != 0))
        for first, count in Extents.of(lbas[differs & (sums == 0)]):
            file.zero(first * view.block_size, count * view.block_size)
        written += int(differs.sum())
    file.truncate(view.size)
    return written, digest


def _contents(view: View, blocks: Extents, progress: Progress) -> Iterator[tuple[Lbas, Sums, Blocks]]:
    done = 0
    for lbas in blocks.chunks(chunk_blocks(view.block_size)):
        found = view.recover(lbas)
        if not found.ok.all():
            raise refusal(view, Extents.of(lbas[~found.ok]), "The copy holds no point until this succeeds.")
        yield lbas, found.sums, found.blocks
        done += len(lbas)
        progress("Resynchronising", done, blocks.blocks)
