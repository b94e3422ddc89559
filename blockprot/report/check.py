"""The result of a check or a repair, as text."""

import numpy as np

from blockprot.history.extents import Extents
from blockprot.recovery.findings import Checked, Fault, Ranges
from blockprot.report.terminal import printable, table
from blockprot.units import format_count, format_size
from blockprot.volume.check import CHANGED_OUTSIDE

_ROUTES = {"auto": "any route", "undo": "undo", "redo": "redo"}


def check_text(checked: Checked) -> str:
    sections = [
        [f"Repaired: {line}" for line in checked.repaired],
        [f"Given up: {line}" for line in checked.given_up],
        [f"Damaged: {_describe(fault)}" for fault in checked.faults],
    ]
    paragraphs = ["\n".join(map(printable, lines)) for lines in sections if lines]
    rows = [(_points(loss.points), _ROUTES[loss.via], _blocks(loss.blocks)) for loss in checked.unrecoverable]
    if checked.live_unrecoverable:
        rows.insert(0, ("live disk", _ROUTES["auto"], _blocks(checked.live_unrecoverable)))
    if rows:
        paragraphs.append(table(("Points", "Not recoverable by", "Blocks"), rows))
    if checked.sound:
        read = f"{format_count(checked.points, 'point')}, {format_size(checked.bytes_read)} read"
        paragraphs.append(f"All is sound: {read}.")
    return "\n\n".join(paragraphs + [printable(line) for line in checked.advice])


def verdict(checked: Checked, location: str, *, repaired: bool) -> str | None:
    """Why the command fails, if it does."""
    if checked.sound:
        return f"{location} is sound again, but not all of it could be saved." if checked.given_up else None
    if repaired:
        return f"{location} is still damaged."
    command = f"blockprot check {location}"
    if any(fault.problem == CHANGED_OUTSIDE for fault in checked.faults):
        return (
            f"Keep the change with '{command} --keep-changes', or take it back with '{command} --take-back'."
        )
    return f"{location} is damaged; '{command} --repair' rebuilds what it can."


def _describe(fault: Fault) -> str:
    places = [] if fault.point is None else [f"point {fault.point}"]
    places += [_blocks(fault.blocks)] if fault.blocks else []
    return f"{fault.file} {fault.problem}{': ' * bool(places)}{', '.join(places)}."


def _blocks(ranges: Ranges) -> str:
    return Extents((first, first + count) for first, count in ranges).describe()


def _points(points: list[int]) -> str:
    spans = list(Extents.of(np.array(points)))
    if len(spans) > 4:
        return f"{points[0]}-{points[-1]}"  # The numbers in between were pruned.
    return ", ".join(f"{first}-{first + count - 1}" if count > 1 else str(first) for first, count in spans)
