"""A profile as text and as JSON."""

from typing import Any

from blockprot.report import amounts
from blockprot.report.terminal import facts, printable, table
from blockprot.traces.profile import Profile, UniqueRate, VolumeProfile
from blockprot.units import format_count, format_duration, format_size

MOST_ROWS = 40

_KEYS = (
    "volume requests reads writes trims flushes bytes_read bytes_written duration_s highest_byte capacity"
    " distinct_4k_written largest_request writes_not_4k_aligned avg_access_rate avg_update_rate"
    " peak_update_rate burst_window_s burst_multiplier"
)
VOLUME_HEADINGS = ("Volume", "Duration", "Capacity", "Read", "Written", "Distinct", "Update rate", "Burst")
WINDOW_HEADINGS = ("Window", "Mean", "95th percentile", "Maximum", "Windows")


def profile_document(profile: Profile) -> dict[str, Any]:
    volumes = [
        {key: getattr(volume, key) for key in _KEYS.split()}
        | {"unique_update_rate": [dict(vars(rate)) for rate in volume.unique_update_rate]}
        for volume in profile.volumes
    ]
    stage = {"stage": profile.stage} if profile.stage else {}
    return {"format": profile.format, **stage, "duration_s": profile.duration_s, "volumes": volumes}


def profile_text(profile: Profile) -> str:
    if len(profile.volumes) > 1:
        return _volumes_text(profile)
    (volume,) = profile.volumes
    parts = [facts([("Format", format_name(profile)), ("Volume", volume.volume), *volume_facts(volume)])]
    if volume.unique_update_rate:
        rows = map(window_row, volume.unique_update_rate)
        parts.append("Unique update rate\n" + table(WINDOW_HEADINGS, rows, "lrrrr"))
    return "\n\n".join(parts)


def traces_text(profiles: list[Profile]) -> str:
    return "\n\n".join(f"== {printable(profile.name)}\n{profile_text(profile)}" for profile in profiles)


def _volumes_text(profile: Profile) -> str:
    shown = busiest(profile, MOST_ROWS)
    summary = [
        ("Format", format_name(profile)),
        ("Volumes", f"{len(profile.volumes):,}"),
        ("Duration", format_duration(profile.duration_s)),
    ]
    hint = "--volume NAME shows one volume's unique update rates, and --json shows all."
    if len(shown) < len(profile.volumes):
        hint = f"These are the {len(shown)} that were written most. {hint}"
    return "\n\n".join([facts(summary), table(VOLUME_HEADINGS, map(volume_row, shown), "lrrrrrrr"), hint])


def busiest(profile: Profile, count: int) -> list[VolumeProfile]:
    return sorted(profile.volumes, key=lambda volume: -volume.bytes_written)[:count]


def format_name(profile: Profile) -> str:
    return f"{profile.format}, counting {profile.stage} events" if profile.stage else profile.format


def volume_facts(volume: VolumeProfile) -> list[tuple[str, str]]:
    def moved(size: int, requests: int | None) -> str:
        return format_size(size) + ("" if requests is None else f" in {format_count(requests, 'request')}")

    distinct = volume.distinct_4k_written
    pairs = [
        ("Duration", format_duration(volume.duration_s)),
        (
            "Capacity",
            format_size(volume.capacity) + ("" if volume.reads is None else ", to the highest address"),
        ),
        ("Read", moved(volume.bytes_read, volume.reads)),
        ("Written", moved(volume.bytes_written, volume.writes)),
        (
            "Distinct",
            f"{format_size(distinct * 4096)} written, in {format_count(distinct, 'block')} of 4 KiB",
        ),
        *((label, f"{n:,}") for label, n in (("Trims", volume.trims), ("Flushes", volume.flushes)) if n),
    ]
    if not volume.duration_s:
        return pairs
    window = format_duration(volume.burst_window_s)
    burst = f"{volume.burst_multiplier:,.1f}x: {format_rate(volume.peak_update_rate)} in the busiest {window}"
    if volume.duration_s <= volume.burst_window_s:
        burst = f"not measured, as the duration is within one burst window of {window}"
    return [
        *pairs,
        ("Access rate", format_rate(volume.avg_access_rate)),
        ("Update rate", format_rate(volume.avg_update_rate)),
        ("Burst", burst),
    ]


def volume_row(volume: VolumeProfile) -> list[str]:
    sizes = (volume.capacity, volume.bytes_read, volume.bytes_written, volume.distinct_4k_written * 4096)
    burst = "-" if volume.burst_multiplier is None else f"{volume.burst_multiplier:,.1f}x"
    duration = format_duration(volume.duration_s)
    return [volume.volume, duration, *map(format_size, sizes), format_rate(volume.avg_update_rate), burst]


def window_row(rate: UniqueRate) -> list[str]:
    windows = "extrapolated" if rate.extrapolated else f"{rate.windows:,}"
    return [format_duration(rate.window_s), *map(format_rate, (rate.mean, rate.p95, rate.max)), windows]


def format_rate(rate: float | None) -> str:
    return "-" if rate is None else amounts.format_rate(rate)
