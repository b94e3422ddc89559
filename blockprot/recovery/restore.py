"""Writing a past disk out to a file or a device."""

import os
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from blockprot.errors import BusyError, DamageError, InputError
from blockprot.history.extents import Extents
from blockprot.progress import Progress, silent
from blockprot.recovery.engine import Recovered
from blockprot.recovery.verify import persist, unrecoverable, walk
from blockprot.recovery.view import View
from blockprot.storage.blocks import BulkWriter
from blockprot.storage.disk import Disk, File
from blockprot.units import format_size


@dataclass(frozen=True)
class Restored:
    point: int
    via: str
    unrecoverable: list[tuple[int, int]]
    """(first block, count) for each range that was lost."""
    size: int
    digest: str
    instant: float | None = None


class UnrecoverableError(DamageError):
    """Some blocks of a point cannot be had. ``result`` lists them all."""

    def __init__(self, message: str, result: Restored) -> None:
        super().__init__(message)
        self.result = result


def outcome(view: View, lost: Extents) -> Restored:
    return Restored(view.point.id, view.recoverer.via, list(lost), view.size, view.digest, view.instant)


def refusal(view: View, lost: Extents, advice: str = "") -> UnrecoverableError:
    verb, route = {
        "auto": ("recovered", "in any surviving image, backup or delta"),
        "undo": ("undone", "within reach of the live image"),
        "redo": ("redone", "within reach of a full backup"),
    }[view.recoverer.asked]
    message = f"{view.name.capitalize()} cannot be {verb}: {lost.describe()} are not {route}. {advice}"
    return UnrecoverableError(message.strip().replace(") are", ") is", lost.blocks == 1), outcome(view, lost))


def restore(
    view: View,
    target: Path,
    disk: Disk,
    *,
    salvage: bool = False,
    force: bool = False,
    progress: Progress = silent,
) -> Restored:
    """Raises ``UnrecoverableError`` and leaves the target as it was, unless told to ``salvage``."""
    if os.path.lexists(target) or disk.exists(target):
        if target.is_dir():
            raise InputError(f"{target} is a directory; name a file to restore to.")
        if not force:
            raise InputError(f"{target} already exists; add --force to overwrite it.")
    elif not disk.exists(target.parent):
        raise InputError(f"{target} cannot be written: there is no directory {target.parent}.")

    def accept(lost: Extents) -> None:
        if lost and not salvage:
            other = "" if view.recoverer.asked == "auto" else "--via auto tries every route, and "
            raise refusal(
                view, lost, f"Nothing was written; {other}--salvage writes the blocks that survive."
            )

    target = target.resolve()
    if disk.exists(target):
        with closing(disk.open(target, "write")) as existing:
            if existing.is_device:
                if existing.size() < view.size:
                    sizes = f"{format_size(existing.size())}, and {view.name} needs {format_size(view.size)}"
                    raise InputError(f"{target} holds {sizes}.")
                # A device cannot be swapped in once it is proved, so the proof comes first.
                accept(unrecoverable(view, progress))
                lost = persist(view, lambda: _fill(view, existing, progress))
                if lost and not salvage:
                    raise refusal(view, lost, f"{target} is partly overwritten.")
                return outcome(view, lost)

    draft = target.with_name(f".{target.name[:200]}.partial")
    with ExitStack() as stack:
        file = _start_draft(disk, draft, stack)
        lost = persist(view, lambda: _fill(view, file, progress))
        accept(lost)
        if force or not disk.link(draft, target):
            disk.rename(draft, target)
    disk.sync_directory(target.parent)
    return outcome(view, lost)


def _start_draft(disk: Disk, draft: Path, stack: ExitStack) -> File:
    """Takes over the draft of an interrupted restore, but not that of a running one."""
    with suppress(FileExistsError):
        disk.open(draft, "create").close()
    try:
        stack.callback(disk.lock(draft))
    except BlockingIOError:
        raise BusyError(f"Another restore is writing {draft}.") from None
    disk.remove(draft)  # A crash may have left it as a second name for a finished restore.
    file = stack.enter_context(closing(disk.open(draft, "create")))
    stack.callback(disk.lock(draft))
    stack.callback(disk.remove, draft)
    return file


def _fill(view: View, file: File, progress: Progress) -> Extents:
    if file.is_device:
        file.zero(0, view.size)
    else:
        file.truncate(0)
        file.truncate(view.size)
    writer = BulkWriter(file, view.size)

    def take(found: Recovered) -> None:
        writer.write(found.lbas, found.blocks, found.ok & (found.sums != 0))

    try:
        return walk(view, take, "Restoring", progress)
    finally:
        file.sync()
