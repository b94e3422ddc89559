"""Failover: making a standby the primary. It rewrites one small file, whatever the volume's size."""

import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from blockprot.errors import BusyError
from blockprot.serve.control import connect, operation
from blockprot.storage.posix import POSIX
from blockprot.volume.opening import lock_volume
from blockprot.volume.role import promoted, role_of
from blockprot.volume.state import State, save_state
from blockprot.volume.volume import Volume

_STOPPING_SECONDS = 30.0


@dataclass(frozen=True)
class Promotion:
    generation: int


def promote(path: Path) -> Promotion:
    """A standby that is running stops, and has let go of the volume by the time that this returns."""
    with ExitStack() as lock:
        if connection := connect(path):
            connection.close()
            promote_running(path)
            return Promotion(role_of(_wait_for_lock(path, lock)).generation)
        state = lock_volume(POSIX, path, lock)
        role = promoted(state, path)
        save_state(POSIX, path, replace(state, role=role))
    return Promotion(role.generation)


@operation(writes=True)
def promote_running(volume: Volume) -> None:
    if not volume.replication:
        raise BusyError(f"{volume.path} is being served, and is a primary already.")
    volume.replication.promote()


def _wait_for_lock(path: Path, lock: ExitStack) -> State:
    deadline = time.monotonic() + _STOPPING_SECONDS
    while True:
        try:
            return lock_volume(POSIX, path, lock)
        except BusyError:
            if time.monotonic() > deadline:
                raise BusyError(f"{path} is promoted, but its standby has not stopped yet.") from None
            time.sleep(0.01)
