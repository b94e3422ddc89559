"""What ``check`` does to a repository, or to a volume whether or not it is being served."""

from pathlib import Path

from blockprot.errors import InputError
from blockprot.progress import Progress
from blockprot.recovery.check import check_repository
from blockprot.recovery.findings import Checked
from blockprot.recovery.repair import repair_repository
from blockprot.serve.control import connect, operation
from blockprot.storage.locate import is_url
from blockprot.storage.posix import POSIX
from blockprot.volume.check import check_open, check_volume, was_volume
from blockprot.volume.locations import repository_in
from blockprot.volume.repair import Choices, repair_open, repair_volume
from blockprot.volume.volume import Volume


def check(location: str, progress: Progress) -> Checked:
    if not _is_volume(location):
        return check_repository(repository_in(location), progress=progress)
    if _is_served(location):
        return check_served(Path(location), progress)
    return check_volume(location, progress=progress)


@operation(writes=False)
def check_served(volume: Volume, progress: Progress) -> Checked:
    return check_open(volume, progress)


def repair(location: str, choices: Choices, progress: Progress) -> Checked:
    if not _is_volume(location):
        if choices != Choices():
            raise InputError(f"{location} is not a volume, so only plain --repair applies to it.")
        return repair_repository(repository_in(location), progress=progress)
    if _is_served(location):
        return repair_served(Path(location), choices, progress)
    return repair_volume(location, choices, progress=progress)


@operation(writes=True)
def repair_served(volume: Volume, choices: Choices, progress: Progress) -> Checked:
    return repair_open(volume, choices, progress)


def _is_volume(location: str) -> bool:
    return not is_url(location) and was_volume(POSIX, Path(location))


def _is_served(location: str) -> bool:
    if connection := connect(Path(location)):
        connection.close()
    return connection is not None
