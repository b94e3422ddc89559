"""The report on one design."""

import math
from collections.abc import Sequence

from blockprot.models.equipment import Device
from blockprot.models.evaluation import Evaluation, Outcome, Recovery
from blockprot.models.hierarchy import Rule
from blockprot.models.load import Demand, Load
from blockprot.models.published import KEETON_MERCHANT
from blockprot.models.routes import Range
from blockprot.report.amounts import format_money, format_money_short, format_percent, format_rate
from blockprot.report.charts import Axis, Chart, Series, Span, bar_chart, span_chart, stacked_bar_chart
from blockprot.report.page import Block, Cell, Page, Section, Table, Tile
from blockprot.units import format_duration, format_size

CREDIT = f"The model is that of {KEETON_MERCHANT}."
OUTCOME_HEADINGS = ("Recover from", "Recovery time", "Data loss", "Penalty", "With outlay")


def evaluation_json(result: Evaluation) -> dict[str, object]:
    return {
        "name": result.design.name,
        "recovery_rule": result.design.rule.value,
        "outlay": result.outlay,
        "failures": {name: _outcome_json(outcome) for name, outcome in result.outcomes.items()},
        "utilisation": result.busiest.utilisation,
        "devices": [
            {
                "name": load.equipment.name,
                **_use_json(load),
                "levels": {d.level: _use_json(load, d) for d in load.demands},
            }
            for load in result.loads
        ],
        "levels": [
            {"name": level.name, "technique": level.technique.label, **_range_json(result.ranges[level.name])}
            for level in result.design.levels
        ],
        "outlays": result.outlays,
        "notes": result.notes,
    }


def evaluation_page(result: Evaluation) -> Page:
    sections = [_failures(result), _levels(result), _utilisation(result), _outlay(result)]
    return Page(
        f"Design: {result.design.name}",
        _answer(result),
        _tiles(result),
        [section for section in sections if section.blocks],
        result.notes,
        CREDIT,
    )


def outcome_cells(outcome: Outcome, best: bool = False) -> list[object]:
    """One cell for each of ``OUTCOME_HEADINGS``."""
    if not (recovery := outcome.recovery):
        return [Cell("unrecoverable", "bad"), "", "", "", ""]
    route = recovery.route
    return [
        route.level.name if route.method == "copy" else f"{route.level.name} ({route.method})",
        format_duration(recovery.time),
        format_duration(recovery.data_loss),
        format_money(outcome.penalty or 0),
        Cell(format_money(outcome.total or 0), "good" if best else ""),
    ]


def total_chart(
    title: str, labels: Sequence[str], cases: Sequence[tuple[Evaluation, Outcome]]
) -> list[Chart]:
    """Outlay and penalties for each case that can be recovered. There is no chart if none can."""
    parts = {}
    for label, (result, outcome) in zip(labels, cases, strict=True):
        if recovery := outcome.recovery:
            rates = result.design.penalty_rates
            parts[label] = (
                result.outlay,
                rates.penalty(recovery.time, 0),
                rates.penalty(0, recovery.data_loss),
            )
    names = ("outlay for a year", "outage penalty", "loss penalty")
    series = [Series(name, [part[index] for part in parts.values()]) for index, name in enumerate(names)]
    return [stacked_bar_chart(title, list(parts), series, format_money_short)] if parts else []


def _outcome_json(outcome: Outcome) -> dict[str, object]:
    recovery = outcome.recovery
    return {
        "scope": outcome.failure.scope.value,
        "target_age_s": outcome.failure.target_age,
        "recoverable": recovery is not None,
        "source": recovery and recovery.route.level.name,
        "method": recovery and recovery.route.method,
        "recovery_time_s": recovery and recovery.time,
        "data_loss_s": recovery and recovery.data_loss,
        "penalty": outcome.penalty,
        "total": outcome.total,
        "lost_levels": outcome.lost,
    }


def _use_json(load: Load, demand: Demand | None = None) -> dict[str, float]:
    return {
        "bandwidth": (demand or load).bandwidth,
        "capacity": (demand or load).capacity,
        "bandwidth_utilisation": load.bandwidth_share(demand),
        "capacity_utilisation": load.capacity_share(demand),
    }


def _range_json(held: Range) -> dict[str, float]:
    return {"lag_s": held.lag, "spacing_s": held.spacing, "newest_s": held.newest, "oldest_s": held.oldest}


def _recoveries(result: Evaluation) -> dict[str, Recovery]:
    return {name: outcome.recovery for name, outcome in result.outcomes.items() if outcome.recovery}


def _answer(result: Evaluation) -> str:
    sentences = [f"The design {result.design.name!r} costs {format_money_short(result.outlay)} a year."]
    recoveries = _recoveries(result)
    if hopeless := [name for name in result.outcomes if name not in recoveries]:
        sentences.append(f"It cannot recover from: {', '.join(hopeless)}.")
    if recoveries:
        penalties = {name: result.outcomes[name].penalty or 0 for name in recoveries}
        name = max(recoveries, key=lambda n: (penalties[n], recoveries[n].data_loss + recoveries[n].time))
        loss = recoveries[name].data_loss
        sentences.append(
            f"Its worst {'other ' if hopeless else ''}failure ({name}) takes "
            f"{format_duration(recoveries[name].time)} to recover from and loses "
            f"{f'up to {format_duration(loss)} of' if loss else 'no'} updates"
            + (f", a penalty of {format_money_short(penalties[name])}." if penalties[name] else ".")
        )
    return " ".join(sentences)


