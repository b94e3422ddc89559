"""Plain text for a terminal or a pipe."""

from collections.abc import Iterable, Sequence

from rich.cells import cell_len


def printable(text: object) -> str:
    """Text from a user's file, with control characters spelt out so that they cannot drive the terminal."""
    plain = str(text)
    return plain if plain.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in plain)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], align: str = "") -> str:
    """Aligned columns, never cut or wrapped. ``align`` has an ``l`` (the default) or an ``r`` for each."""
    cells = [[printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    sides = align.ljust(len(widths), "l")

    def pad(cell: str, width: int, side: str) -> str:
        gap = " " * (width - _width(cell))
        return gap + cell if side == "r" else cell + gap

    return "\n".join("  ".join(map(pad, row, widths, sides)).rstrip() for row in cells if any(row))


def _width(cell: str) -> int:
    return len(cell) if cell.isascii() else cell_len(cell)


def facts(pairs: Iterable[tuple[str, object]]) -> str:
    """A label and its value on each line."""
    return table(("", ""), pairs)
