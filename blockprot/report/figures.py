"""The report on published figures against computed ones."""

from collections.abc import Sequence

from blockprot.models.published import Figure, Paper
from blockprot.report.page import Cell, Page, Section, Table


def figures_page(papers: Sequence[Paper], only_differences: bool) -> Page:
    figures = [figure for paper in papers for figure in paper.figures if figure.published is not None]
    agreeing = sum(figure.agrees for figure in figures)
    answer = (
        f"Of {len(figures)} published figures, {agreeing} are reproduced and {len(figures) - agreeing} "
        "differ. Each is computed from the example files. A number is reproduced when it is within half "
        "a unit of its last published digit."
    )
    return Page("Published against computed", answer, (), [_section(p, only_differences) for p in papers])


def _section(paper: Paper, only_differences: bool) -> Section:
    shown = [figure for figure in paper.figures if figure.differs or not only_differences]
    reasons = list(dict.fromkeys(figure.reason for figure in shown if figure.reason))
    rows = [
        (f.id, f.what, _value(f.published), _value(f.computed), f.unit, _status(f, reasons)) for f in shown
    ]
    table = Table(("Figure", "What", "Published", "Computed", "Unit", ""), rows, "llrr")
    return Section(paper.citation, [table, *(f"[{i}] {reason}" for i, reason in enumerate(reasons, start=1))])


def _value(value: float | str | None) -> str:
    if isinstance(value, str) or value is None:
        return value or ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _status(figure: Figure, reasons: Sequence[str]) -> Cell:
    mark = f" [{reasons.index(figure.reason) + 1}]" if figure.reason else ""
    if figure.published is None:
        return Cell(f"nothing to compare{mark}")
    return Cell(f"agrees{mark}") if figure.agrees else Cell(f"differs{mark}", "warn")
