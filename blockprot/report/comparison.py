"""The report on several designs, side by side."""

from collections.abc import Iterable, Mapping, Sequence

from blockprot.models.evaluation import Evaluation, Outcome
from blockprot.report.amounts import format_money, format_money_short, format_percent
from blockprot.report.charts import Series, stacked_bar_chart
from blockprot.report.evaluation import CREDIT, OUTCOME_HEADINGS, outcome_cells, total_chart
from blockprot.report.page import Cell, Page, Section, Table, Tile


def comparison_page(results: Sequence[Evaluation]) -> Page:
    by_name = dict(zip(distinct(result.design.name for result in results), results, strict=True))
    failures = dict.fromkeys(name for result in results for name in result.outcomes)
    totals = {failure: _totals(by_name, failure) for failure in failures}
    winners = {failure: min(costs, key=costs.__getitem__) for failure, costs in totals.items() if costs}
    tiles = [
        Tile(f"Cheapest for {failure}", name, f"{format_money_short(totals[failure][name])} with the penalty")
        for failure, name in winners.items()
    ]
    notes = [f"{name}: {note}" for name, result in by_name.items() for note in result.notes]
    if len({result.design.rule for result in results}) > 1:
        notes.append(
            "These designs use different recovery-time rules; give --rule to compare like with like."
        )
    sections = [
        _overview(by_name),
        *(_failure(by_name, failure, winners.get(failure)) for failure in failures),
    ]
    return Page(f"{len(results)} designs compared", _answer(by_name, winners), tiles, sections, notes, CREDIT)


def distinct(names: Iterable[str]) -> list[str]:
    """Numbers any name that is repeated, as it is when a file and an edited copy are compared."""
    listed = list(names)
    return [f"{name} ({i})" if listed.count(name) > 1 else name for i, name in enumerate(listed, start=1)]


def _outcomes(by_name: Mapping[str, Evaluation], failure: str) -> dict[str, Outcome]:
    return {name: result.outcomes[failure] for name, result in by_name.items() if failure in result.outcomes}


def _totals(by_name: Mapping[str, Evaluation], failure: str) -> dict[str, float]:
    return {name: o.total for name, o in _outcomes(by_name, failure).items() if o.total is not None}


def _answer(by_name: Mapping[str, Evaluation], winners: Mapping[str, str]) -> str:
    wins = [
        f"{name!r} for {' and '.join(failure for failure in winners if winners[failure] == name)}"
        for name in dict.fromkeys(winners.values())
    ]
    if not wins:
        return "None of these designs recovers from any of the failures."
    answer = f"Counting a year's outlay and one failure's penalty, the cheapest is {', and '.join(wins)}."
    for name in dict.fromkeys(winners.values()):
        if gaps := [failure for failure, outcome in by_name[name].outcomes.items() if not outcome.recovery]:
            answer += f" But {name!r} cannot recover from: {', '.join(gaps)}."
    return answer


def _overview(by_name: Mapping[str, Evaluation]) -> Section:
    rows = []
    for name, result in by_name.items():
        covered = sum(outcome.recovery is not None for outcome in result.outcomes.values())
        cover = Cell(f"{covered} of {len(result.outcomes)}", "" if covered == len(result.outcomes) else "bad")
        busiest = f"{result.busiest.equipment.name}, {format_percent(result.busiest.utilisation)}"
        rows.append((name, format_money(result.outlay), cover, busiest))
    series = [
        Series(
            level, [sum(p.dollars for p in result.outlays if p.level == level) for result in by_name.values()]
        )
        for level in dict.fromkeys(part.level for result in by_name.values() for part in result.outlays)
    ]
    table = Table(("Design", "Outlay a year", "Failures covered", "Busiest device"), rows, "lrr")
    chart = stacked_bar_chart("Outlay a year, by level", list(by_name), series, format_money_short)
    return Section("Designs", [table, chart])


def _failure(by_name: Mapping[str, Evaluation], failure: str, winner: str | None) -> Section:
    outcomes = _outcomes(by_name, failure)
    rows = [[name, *outcome_cells(outcome, name == winner)] for name, outcome in outcomes.items()]
    table = Table(("Design", *OUTCOME_HEADINGS), rows, "llrrrr")
    cases = [(by_name[name], outcome) for name, outcome in outcomes.items()]
    return Section(
        f"Failure: {failure}",
        [table, *total_chart("Cost of a year with this failure", list(outcomes), cases)],
    )
