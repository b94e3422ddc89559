"""Running the modes in turns, so that whatever else slows the machine slows them all alike.

The trace is cut into laps. A lap's data is made first; then each mode runs the lap, and its clock stops only
when its background work is done. Nothing of one mode therefore runs on another's time, or off the clock.
"""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from blockprot.experiments.replay.content import StartingImage
from blockprot.experiments.replay.script import Batch, Script, Seal, Step
from blockprot.experiments.replay.settings import BLOCK
from blockprot.progress import Progress
from blockprot.volume.volume import Volume

_LAP_BYTES = 128 << 20
_LAP_REQUESTS = 1 << 15
_LAP_POINTS = 32
_ENOUGH = 1 / 4
"""A lap this full ends at the next point, where the engine would have emptied its journal anyway."""

_WANTED_LAPS = 16
"""A short trace has shorter laps, where its points allow, so that there are enough to judge the noise."""

_FEWEST_LAPS = 3


def time_modes(script: Script, places: Mapping[str, Path], progress: Progress) -> dict[str, list[float]]:
    """Leaves a closed volume in each mode's place, and returns the seconds that it took for each lap."""
    with ExitStack() as stack:
        runners = [_Runner(script, mode, path, stack, progress) for mode, path in places.items()]
        done = 0
        for number, lap in enumerate(_laps(script.steps(), script.counts.total())):
            first = number % len(runners)
            for runner in runners[first:] + runners[:first]:
                runner.run(lap)
            done += sum(step.requests for step in lap if isinstance(step, Batch))
            progress("Replaying", done, script.counts.total())
            lap.clear()  # Or two laps' data would be in memory at once.
        for runner in runners:
            runner.volume.close()
    return {runner.volume.mode: runner.seconds for runner in runners}


def penalty(baseline: Sequence[float], mode: Sequence[float]) -> tuple[float, float | None]:
    """The share of throughput lost, from the times of the same laps, and its margin at 95% confidence."""
    ratio, laps = sum(baseline) / sum(mode), len(mode)
    if laps < _FEWEST_LAPS:
        return 1 - ratio, None
    squares = sum((theirs - ratio * ours) ** 2 for theirs, ours in zip(baseline, mode, strict=True))
    return 1 - ratio, _student(laps - 1) * math.sqrt(squares * laps / (laps - 1)) / sum(mode)


def _student(freedom: int) -> float:
    """The 97.5th percentile of Student's t, by Fisher's expansion."""
    return 1.96 + 2.372 / freedom + 2.823 / freedom**2 + 2.556 / freedom**3 + 1.59 / freedom**4


class _Runner:
    def __init__(self, script: Script, mode: str, path: Path, stack: ExitStack, progress: Progress) -> None:
        self.seconds: list[float] = []
        self._now = 0.0
        self._marked = 0
        self.volume = Volume.create(
            path,
            source=StartingImage(script.content, script.touched, script.size),
            mode=mode,
            block_size=BLOCK,
            clock=lambda: self._now,
            progress=lambda task, done, total: progress(f"Filling the {mode} volume", done, total),
        )
        stack.callback(self.volume.close, drain=False)

    def run(self, lap: Sequence[Step]) -> None:
        volume, began = self.volume, time.perf_counter()
        for step in lap:
            self._now = step.time_s
            if isinstance(step, Seal):
                self._marked = volume.mark()
            else:
                self._submit(step)
        with volume.writer.lock:
            volume.writer.drain()
        volume.wait_for(self._marked)
        self.seconds.append(time.perf_counter() - began)

    def _submit(self, batch: Batch) -> None:
        if batch.writes:
            self.volume.write_many(batch.writes)
        for offset, length in batch.trims:
            self.volume.trim(offset, length)
        if batch.reads:
            self.volume.read_many(batch.reads)
        if batch.flush:
            self.volume.flush()


def _laps(steps: Iterable[Step], all_requests: int) -> Iterator[list[Step]]:
    lap: list[Step] = []
    size = requests = points = 0
    for step in steps:
        lap.append(step)
        if isinstance(step, Seal):
            points += 1
        else:
            size += sum(len(data) for _, data in step.writes)
            requests += step.requests
        fill = max(size / _LAP_BYTES, requests / _LAP_REQUESTS, points / _LAP_POINTS)
        enough = fill >= _ENOUGH or requests * _WANTED_LAPS >= all_requests
        if fill >= 1 or (enough and isinstance(step, Seal)):
            yield lap
            lap, size, requests, points = [], 0, 0, 0
    if lap:
        yield lap
