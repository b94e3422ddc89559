"""What a VOL|REPO argument names."""

from pathlib import Path

from blockprot.history.catalogue import Catalogue
from blockprot.recovery.repository import Repository
from blockprot.recovery.timeline import RepositorySource
from blockprot.storage.locate import is_url, open_store
from blockprot.storage.posix import POSIX
from blockprot.volume.state import HISTORY, is_volume, load_state


def volume_at(location: str) -> Path | None:
    """The volume that a VOL|REPO argument names, if it names one."""
    return Path(location) if not is_url(location) and is_volume(POSIX, Path(location)) else None


def repository_at(location: str) -> Repository:
    """The repository that a VOL|REPO argument names. This takes no lock, and needs no server."""
    if path := volume_at(location):
        state = load_state(POSIX, path)
        catalogue = Catalogue(open_store(state.repository_of(path), POSIX), state.config)
        return Repository(RepositorySource(catalogue), POSIX)
    if not is_url(location) and Path(location, HISTORY).is_dir():
        return Repository.open(Path(location, HISTORY))  # all that is left of a volume
    return Repository.open(location)
