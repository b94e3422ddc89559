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
        with writer.lock, writer.destage_paused():
            writer.destage.wait_for_step()
            yield

    ledger = volume.ledger
    return Pruner(
        ledger, window_s=ledger.state.continuous_s, clock=clock, guard=ledger.health.guarding, pause=pause
    )
