"""Plain text for a terminal or a pipe."""

from collections.abc import Iterable, Sequence

from rich.cells import cell_len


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
    if not "".join(column).isprintable():
        column = list(map(printable, column))
    pad = str.rjust if side == "r" else str.ljust
    lengths = list(map(len if "".join(column).isascii() else cell_len, column))
    width = max(lengths)
    return [pad(cell, width + len(cell) - length) for cell, length in zip(column, lengths, strict=True)]


def facts(pairs: Iterable[tuple[str, object]]) -> str:
    """A label and its value on each line."""
    return table(("", ""), pairs)
