"""A profile as a report page."""

from collections.abc import Sequence

from blockprot.report.charts import Axis, Chart, Line, Series, bar_chart, line_chart
from blockprot.report.page import Page, Section, Table, Tile
from blockprot.report.profile import (
    MOST_ROWS,
    VOLUME_HEADINGS,
    WINDOW_HEADINGS,
    busiest,
    format_name,
    format_rate,
    volume_facts,
    volume_row,
    window_row,
)
from blockprot.traces.profile import Profile, VolumeProfile
from blockprot.units import format_count, format_duration, format_size

_DETAILED_VOLUMES = 4
_CHARTED_VOLUMES = 10
_UNIQUE = (
    "A block written many times in a window counts once. This is what a snapshot, an incremental backup or a"
    " batched mirror must keep or send for a window of that length."
)


def profile_page(profile: Profile) -> Page:
    if len(profile.volumes) == 1:
        (volume,) = profile.volumes
        answer, sections = _answer(volume), _sections(volume)
    else:
        answer, sections = _joint_answer(profile), _joint_sections(profile)
    return Page(
        f"Workload of {profile.name.rpartition('/')[2]}",
        answer,
        _tiles(profile),
        sections,
        profile.warnings,
        f"Read as {format_name(profile)}.",
    )


def traces_page(profiles: Sequence[Profile]) -> Page:
    """Separate traces, side by side."""
    ranked = sorted(((p, v) for p in profiles for v in p.volumes), key=lambda pair: -pair[1].bytes_written)
    rows = [[profile.name, *volume_row(volume)] for profile, volume in ranked[:MOST_ROWS]]
    named = [(f"{profile.name.rpartition('/')[2]}: {volume.volume}", volume) for profile, volume in ranked]
    (name, top), written = named[0], sum(volume.bytes_written for _, volume in ranked)
    return Page(
        f"Workloads of {format_count(len(profiles), 'trace')}",
        f"Their {format_count(len(ranked), 'volume')} took {format_size(written)} of writes."
        f" The most, {format_size(top.bytes_written)}, went to {name}.",
        sections=[
            Section(
                "Volumes, most written first",
                [_bars(named), Table(("Trace", *VOLUME_HEADINGS), rows, "llrrrrrrr")],
            ),
            *(_detail(name, volume) for name, volume in named[:_DETAILED_VOLUMES]),
        ],
        notes=[f"{profile.name}: {warning}" for profile in profiles for warning in profile.warnings],
    )


def rate_chart(volume: VolumeProfile, title: str = "Rate over time") -> Chart:
    edges = volume.timeline.edges_s
    steps = [edge for edge in edges for _ in range(2)][1:-1]
    lines = [
        Line(name, steps, [rate for rate in rates for _ in range(2)])
        for name, rates in (("Writes", volume.timeline.update_rate), ("Reads", volume.timeline.read_rate))
    ]
    return line_chart(title, lines, Axis("Time since the start", format_duration), Axis(format=format_rate))


def unique_rate_chart(volume: VolumeProfile, title: str = "Unique update rate by window") -> Chart:
    rates = volume.unique_update_rate
    is_wide = 0 < 20 * min(rate.mean for rate in rates) < max(rate.max for rate in rates)
    lines = []
    for name, key in (("Mean", "mean"), ("95th percentile", "p95"), ("Maximum", "max")):
        # A logarithmic axis has no place for zero.
        shown = [rate for rate in rates if getattr(rate, key) or not is_wide]
        lines.append(Line(name, [rate.window_s for rate in shown], [getattr(rate, key) for rate in shown]))
    return line_chart(
        title, lines, Axis("Window", format_duration, log=True), Axis("", format_rate, log=is_wide)
    )


def _answer(volume: VolumeProfile) -> str:
    if not volume.bytes_written:
        return f"Nothing was written in {format_duration(volume.duration_s)}."
    written, distinct = format_size(volume.bytes_written), format_size(volume.distinct_4k_written * 4096)
    if not volume.duration_s:
        return f"Writes of {written} changed {distinct} of distinct blocks."
    peak_s = min(volume.burst_window_s, volume.duration_s)
    return (
        f"Writes averaged {format_rate(volume.avg_update_rate)} over {format_duration(volume.duration_s)},"
        f" and {format_rate(volume.peak_update_rate)} in the busiest {format_duration(peak_s)}."
        f" The {written} written changed {distinct} of distinct blocks."
    )


def _joint_answer(profile: Profile) -> str:
    (top,) = busiest(profile, 1)
    written = sum(volume.bytes_written for volume in profile.volumes)
    return (
        f"The {len(profile.volumes):,} volumes took {format_size(written)} of writes in"
        f" {format_duration(profile.duration_s)}. The most, {format_size(top.bytes_written)}, went to volume"
        f" {top.volume}."
    )


def _tiles(profile: Profile) -> list[Tile]:
    if not profile.duration_s:
        return []
    workload = profile.workload()
    return [
        Tile(
            "Capacity",
            format_size(workload.size),
            "" if profile.format == "volume" else "to the highest address",
        ),
        Tile("Access rate", format_rate(workload.access_rate), "reads and writes"),
        Tile("Update rate", format_rate(workload.update_rate), "writes"),
        Tile("Burst", f"{workload.burst_multiplier:,.1f}x", "peak update rate over the average"),
    ]


def _sections(volume: VolumeProfile) -> list[Section]:
    totals = Section("Totals", [Table(("Volume", volume.volume), volume_facts(volume))])
    if not volume.duration_s:
        return [totals]
    return [
        Section("Traffic", [rate_chart(volume), unique_rate_chart(volume)]),
        Section("Unique update rate", [_UNIQUE, _windows(volume)]),
        totals,
    ]


def _joint_sections(profile: Profile) -> list[Section]:
    shown = busiest(profile, MOST_ROWS)
    table = Table(VOLUME_HEADINGS, [volume_row(volume) for volume in shown], "lrrrrrrr")
    named = [(f"Volume {volume.volume}", volume) for volume in shown]
    return [
        Section("Volumes, most written first", [_bars(named), table]),
        *(_detail(name, volume) for name, volume in named[:_DETAILED_VOLUMES]),
    ]


def _bars(named: Sequence[tuple[str, VolumeProfile]]) -> Chart:
    names, volumes = zip(*named[:_CHARTED_VOLUMES], strict=True)
    series = [
        Series("Written", [volume.bytes_written for volume in volumes]),
        Series("Distinct blocks", [volume.distinct_4k_written * 4096 for volume in volumes]),
    ]
    return bar_chart("Writes by volume", names, series, format_size)


def _detail(name: str, volume: VolumeProfile) -> Section:
    if not volume.duration_s:
        return Section(name, [_answer(volume)])
    charts = (
        rate_chart(volume, f"Rate over time: {name}"),
        unique_rate_chart(volume, f"Unique update rate: {name}"),
    )
    return Section(name, [_answer(volume), *charts, _windows(volume)])


def _windows(volume: VolumeProfile) -> Table:
    return Table(WINDOW_HEADINGS, [window_row(rate) for rate in volume.unique_update_rate], "lrrrr")
