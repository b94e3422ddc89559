"""Driving the engine with a trace, then losing half of what it stored and recovering from the rest."""

from blockprot.experiments.replay.results import ModeResult, Replay, Tally
from blockprot.experiments.replay.run import replay_trace
from blockprot.experiments.replay.settings import BASELINE, Settings

__all__ = ["BASELINE", "ModeResult", "Replay", "Settings", "Tally", "replay_trace"]
