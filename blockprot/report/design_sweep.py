"""The report on a sweep: how the best design and its cost move with one input."""

from collections.abc import Callable, Sequence

from blockprot.design.plan import Plan
from blockprot.design.sweep import Point, Sweep
from blockprot.report import design_words as words
from blockprot.report.amounts import format_money, format_money_short
from blockprot.report.charts import Axis, Chart, Format, Line, line_chart
from blockprot.report.page import Cell, Page, Section, Table
from blockprot.units import format_duration

_LABELS = {
    "object-rate": "Object failures a year",
    "array-rate": "Array failures a year",
    "site-rate": "Site failures a year",
    "bandwidth": "Bandwidth factor",
    "capacity": "Capacity factor",
    "applications": "Applications",
    "time": "Run time",
    "evaluations": "Evaluations",
}


def sweep_page(sweep: Sweep) -> Page:
    label = _LABELS[sweep.parameter]
    show: Format = format_duration if sweep.parameter == "time" else lambda value: f"{value:,g}"
    plans = [point.plan for point in sweep.points if point.plan]
    answer = "No value has a design that meets the limits."
    if plans:
        least, most = (format_money(pick(plan.total for plan in plans)) for pick in (min, max))
        answer = f"Over these values, the design costs from {least} to {most} a year."
    rows = [(show(point.value), point.solver, *_cells(point)) for point in sweep.points]
    table = Table((label, "Solver", "Total", "Outlay", "Above the floor", "Design"), rows, "llrrr")
    across = Axis(label, show)
    charts = [
        _chart("Cost above the floor", sweep.points, across, lambda plan: plan.above_floor),
        _chart("Outlay", sweep.points, across, lambda plan: plan.outlay),
    ]
    notes = [
        f"At {show(point.value)} ({point.solver}): {point.blocked}" for point in sweep.points if point.blocked
    ]
    return Page(
        f"Sweep over {label.lower()}",
        answer,
        (),
        [Section("Results", [table, *(charts if plans else [])])],
        notes,
    )


def _cells(point: Point) -> Sequence[object]:
    plan = point.plan
    if plan is None:
        return "", "", "", Cell("none", "bad")
    if plan.applications[0].primary_array is None:
        design = words.short_name(plan.applications[0].technique, plan.applications[0].settings)
    else:
        design = ", ".join(f"{count} {name}" for name, count in sorted(point.techniques.items()))
    return *map(format_money, (plan.total, plan.outlay, plan.above_floor)), design


def _chart(title: str, points: Sequence[Point], across: Axis, amount: Callable[[Plan], float]) -> Chart:
    by_solver: dict[str, list[tuple[float, float]]] = {}
    for point in sorted(points, key=lambda point: point.value):
        if point.plan:
            by_solver.setdefault(point.solver, []).append((point.value, amount(point.plan)))
    lines = [Line(name, [x for x, _ in pairs], [y for _, y in pairs]) for name, pairs in by_solver.items()]
    return line_chart(title, lines, across, Axis("A year", format_money_short))
