"""How a volume is mirrored."""

from dataclasses import dataclass
from typing import Literal

from blockprot.serve.addresses import Address

Protocol = Literal["sync", "async", "batch"]


@dataclass(frozen=True)
class MirrorSettings:
    address: Address
    protocol: Protocol = "async"
    interval_s: float = 60.0
    """Between batches."""
    lag_bytes: int = 64 << 20
    """How far ``async`` may run ahead of a standby that is connected."""
    bytes_per_second: float | None = None
    degrade: bool = False
    """Whether ``sync`` goes on without the standby, rather than block."""
    timeout_s: float = 10.0
    """The silence after which the link counts as lost."""
