"""The formulas on which evaluating a design and choosing one agree."""

import enum
from dataclasses import dataclass

from blockprot.models.workload import Workload


class Protocol(enum.Enum):
    """How a remote mirror sends updates."""

    SYNC = "sync"
    ASYNC = "async"
    BATCH = "batch"


@dataclass(frozen=True)
class PenaltyRates:
    """Dollars for each second of outage, and for each second's worth of lost updates."""

    outage: float = 0.0
    loss: float = 0.0

    def penalty(self, recovery_time: float, data_loss: float) -> float:
        return self.outage * recovery_time + self.loss * data_loss


def mirror_bandwidth(workload: Workload, protocol: Protocol, batch: float = 0.0) -> float:
    """What the links must carry: every burst, the average, or each batch without its overwrites."""
    if protocol is Protocol.SYNC:
        return workload.peak_update_rate
    if protocol is Protocol.ASYNC:
        return workload.update_rate
    return workload.unique_update_rate(batch)


def mirror_loss(workload: Workload, protocol: Protocol, batch: float = 0.0, buffer: float = 0.0) -> float:
    """Seconds of updates at risk: none, a full buffer, or one batch filling and another in flight."""
    if protocol is Protocol.SYNC:
        return 0.0
    if protocol is Protocol.ASYNC:
        return buffer / workload.update_rate if workload.update_rate else 0.0
    return 2 * batch


def cumulative_sizes(workload: Workload, first: float, interval: float, count: int) -> list[float]:
    """Bytes in each cumulative incremental, the first of them taken ``first`` seconds after the full."""
    return [workload.unique_bytes(first + index * interval) for index in range(count)]


def backup_bandwidth(size: float, window: float, incremental: float, incremental_window: float) -> float:
    """The rate at which both the full backup and the largest incremental finish within their windows."""
    return max(size / window, incremental / incremental_window if incremental else 0.0)
