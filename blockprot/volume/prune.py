"""Pruning an open volume, while it takes writes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from blockprot.recovery.prune import Pruner
from blockprot.volume.live import LiveDisk


def pruner_of(volume: LiveDisk, clock: Callable[[], float] = time.time) -> Pruner:
    """For ``prune``, ``expire_logs`` and ``pin``. The volume must be open for writing."""
    writer = volume.writer

    @contextmanager
    def pause() -> Iterator[None]:
        with writer.lock:
            writer.destage.pause_after = -1
            try:
                writer.destage.wait_for_step()
                yield
            finally:
                writer.destage.pause_after = None
                writer.destaging.wake()

    ledger = volume.ledger
    return Pruner(
        ledger, window_s=ledger.state.continuous_s, clock=clock, guard=ledger.health.guarding, pause=pause
    )
