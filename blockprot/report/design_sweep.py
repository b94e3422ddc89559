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
    sections = [_costs(sweep.points, Axis(label, show)), _designs(sweep.points, Axis(label, show))]
    notes = [f"At {show(one.value)} ({one.solver}): {one.blocked}" for one in sweep.points if one.blocked]
    return Page(f"Sweep over {label.lower()}", answer, (), sections if plans else [], notes)


def _costs(points: Sequence[Point], across: Axis) -> Section:
    rows = [
        (
            across.format(point.value),
            point.solver,
            *map(format_money, (plan.total, plan.lower_bound, plan.outlay, plan.above_floor)),
        )
        for point in points
        if (plan := point.plan)
    ]
    table = Table(
        (across.label, "Solver", "Total", "Lower bound", "Outlay", "Above the floor"), rows, "llrrrr"
    )
    above_floor = _chart("Cost above the floor", points, across, lambda plan: plan.above_floor)
    return Section("Cost", [table, above_floor, _chart("Outlay", points, across, lambda plan: plan.outlay)])


def _designs(points: Sequence[Point], across: Axis) -> Section:
    rows = [(across.format(point.value), point.solver, _design(point)) for point in points]
    return Section("Designs", [Table((across.label, "Solver", "Design"), rows)])


def _design(point: Point) -> Cell:
    if point.plan is None:
        return Cell("none", "bad")
    first = point.plan.applications[0]
    if first.primary_array is None:
        return Cell(words.short_name(first.technique, first.settings))
    return Cell(", ".join(f"{count} {name}" for name, count in sorted(point.techniques.items())))


def _chart(title: str, points: Sequence[Point], across: Axis, amount: Callable[[Plan], float]) -> Chart:
    by_solver: dict[str, list[tuple[float, float]]] = {}
    for point in sorted(points, key=lambda point: point.value):
        if point.plan:
            by_solver.setdefault(point.solver, []).append((point.value, amount(point.plan)))
    lines = [Line(name, [x for x, _ in pairs], [y for _, y in pairs]) for name, pairs in by_solver.items()]
    return line_chart(title, lines, across, Axis("A year", format_money_short))
