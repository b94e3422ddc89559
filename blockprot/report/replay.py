"""A replay as JSON, as text and as a page."""

from collections.abc import Callable, Sequence
from dataclasses import asdict

from blockprot.experiments.replay import BASELINE, ModeResult, Replay, Tally
from blockprot.report.amounts import format_percent, format_rate
from blockprot.report.charts import Chart, Series, bar_chart, stacked_bar_chart
from blockprot.report.modes import modes_json, modes_section
from blockprot.report.page import Cell, Page, Section, Table, Tile, Tone, render_text
from blockprot.report.profile import format_name, profile_document
from blockprot.report.profile_page import rate_chart, unique_rate_chart
from blockprot.units import format_count, format_duration, format_size

_FAILURES = {"redo": "Live image lost", "undo": "Full backup lost"}

_NEXT = """\
Next
  blockprot demo --html demo.html      the same, with charts
  blockprot replay TRACE               a trace of your own
  blockprot init VOL --from disk.raw   protect a disk"""


def replay_document(replay: Replay) -> dict[str, object]:
    return {
        "modes": replay.modes,
        "trace": replay.profile.name,
        "settings": asdict(replay.settings),
        "kernels": replay.kernels,
        "directory": replay.directory,
        "requests": replay.requests,
        "flushes": replay.flushes,
        "touched_bytes": replay.touched_bytes,
        "laps": replay.laps,
        "sampled": _is_sampled(replay),
        "verified_points": replay.verified_points,
        "profile": profile_document(replay.profile),
        "evaluation": modes_json(replay.evaluation) if replay.evaluation else None,
    }


def replay_page(replay: Replay) -> Page:
    (volume,) = replay.profile.volumes
    sections = [
        Section(
            "Points recovered", [_recovery_table(replay), *(_recovery_chart(replay, v) for v in _FAILURES)]
        ),
        Section("Speed and space", [_cost_table(replay), *_cost_charts(replay), _timing_note(replay)]),
        Section("How it was run", [_method(replay), _data_note(replay), _checking_note(replay)]),
    ]
    if volume.duration_s:
        sections.append(Section("The workload", [rate_chart(volume), unique_rate_chart(volume)]))
    if replay.evaluation:
        sections.append(modes_section(replay.evaluation))
    return Page(
        f"Replay of {_name(replay)}",
        _answer(replay),
        [_tile(mode, result) for mode, result in replay.modes.items()],
        sections,
        credit=" ".join([f"Read as {format_name(replay.profile)}.", *replay.profile.warnings]),
    )


def replay_text(replay: Replay) -> str:
    return render_text(replay_page(replay))


def demo_text(replay: Replay) -> str:
    """One screen: the answer, one table of what was measured, and one of what it implies."""
    rows = [
        [mode, *_recovery_cells(r), f"{r.iops:,.0f}", _penalty(mode, r), format_size(r.stored_bytes)]
        for mode, r in replay.modes.items()
    ]
    table = Table(("Mode", *_FAILURES.values(), "IOPS", "Penalty", "Deltas"), rows, "lrrrrr")
    setup = f"{_method(replay)} The data is seeded and random, and a write changes all that it covers."
    sections = [Section("Points recovered, speed and space, on a trace of PostgreSQL", [table, setup])]
    if replay.evaluation:
        sections.append(modes_section(replay.evaluation))
    return f"{render_text(Page('', _answer(replay), sections=sections))}\n\n{_NEXT}"


def _answer(replay: Replay) -> str:
    tried = len(replay.verified_points)
    points = f"{'both' if tried == 2 else f'all {tried:,}'} {'sampled ' * _is_sampled(replay)}points"
    by_reach: dict[tuple[bool, bool], list[str]] = {}
    for mode, result in replay.modes.items():
        reach = result.redo.recovered == tried, result.undo.recovered == tried
        by_reach.setdefault(reach, []).append(mode)
    claims = {
        (True, True): f"recovered {points}, whether the live image or the full backup was lost",
        (True, False): "needed the full backup",
        (False, True): "needed the live image",
        (False, False): "could not recover them all from either end alone",
    }
    parts = [f"{_listed(by_reach[reach])} {claim}" for reach, claim in claims.items() if reach in by_reach]
    lead = "" if (True, True) in by_reach else f"To recover {points}, "
    if list(by_reach) == [(False, False)]:
        lead, parts = "", [f"{_listed(list(replay.modes))} could not recover {points} from either end alone"]
    summary = f"{lead}{'; '.join(parts)}."
    if replay.wrong:
        return f"Recovery returned wrong bytes {format_count(replay.wrong, 'time')}. {summary}"
    return f"{summary} No recovery returned a wrong byte."


def _listed(modes: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(modes[:-1]), modes[-1]]))


