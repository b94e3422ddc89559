"""What a replay found."""

from collections.abc import Mapping
from dataclasses import dataclass

from blockprot.experiments.replay.settings import Settings
from blockprot.models.modes import ModeComparison
from blockprot.traces.profile import Profile


@dataclass(frozen=True)
class Tally:
    """Counted in points. ``wrong`` is a success that the reference contradicts."""

    recovered: int
    refused: int
    wrong: int


@dataclass(frozen=True)
class ModeResult:
    seconds: float
    """With all background work, and without making the data."""
    iops: float
    throughput: float
    """Bytes read and written, a second."""
    penalty: float
    """The share of the baseline's throughput that is given up."""
    penalty_noise: float | None
    """The penalty's margin at 95% confidence, if there were enough laps to tell."""
    points: int
    """Point 0 included."""
    changed_bytes: int
    """The write sets, added up."""
    stored_bytes: int
    """The deltas alone."""
    full_bytes: int
    undo: Tally
    """With the full backup lost."""
    redo: Tally
    """With the live image lost."""


@dataclass(frozen=True)
class Replay:
    settings: Settings
    profile: Profile
    """Of the whole trace, even if only its first part was replayed."""
    kernels: str
    directory: str
    requests: int
    """Reads, writes and trims."""
    flushes: int
    touched_bytes: int
    """The blocks that are read or written, and so were given content at the start."""
    laps: int
    points: int
    verified_points: tuple[int, ...]
    modes: Mapping[str, ModeResult]
    evaluation: ModeComparison | None
    """Of the replayed modes that the models know. None if there are none, or no time passes in the trace."""

    @property
    def wrong(self) -> int:
        return sum(mode.undo.wrong + mode.redo.wrong for mode in self.modes.values())
