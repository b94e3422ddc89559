"""A volume's part in mirroring.

A primary and all its mirrors share a lineage. Each promotion starts a new generation, and no volume follows a
primary of an earlier generation than it has seen.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from msgspec.structs import replace

from blockprot.errors import InputError
from blockprot.volume.ledger import Ledger
from blockprot.volume.state import Role, State


@dataclass(frozen=True)
class MirrorStatus:
    """One end of a mirror. The counts are since its process, or on a standby its link, began."""

    peer: str
    protocol: str | None
    state: str
    lag_s: float | None
    """The age of the oldest change that the standby lacks."""
    blocks: int
    bytes: int | None
    batches: int
    """Transactions: batches, and catch-ups."""
    warning: str | None


class Replication(Protocol):
    """The end of a mirror that is running on an open volume."""

    def status(self) -> MirrorStatus: ...

    def promote(self) -> None: ...


def role_of(state: State) -> Role:
    return state.role or Role(state.config.id, 1, standby=False, primary=None, seeded=True)


def promoted(state: State, path: Path) -> Role:
    role = role_of(state)
    if not role.standby:
        raise InputError(f"{path} is a primary already, of generation {role.generation}.")
    if not role.seeded:
        raise InputError(
            f"{path} has never been brought up to date, so it holds no copy of the primary's disk."
        )
    return Role(
        role.lineage, role.generation + 1, standby=False, primary=None, seeded=True, just_promoted=True
    )


def step_down(ledger: Ledger, generation: int) -> None:
    """A primary that hears of a later one takes no more writes."""
    role = replace(role_of(ledger.state), generation=generation, standby=True, just_promoted=False)
    try:
        ledger.commit(role=role)
    except OSError as error:
        ledger.health.stop(error)
