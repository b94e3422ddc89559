"""The result of a check or a repair, as text."""

import numpy as np

from blockprot.history.extents import Extents
from blockprot.recovery.findings import Checked, Fault, Ranges
from blockprot.report.terminal import printable, table
from blockprot.units import format_count, format_size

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
