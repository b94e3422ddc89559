"""A whole replay, from the trace to the evaluation."""

import itertools
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from blockprot import kernels
from blockprot.errors import BlockprotError, InputError
from blockprot.experiments.replay.results import ModeResult, Replay
from blockprot.experiments.replay.script import Script
from blockprot.experiments.replay.settings import BASELINE, BLOCK, Settings
from blockprot.experiments.replay.timing import penalty, time_modes
from blockprot.experiments.replay.trials import Expected, choose_points, expect, try_redo, try_undo
from blockprot.layers import load_layer
from blockprot.models.modes import ModeComparison, evaluate_modes
from blockprot.progress import Progress, silent
from blockprot.recovery.repository import Repository
from blockprot.traces import Op, Trace
from blockprot.traces.measure import profile_trace
from blockprot.traces.profile import Profile
from blockprot.units import format_duration, format_size
from blockprot.volume.state import HISTORY


def replay_trace(
    trace: Trace, settings: Settings | None = None, directory: Path | None = None, progress: Progress = silent
) -> Replay:
    """Works in a new folder under ``directory``, by default the system's temporary one, and removes it."""
    settings, directory = settings or Settings(), directory or Path(tempfile.gettempdir())
    for mode in settings.modes:
        load_layer(mode)
    if not directory.is_dir():
        raise InputError(f"There is no directory {directory} to work in.")
    with tempfile.TemporaryDirectory(prefix="blockprot-replay-", dir=directory) as scratch:
        return _replay(trace, settings, Path(scratch), progress)


def _replay(trace: Trace, settings: Settings, scratch: Path, progress: Progress) -> Replay:
    script = Script(trace, settings, scratch / "requests")
    profile = profile_trace(trace, progress=progress, tap=script.add)
    if not script.counts[Op.WRITE]:
        part = f" in its first {format_duration(settings.first_s)}" if settings.first_s else ""
        raise InputError(f"{trace.name} holds no writes{part}, so there is nothing to protect.")
    places = {mode: scratch / f"volume-{mode}" for mode in (BASELINE, *settings.modes)}
    touched_bytes = script.touched.blocks * BLOCK
    _check_room(scratch, touched_bytes * (len(places) + 1))

    seconds = time_modes(script, places, progress)
    points = len(Repository.open(places[BASELINE] / HISTORY).points())
    expected = expect(script, set(choose_points(points, touched_bytes, settings)), scratch, progress)

    asked, done = list(dict.fromkeys(settings.modes)), itertools.count(1)

    def tick() -> None:
        progress("Recovering points", next(done), 2 * len(asked) * len(expected))

    modes = {}
    # Deleting a sparse image takes many seconds where the file system discards each extent as it goes.
    with ThreadPoolExecutor(len(asked)) as deleting:
        for mode in asked:
            modes[mode] = _judge(script, places[mode], seconds[mode], seconds[BASELINE], expected, tick)
            deleting.submit(shutil.rmtree, places[mode])
        progress("Deleting the volumes", 0, None)
    return Replay(
        settings=settings,
        profile=profile,
        kernels=kernels.BACKEND,
        directory=str(scratch.parent),
        requests=script.requests,
        flushes=script.counts[Op.FLUSH],
        touched_bytes=touched_bytes,
        laps=len(seconds[BASELINE]),
        points=points,
        verified_points=tuple(expected),
        modes=modes,
        evaluation=_evaluate(profile, settings, modes),
    )


def _check_room(scratch: Path, images: int) -> None:
    if (free := shutil.disk_usage(scratch).free) < images:
        raise BlockprotError(
            f"The replay needs over {format_size(images)} and {scratch.parent} has {format_size(free)} free;"
            " name another place with --scratch, or replay less with --first."
        )


def _judge(
    script: Script,
    volume: Path,
    seconds: Sequence[float],
    baseline: Sequence[float],
    expected: Expected,
    tick: Callable[[], None],
) -> ModeResult:
    points = Repository.open(volume / HISTORY).points()
    redo = try_redo(volume, expected, tick)
    undo = try_undo(volume, expected, tick)
    lost, noise = penalty(baseline, seconds)
    return ModeResult(
        seconds=sum(seconds),
        iops=script.requests / sum(seconds),
        throughput=script.bytes_moved / sum(seconds),
        penalty=lost,
        penalty_noise=noise,
        points=len(points),
        changed_bytes=sum(point.blocks for point in points) * BLOCK,
        stored_bytes=sum(point.stored_bytes - point.full_bytes for point in points),
        full_bytes=sum(point.full_bytes for point in points),
        undo=undo,
        redo=redo,
    )


def _evaluate(profile: Profile, settings: Settings, modes: Mapping[str, ModeResult]) -> ModeComparison | None:
    if not profile.duration_s:
        return None
    fractions = {mode: result.stored_bytes / result.changed_bytes for mode, result in modes.items()}
    comparison = evaluate_modes(profile.workload(), settings.every_s, fractions)
    measured = {mode: found for mode, found in comparison.evaluations.items() if mode in modes}
    return replace(comparison, evaluations=measured) if measured else None
