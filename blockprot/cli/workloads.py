"""What ``--workload`` accepts, and what ``profile`` measures."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from blockprot.cli.output import progress_bar, warn
from blockprot.cli.trace_options import flag_of
from blockprot.errors import InputError
from blockprot.models.workload import Workload, read_workload
from blockprot.parallel import parallel_map
from blockprot.progress import Progress, silent
from blockprot.traces import TraceOptions, open_trace
from blockprot.traces.measure import profile_trace
from blockprot.traces.profile import Profile
from blockprot.traces.reader import trace_name
from blockprot.traces.source import STANDARD_INPUT, Source

_WORKLOAD_KEY = re.compile(rb"(?im)^\s*(\[\s*workload|(workload\.)?(update_rate|access_rate)\s*=)")


def measure(
    paths: Sequence[Path],
    options: TraceOptions,
    windows_s: Sequence[float] = (),
    burst_window_s: float | None = None,
    progress: Progress = silent,
) -> Profile:
    """The profile of the one trace that these paths hold, or of a volume or repository."""
    if len(paths) == 1 and any((paths[0] / folder / "packs").is_dir() for folder in ("", "staging")):
        from blockprot.experiments.volume_profile import profile_history
        from blockprot.volume.locations import repository_at

        history = repository_at(str(paths[0]))
        return profile_history(history, paths[0].resolve().name, windows_s, burst_window_s, progress)
    return profile_trace(open_trace(paths, options), windows_s, burst_window_s, progress)


def measure_all(
    traces: Sequence[Sequence[Path]],
    options: TraceOptions,
    windows_s: Sequence[float] = (),
    burst_window_s: float | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> list[Profile]:
    """Separate traces, in parallel."""
    work = partial(measure, options=options, windows_s=windows_s, burst_window_s=burst_window_s)
    if len(traces) == 1 and scheduler is None:
        return [work(traces[0], progress=progress)]
    for path in (path for paths in traces for path in paths):
        if path == STANDARD_INPUT or path.is_fifo():
            raise InputError(f"Another process cannot read the pipe {path}; save the trace to a file first.")
    absolute = [[path.absolute() for path in paths] for paths in traces]
    profiles = parallel_map(work, absolute, scheduler, progress, "Profiling")
    return [replace(profile, name=trace_name(paths)) for profile, paths in zip(profiles, traces, strict=True)]


def load_workload(path: Path, **trace: str) -> Workload:
    """Reads a workload file, or measures a volume or a trace. ``trace`` holds fields of ``TraceOptions``."""
    if _is_workload_file(path):
        if trace:
            raise InputError(f"{path} is a workload file, and {flag_of(min(trace))} describes a trace.")
        return read_workload(path)
    with progress_bar() as progress:
        profile = measure([path], TraceOptions(**trace), progress=progress)
    for warning in profile.warnings:
        warn(warning)
    return workload_of(profile)


def workload_of(profile: Profile) -> Workload:
    if len(profile.volumes) > 1:
        warn(
            f"The workload is the sum of the {len(profile.volumes):,} volumes in {profile.name};"
            " --volume NAME takes one alone."
        )
    return profile.workload()


def _is_workload_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml" or (
        path.is_file() and bool(_WORKLOAD_KEY.search(Source(path).head))
    )
