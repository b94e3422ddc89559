"""A report as plain records, and its two renderings: text, and one self-contained HTML page.

Every string in a report is text and never markup, so names from users' files need no care.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

from blockprot.report.charts import Chart
from blockprot.report.terminal import printable, table

Tone = Literal["", "good", "warn", "bad"]

_TEXT_WIDTH = 100


@dataclass(frozen=True)
class Tile:
    """A headline figure, shown on the page under the answer."""

    label: str
    value: str
    detail: str = ""
    tone: Tone = ""


@dataclass(frozen=True)
class Cell:
    """A table cell that is coloured on the page."""

    text: str
    tone: Tone = ""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Table:
    """``align`` has an ``l`` (the default) or an ``r`` for each column."""

    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    align: str = ""


Block = str | Table | Chart


@dataclass(frozen=True)
class Section:
    """Paragraphs, tables and charts. Neighbouring charts stand side by side where there is room."""

    heading: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    title: str
    answer: str
    """What the reader came to learn, in a sentence or two."""
    tiles: Sequence[Tile] = ()
    sections: Sequence[Section] = ()
    notes: Sequence[str] = ()
    """Cautions that qualify the answer."""
    credit: str = ""


def render_html(page: Page) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("blockprot.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
    )
    return environment.get_template("page.html").render(page=page, runs=_runs) + "\n"


def render_text(page: Page) -> str:
    """The answer, paragraphs, tables and notes. Tiles and charts only repeat those, and are left out."""
    parts = [_paragraph(page.answer), *map(section_text, page.sections)]
    parts.append("\n".join(_paragraph(f"Note: {note}") for note in page.notes))
    return "\n\n".join(filter(None, parts))


def section_text(section: Section) -> str:
    blocks = [
        _paragraph(block) if isinstance(block, str) else table(block.headings, block.rows, block.align)
        for block in section.blocks
        if not isinstance(block, Chart)
    ]
    return f"{printable(section.heading)}\n" + textwrap.indent("\n\n".join(blocks), "  ") if blocks else ""


def _paragraph(text: str) -> str:
    return textwrap.fill(printable(text), _TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)


def _runs(blocks: Sequence[Block]) -> list[tuple[str, list[Block]]]:
    return [(kind.__name__, list(run)) for kind, run in groupby(blocks, type)]
