"""Everything that says how a volume is served, whether it came from flags or from a file."""

from dataclasses import dataclass, field
from pathlib import Path

from blockprot.history.retention import Retention
from blockprot.models.policy import Policy
from blockprot.serve.addresses import Address
from blockprot.serve.iscsi.settings import IscsiSettings
from blockprot.serve.mirror.settings import MirrorSettings
from blockprot.serve.peer import Limits


@dataclass(frozen=True)
class Settings:
    socket: Path | None = None
    """For NBD. With no front end named at all, it is ``nbd.sock`` in the volume."""
    address: Address | None = None
    """For NBD over TCP."""
    iscsi: IscsiSettings | None = None
    tls: Path | None = None
    insecure: bool = False
    every_s: float | None = None
    before: str | None = None
    after: str | None = None
    """Shell commands, run around each scheduled point."""
    hook_timeout_s: float = 60.0
    backup_every_s: float | None = None
    retention: Retention | None = None
    mirror: MirrorSettings | None = None
    continuous_s: float | None = None
    flush_delay_s: float | None = None
    policy: Policy | None = None
    """Set by ``with_policy``, along with all that it implies above."""
    record: Path | None = None
    force: bool = False
    """Whether ``record`` may be overwritten."""
    metrics: Address | None = None
    limits: Limits = field(default_factory=Limits)
