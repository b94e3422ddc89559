"""``clone``, from a volume whether or not it is being served, or from a repository alone."""

from dataclasses import dataclass
from pathlib import Path

from blockprot.errors import InputError
from blockprot.progress import Progress
from blockprot.recovery.repository import Past
from blockprot.serve.control import operation
from blockprot.volume import clone as cloning
from blockprot.volume.clone import Cloned
from blockprot.volume.filling import fill_image
from blockprot.volume.locations import repository_at, volume_at
from blockprot.volume.volume import Volume


@dataclass(frozen=True)
class CloneRequest:
    at: str
    new: Path
    repository: str | None
    fill: bool
    force: bool


def clone(location: str, request: CloneRequest, progress: Progress) -> Cloned:
    if path := volume_at(location):
        return clone_volume(path, request, progress)
    return _clone(repository_at(location), request, progress)


def take_over(location: str, request: CloneRequest, progress: Progress) -> Cloned:
    if volume_at(location):
        raise InputError(f"{location} is a volume; --take-over is for a repository whose volume is gone.")
    if request.repository:
        raise InputError(f"With --take-over the repository stays at {location}; leave out --repo.")
    return cloning.take_over(
        repository_at(location),
        request.new,
        request.at,
        fill=request.fill,
        force=request.force,
        progress=progress,
    )


@operation(writes=False)
def clone_volume(volume: Volume, request: CloneRequest, progress: Progress) -> Cloned:
    return _clone(volume, request, progress)


@operation(writes=True)
def fill(volume: Volume, progress: Progress) -> None:
    fill_image(volume, progress)


def _clone(past: Past, request: CloneRequest, progress: Progress) -> Cloned:
    return cloning.clone(
        past,
        request.at,
        request.new,
        repository=request.repository,
        fill=request.fill,
        force=request.force,
        progress=progress,
    )