def _tile(mode: str, result: ModeResult) -> Tile:
    whole = [via for via in _FAILURES if _tone(getattr(result, via)) == "good"]
    tones: tuple[Tone, ...] = ("bad", "warn", "good")
    value, tone = ("neither way", f"{''.join(whole)} only", "both ways")[len(whole)], tones[len(whole)]
    if result.undo.wrong or result.redo.wrong:
        value, tone = "wrong bytes", "bad"
    return Tile(mode, value, f"{result.iops:,.0f} IOPS, {format_size(result.stored_bytes)} of deltas", tone)


def _tone(tally: Tally) -> Tone:
    return "bad" if tally.wrong else "warn" if tally.refused else "good"


def _recovery_cells(result: ModeResult) -> list[Cell]:
    def cell(tally: Tally) -> Cell:
        wrong = f", {tally.wrong:,} wrong" if tally.wrong else ""
        return Cell(f"{tally.recovered:,} of {sum(asdict(tally).values()):,}{wrong}", _tone(tally))

    return [cell(getattr(result, via)) for via in _FAILURES]


def _recovery_table(replay: Replay) -> Table:
    rows = [[mode, *_recovery_cells(r), r.undo.wrong + r.redo.wrong] for mode, r in replay.modes.items()]
    return Table(("Mode", *(f"{lost} ({via})" for via, lost in _FAILURES.items()), "Wrong"), rows, "lrrr")


def _recovery_chart(replay: Replay, via: str) -> Chart:
    series = [Series("Recovered", [getattr(result, via).recovered for result in replay.modes.values()])]
    tried = len(replay.verified_points)
    return bar_chart(
        f"{_FAILURES[via]}: points redone" if via == "redo" else f"{_FAILURES[via]}: points undone",
        list(replay.modes),
        series,
        lambda count: f"{count:,.0f} of {tried:,}",
    )


def _penalty(mode: str, result: ModeResult) -> str:
    if mode == BASELINE:
        return "baseline"
    noise = "" if result.penalty_noise is None else f" +/- {result.penalty_noise:.1%}"
    return f"{result.penalty:.1%}{noise}"


def _cost_table(replay: Replay) -> Table:
    rows = [
        [
            mode,
            f"{result.iops:,.0f}",
            format_rate(result.throughput),
            _penalty(mode, result),
            format_size(result.stored_bytes),
            format_size(result.full_bytes),
        ]
        for mode, result in replay.modes.items()
    ]
    return Table(("Mode", "IOPS", "Throughput", "Penalty", "Deltas", "Full backup"), rows, "lrrrrr")


def _cost_charts(replay: Replay) -> list[Chart]:
    def series(name: str, value: Callable[[ModeResult], float]) -> Series:
        return Series(name, [value(result) for result in replay.modes.values()])

    modes = list(replay.modes)
    space = [series("Deltas", lambda r: r.stored_bytes), series("Full backup", lambda r: r.full_bytes)]
    return [
        bar_chart(f"Penalty against {BASELINE}", modes, [series("", lambda r: r.penalty)], format_percent),
        stacked_bar_chart("Space in the repository", modes, space, format_size),
    ]


def _timing_note(replay: Replay) -> str:
    noise = (
        "That is too few to tell a penalty from noise."
        if any(result.penalty_noise is None for result in replay.modes.values())
        else "The margin is a 95% interval over the laps; a penalty within it may be noise."
    )
    return (
        f"The penalty is the share of {BASELINE}'s throughput given up, with background work included."
        f" The modes took turns over {format_count(replay.laps, 'lap')}. {noise}"
    )


def _method(replay: Replay) -> str:
    settings, whole_s = replay.settings, replay.profile.duration_s
    span = format_duration(whole_s)
    if settings.first_s and settings.first_s < whole_s:
        span = f"the first {format_duration(settings.first_s)} of {span}"
    flushes = f" and {replay.flushes:,} flush{'es' * (replay.flushes > 1)}" if replay.flushes else ""
    return (
        f"{format_count(replay.requests, 'request')}{flushes} ({span}) ran {settings.depth:,} at a time under"
        f" {replay.directory}, on the {replay.kernels} kernels, with a point after every"
        f" {format_duration(settings.every_s)} that held a write."
    )


def _data_note(replay: Replay) -> str:
    settings = replay.settings
    return (
        f"The data came from seed {settings.seed}. It is {100 * settings.compressibility:g}% compressible, and"
        f" a write changes {100 * settings.change:g}% of what it covers. The"
        f" {format_size(replay.touched_bytes)} that the requests touch held such data from the start."
    )


def _checking_note(replay: Replay) -> str:
    which = "Each point"
    if _is_sampled(replay):
        which = (
            f"Each of a sample of {len(replay.verified_points):,} of the {replay.points:,} points (the first,"
            f" the last, and the rest drawn with seed {replay.settings.seed})"
        )
    return f"{which} was recovered whole, or refused, and compared with a copy kept outside the engine."


def _is_sampled(replay: Replay) -> bool:
    return len(replay.verified_points) < replay.points


def _name(replay: Replay) -> str:
    return replay.profile.name.rpartition("/")[2]
