"""Plain text for a terminal or a pipe."""

from collections.abc import Iterable, Sequence
from itertools import repeat


def printable(text: object) -> str:
    """Text from a user's file, with control characters spelt out so that they cannot drive the terminal."""
    plain = str(text)
    return plain if plain.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in plain)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], align: str = "") -> str:
    """Aligned columns, never cut or wrapped. ``align`` has an ``l`` (the default) or an ``r`` for each."""
    sides = align.ljust(len(headings), "l")
    columns = map(_padded, zip(headings, *rows, strict=True), sides)
    return "\n".join(filter(None, ("  ".join(row).rstrip() for row in zip(*columns, strict=True))))


def _padded(cells: Sequence[object], side: str) -> list[str]:
    column = list(map(str, cells))
    text, pad = "".join(column), str.rjust if side == "r" else str.ljust
    if text.isascii() and text.isprintable():
        return list(map(pad, column, repeat(max(map(len, column)))))
    from rich.cells import cell_len

    column = list(map(printable, column))
    width = max(map(cell_len, column))
    return [pad(cell, width + len(cell) - cell_len(cell)) for cell in column]


def facts(pairs: Iterable[tuple[str, object]]) -> str:
    """A label and its value on each line."""
    return table(("", ""), pairs)
