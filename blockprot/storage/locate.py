"""From a repository's location to its store."""

from pathlib import Path

from blockprot.errors import InputError
from blockprot.storage.disk import Disk
from blockprot.storage.store import DirectoryStore, Store


def is_url(location: object) -> bool:
    return "://" in str(location)


def open_store(location: str | Path, disk: Disk) -> Store:
    if is_url(location):
        raise InputError(f"{location} is not a kind of repository that blockprot knows.")
    return DirectoryStore(disk, Path(location))
