"""What would change one application's design: its number of links or drives, and the penalty rates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from string import ascii_letters

from blockprot.design.single.problem import SingleProblem
from blockprot.design.single.solve import Cell, Curve, cost_curve, penalty_map
from blockprot.models.quantities import HOUR
from blockprot.report.amounts import format_money, format_money_short
from blockprot.report.charts import Axis, Line, grid_chart, line_chart
from blockprot.report.design_words import short_name
from blockprot.report.page import Block, Section, Table

_STEPS_A_DECADE = 4
_RATES = [10 ** (step / _STEPS_A_DECADE) for step in range(_STEPS_A_DECADE, 8 * _STEPS_A_DECADE + 1)]
"""Dollars an hour, from $10 to $100M."""

_CURVE_ROWS = 32


@dataclass(frozen=True)
class WhatIf:
    curve: Curve
    map: Sequence[Sequence[Cell]]


def explore(problem: SingleProblem) -> WhatIf:
    rates = [rate / HOUR for rate in _RATES]
    return WhatIf(cost_curve(problem), penalty_map(problem, rates, rates))


def what_if_section(what_if: WhatIf, as_tables: bool) -> Section:
    curve = what_if.curve
    names = [[short_name(cell.technique, cell.settings) for cell in row] for row in what_if.map]
    lines = [Line("total", curve.counts, curve.total), Line("outlay", curve.counts, curve.outlay)]
    across = Axis(f"{curve.hardware} {curve.unit}s", ticks=curve.counts[:: -(-len(curve.counts) // 8)])
    loss, outage = (
        Axis(f"An hour of {what}", format_money_short, log=True) for what in ("lost updates", "outage")
    )
    charts = [
        line_chart(
            f"Cost against the number of {curve.unit}s", lines, across, Axis("A year", format_money_short)
        ),
        grid_chart("The best design at other penalty rates", names, _RATES, _RATES, loss, outage),
    ]
    return Section("What would change the answer", [*charts, *(_tables(curve, names) if as_tables else ())])


def _tables(curve: Curve, names: Sequence[Sequence[str]]) -> Iterator[Block]:
    costs = zip(curve.counts, map(format_money, curve.outlay), map(format_money, curve.total), strict=True)
    rows = list(costs)[:: -(-len(curve.counts) // _CURVE_ROWS)]
    yield Table((f"{curve.hardware} {curve.unit}s", "Outlay", "Total"), rows, "rrr")
    found = dict.fromkeys(name for row in names for name in row)
    letters = {name: ascii_letters[index % len(ascii_letters)] for index, name in enumerate(found)}
    decades = range(0, len(_RATES), _STEPS_A_DECADE)
    yield "The best design by the cost of an hour of outage (rows) and of lost updates (columns):"
    yield Table(
        ("", *(format_money_short(_RATES[column]) for column in decades)),
        [
            (
                format_money_short(_RATES[row]),
                *(
                    " ".join(map(letters.__getitem__, names[row][at : at + _STEPS_A_DECADE]))
                    for at in decades
                ),
            )
            for row in reversed(range(0, len(_RATES), 2))
        ],
        "r",
    )
    yield Table(("", ""), [(letter, name) for name, letter in letters.items()])
