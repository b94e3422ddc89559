"""The report on a drill."""

from blockprot.experiments.drill import Drill, Recovery, Verdict
from blockprot.report.page import Cell, Page, Section, Table, Tile
from blockprot.units import format_duration, format_size


def drill_page(drill: Drill) -> Page:
    verified = sum(recovery.verified for recovery in drill.recoveries)
    answer = (
        f"The drill {'passed' if drill.passed else 'FAILED'}: {verified} of {len(drill.recoveries)} sources "
        "were recovered and verified."
    )
    failures = Table(
        ("Failure", "Recover from", "Recovery time", "Objective", "Data loss", "Objective", "Result"),
        [_verdict_row(scope, verdict) for scope, verdict in drill.failures.items()],
        "llrrrrl",
    )
    recoveries = Table(
        ("Source", "Survives", "Point", "Recovery time", "Predicted", "Error", "Data loss", "Worst case"),
        list(map(_recovery_row, drill.recoveries)),
        "llrrrrrr",
    )
    rates = [
        (
            each.source,
            format_size(r.bytes),
            *map(_rate, (r.source, r.scratch, r.together)),
            *map(_time, (r.fixed_s, r.sync_s)),
        )
        for each in drill.recoveries
        if (r := each.rates)
    ]
    probes = Table(
        ("Source", "Data", "Read and decode", "Write and sync", "Both", "Fixed", "Sync"), rates, "lrrrrrr"
    )
    return Page(
        f"Drill: {drill.volume}",
        answer + (f" The policy is {drill.policy}." if drill.policy else ""),
        [_tile(scope, verdict) for scope, verdict in drill.failures.items()],
        [
            *([Section("Problems", drill.problems)] if drill.problems else []),
            Section("Failures", [failures]),
            Section("Recoveries", [recoveries]),
            *([Section("Rates measured beforehand", [probes])] if rates else []),
        ],
        drill.notes,
    )


def _time(seconds: float | None) -> str:
    return "-" if seconds is None else format_duration(seconds)


def _rate(rate: float) -> str:
    return f"{format_size(rate)}/s" if rate else "-"


def _result(verdict: Verdict) -> Cell:
    if verdict.misses:
        return Cell("MISSED", "bad")
    if not verdict.recovery:
        return Cell("not covered", "warn")
    if not verdict.recovery.verified:
        return Cell("not recovered here", "warn")
    limits = verdict.objective.recovery_time_s, verdict.objective.data_loss_s
    return Cell("verified" if limits == (None, None) else "met", "good")


def _tile(scope: str, verdict: Verdict) -> Tile:
    result, best = _result(verdict), verdict.recovery
    detail = (
        f"{_time(best.recovery_time_s)}, losing {_time(best.data_loss_s)}" if best and best.verified else ""
    )
    return Tile(f"{scope.capitalize()} failure", result.text, detail, result.tone)


def _verdict_row(scope: str, verdict: Verdict) -> tuple[object, ...]:
    best, objective = verdict.recovery or Recovery(scope, "-"), verdict.objective
    times = best.recovery_time_s, objective.recovery_time_s, best.data_loss_s, objective.data_loss_s
    return scope, best.source + (f" ({best.via})" if best.via else ""), *map(_time, times), _result(verdict)


def _recovery_row(each: Recovery) -> tuple[object, ...]:
    measured, predicted = each.recovery_time_s, each.predicted_recovery_time_s
    return (
        each.source,
        each.scope,
        "-" if each.point is None else each.point,
        Cell("FAILED", "bad") if each.error else _time(measured),
        _time(predicted),
        f"{predicted / measured - 1:+.0%}" if measured and predicted else "-",
        _time(each.data_loss_s),
        _time(each.worst_case_loss_s),
    )
