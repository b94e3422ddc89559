"""What the commands do to a volume, whether or not it is being served."""

from dataclasses import dataclass
from pathlib import Path

from blockprot.errors import BusyError
from blockprot.history.manifest import Point
from blockprot.history.naming import time_of
from blockprot.progress import Progress
from blockprot.recovery import split as splitting
from blockprot.recovery.recoverer import Via
from blockprot.recovery.repository import Past
from blockprot.recovery.restore import Restored, UnrecoverableError
from blockprot.serve.control import operation
from blockprot.storage.posix import POSIX
from blockprot.volume.locations import repository_at, volume_at
from blockprot.volume.state import load_state
from blockprot.volume.status import Status
from blockprot.volume.volume import Volume


@operation(writes=True)
def point(volume: Volume, name: str | None) -> Point:
    return volume.point(name)


@operation(writes=True)
def backup(volume: Volume, name: str | None, progress: Progress) -> Point:
    return volume.backup(name, progress=progress)


@operation(writes=True)
def resize(volume: Volume, size: int, name: str | None) -> Point:
    return volume.resize(size, name)


@operation(writes=True)
def split(volume: Volume, to: Path, at: str | None, force: bool, progress: Progress) -> splitting.Split:
    sealed = volume.point() if at is None else volume.find(at)
    return splitting.split(volume, sealed, to, force=force, progress=progress)


@operation(writes=False)
def status(volume: Volume) -> Status:
    return volume.status()


@dataclass(frozen=True)
class RestoreRequest:
    at: str
    to: Path
    via: Via
    salvage: bool
    force: bool


@dataclass(frozen=True)
class RestoreOutcome:
    result: Restored
    refusal: str | None


def restore(location: str, request: RestoreRequest, progress: Progress) -> RestoreOutcome:
    path = volume_at(location)
    if path is None:
        return _restore(repository_at(location), request, progress)
    try:
        return restore_from_volume(path, request, progress)
    except BusyError:
        if request.via != "redo" or _within(request.to, path):
            raise
        return _restore(repository_at(location), request, progress)


@operation(writes=False)
def restore_from_volume(volume: Volume, request: RestoreRequest, progress: Progress) -> RestoreOutcome:
    state = volume.ledger.state
    unsealed = (state.runs or not state.clean) and (time_of(request.at) or 0) > state.published_us
    if not (volume.read_only and state.continuous_s and unsealed):
        return _restore(volume, request, progress)
    volume.close()  # An instant after the last point can be read only once another is sealed.
    with Volume.open(volume.path) as writable:
        return _restore(writable, request, progress)


def _restore(past: Past, request: RestoreRequest, progress: Progress) -> RestoreOutcome:
    try:
        result = past.restore(
            request.at,
            request.to,
            via=request.via,
            salvage=request.salvage,
            force=request.force,
            progress=progress,
        )
    except UnrecoverableError as error:
        return RestoreOutcome(error.result, str(error))
    return RestoreOutcome(result, None)


def _within(target: Path, volume: Path) -> bool:
    image = volume / load_state(POSIX, volume).image
    return target.resolve().is_relative_to(volume.resolve()) or target.resolve() == image.resolve()
