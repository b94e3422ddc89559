"""What each of blockprot's modes would lose and take on a measured workload, as part of another report."""

from blockprot.models.evaluation import Evaluation, Recovery
from blockprot.models.modes import POINTS, ModeComparison
from blockprot.report.amounts import format_rate
from blockprot.report.charts import Series, bar_chart
from blockprot.report.evaluation import evaluation_json
from blockprot.report.page import Cell, Section, Table
from blockprot.units import format_duration, format_size


def modes_json(comparison: ModeComparison) -> dict[str, object]:
    return {mode: evaluation_json(result) for mode, result in comparison.evaluations.items()}


def modes_section(comparison: ModeComparison) -> Section:
    """A section for any page."""
    results = comparison.evaluations
    failures = list(next(iter(results.values())).outcomes)
    recoveries = {mode: [result.outcomes[f].recovery for f in failures] for mode, result in results.items()}
    rows = [[failure, *map(_cell, row)] for failure, *row in zip(failures, *recoveries.values(), strict=True)]
    space = f"space for {format_duration(comparison.setup.keep_for)} of points"
    rows.append([space, *(format_size(_space_for_points(result)) for result in results.values())])
    losses, times = [], []
    for mode, column in recoveries.items():
        losses.append(Series(mode, [r.data_loss if r else None for r in column], "unrecoverable"))
        times.append(Series(mode, [r.time if r else None for r in column], "unrecoverable"))
    return Section(
        "Updates lost and time to recover, modelled on the measured rates",
        [
            Table(("", *results), rows),
            bar_chart("Updates lost, at worst", failures, losses, format_duration),
            bar_chart("Recovery time", failures, times, format_duration),
            _assumptions(comparison),
            *dict.fromkeys(note for result in results.values() for note in result.notes),
        ],
    )


def _cell(recovery: Recovery | None) -> object:
    if not recovery:
        return Cell("unrecoverable", "bad")
    method = "restore" if recovery.route.method == "copy" else recovery.route.method
    return f"{format_duration(recovery.data_loss)}; {method} in {format_duration(recovery.time)}"


def _space_for_points(result: Evaluation) -> float:
    return sum(demand.capacity for load in result.loads for demand in load.demands if demand.level == POINTS)


def _assumptions(comparison: ModeComparison) -> str:
    setup = comparison.setup
    return (
        f"This assumes a point every {format_duration(comparison.interval)}, a full backup every "
        f"{format_duration(setup.backup_every)}, a live disk of {format_rate(setup.disk_bandwidth)} with a "
        f"spare ready in {format_duration(setup.spare_ready_after)}, a repository of "
        f"{format_rate(setup.repository_bandwidth)} on another device, and a bad write noticed after "
        f"{format_duration(setup.target_age)}. For your own devices, use 'blockprot evaluate --workload'."
    )
