"""A new clone, as text."""

from pathlib import Path

from blockprot.report.terminal import printable
from blockprot.units import format_size
from blockprot.volume.clone import Cloned


def cloned_text(made: Cloned, path: Path) -> str:
    name, after = printable(path), "" if made.instant is None else "an instant after "
    lines = [f"Created {name} from {after}point {made.source_point}: {format_size(made.point.size)}."]
    if made.copied_because:
        lines.append(f"It is a full, verified copy, because {made.copied_because}.")
    if made.filling:
        lines.append(
            f"It is ready to use. Its image fills as it is served, or with 'blockprot clone {name} --fill'."
        )
    return "\n".join(lines)