def _tiles(result: Evaluation) -> list[Tile]:
    recoveries, busiest = _recoveries(result), result.busiest
    covered, failures = len(recoveries), len(result.outcomes)
    tiles = [
        Tile("Outlay", format_money_short(result.outlay), "a year"),
        Tile(
            "Recovers from", f"{covered} of {failures}", "failures", "good" if covered == failures else "bad"
        ),
    ]
    for label, amounts in (
        ("Longest recovery", {name: recovery.time for name, recovery in recoveries.items()}),
        ("Most data lost", {name: recovery.data_loss for name, recovery in recoveries.items()}),
    ):
        if amounts:
            worst = max(amounts, key=amounts.__getitem__)
            tiles.append(Tile(label, format_duration(amounts[worst]), worst))
    return [*tiles, Tile("Highest utilisation", format_percent(busiest.utilisation), busiest.equipment.name)]


def _failures(result: Evaluation) -> Section:
    outcomes, recoveries = result.outcomes, _recoveries(result)
    headings = ("Failure", *OUTCOME_HEADINGS)
    blocks: list[Block] = [
        Table(headings, [_failure_row(outcome) for outcome in outcomes.values()], "llrrrr")
    ]
    blocks += [_why_not(outcome) for outcome in outcomes.values() if not outcome.recovery]
    if result.design.rule is Rule.TWO_STAGE:
        blocks.append("Recovery times follow the two-stage rule: read everything, then write it.")
    blocks += total_chart(
        "Cost of a year with one failure", list(outcomes), [(result, o) for o in outcomes.values()]
    )
    if recoveries:
        slowest = max(recoveries, key=lambda name: recoveries[name].time)
        steps = recoveries[slowest].steps
        spans = [Span(s.what, s.start, s.end, "waiting" if s.waiting else "working") for s in steps]
        blocks.append(
            span_chart(f"The longest recovery: {slowest}", spans, Axis("after the failure", format_duration))
        )
    return Section("Failures", blocks)


def _failure_row(outcome: Outcome) -> list[object]:
    failure = outcome.failure
    back = f", back {format_duration(failure.target_age)}" if failure.target_age else ""
    return [failure.name + back, *outcome_cells(outcome)]


def _why_not(outcome: Outcome) -> str:
    failure = outcome.failure
    wanted = (
        f"a state from {format_duration(failure.target_age)} before"
        if failure.target_age
        else "a sound state"
    )
    lost = f" Lost with it: {', '.join(outcome.lost)}." if outcome.lost else ""
    return f"After {failure.name!r}, no surviving level is sure to give back {wanted}.{lost}"


def _levels(result: Evaluation) -> Section:
    rows, spans = [], []
    for level in result.design.levels:
        held = result.ranges[level.name]
        sure = held.oldest >= held.newest and held.oldest > 0
        ages = f"{format_duration(held.newest)} to {format_duration(held.oldest)}"
        ages = ages if sure else f"one copy, up to {format_duration(held.newest)}"
        spacing = format_duration(held.spacing) if held.spacing else "continuous"
        rows.append((level.name, level.technique.label, level.device.name, spacing, ages))
        spans.append(Span(level.name, held.newest, max(held.newest, held.oldest)))
    table = Table(("Level", "Technique", "Kept on", "Every", "Ages sure to be held"), rows, "lllr")
    chart = span_chart("What each level can recover", spans, Axis("age", format_duration, log=True))
    return Section("Levels", [table, *([chart] if len(rows) > 1 else [])] if rows else [])


def _utilisation(result: Evaluation) -> Section:
    rows = []
    for load in result.loads:
        shared = len(load.demands) > 1
        rows.append(
            [load.equipment.name, "all" if shared else load.demands[0].level, *_use_cells(load, None)]
        )
        rows += [["", demand.level, *_use_cells(load, demand)] for demand in load.demands if shared]
    table = Table(("Device", "Level", "Bandwidth", "Capacity"), rows, "llrr")
    series = [
        Series("bandwidth", [load.bandwidth_share() or None for load in result.loads]),
        Series("capacity", [load.capacity_share() or None for load in result.loads]),
    ]
    labels = [load.equipment.name for load in result.loads]
    return Section(
        "Utilisation", [table, bar_chart("Share of each device in use", labels, series, format_percent)]
    )


def _use_cells(load: Load, demand: Demand | None) -> tuple[str, str]:
    equipment, use = load.equipment, demand or load
    bandwidth = format_rate(use.bandwidth)
    if math.isfinite(equipment.bandwidth):
        bandwidth += f" ({format_percent(load.bandwidth_share(demand))})"
    capacity = format_size(use.capacity)
    if isinstance(equipment, Device) and math.isfinite(equipment.capacity):
        capacity += f" ({format_percent(load.capacity_share(demand))})"
    return bandwidth if use.bandwidth else "", capacity if use.capacity else ""


def _outlay(result: Evaluation) -> Section:
    paid = [part for part in result.outlays if part.dollars]
    levels = list(dict.fromkeys(part.level for part in paid))
    paid.sort(key=lambda part: levels.index(part.level))
    rows = [(part.level, part.equipment, format_money(part.dollars)) for part in paid]
    table = Table(
        ("Level", "Device, with its spares", "A year"),
        [*rows, ("total", "", format_money(result.outlay))],
        "llr",
    )
    series = [
        Series(
            name,
            [sum(p.dollars for p in paid if (p.level, p.equipment) == (level, name)) for level in levels],
        )
        for name in dict.fromkeys(part.equipment for part in paid)
    ]
    chart = stacked_bar_chart("Outlay a year, by level", levels, series, format_money_short)
    return Section("Outlay", [table, chart] if paid else [])
