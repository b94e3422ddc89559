"""What a VOL|REPO argument names."""

from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from blockprot.history.chain import Chain
from blockprot.storage.locate import is_url, open_store
from blockprot.storage.posix import POSIX
from blockprot.volume.state import HISTORY, is_volume, load_state

if TYPE_CHECKING:
    from blockprot.recovery.repository import Repository

C = TypeVar("C", bound=Chain)


def volume_at(location: str) -> Path | None:
    """The volume that a VOL|REPO argument names, if it names one."""
    return Path(location) if not is_url(location) and is_volume(POSIX, Path(location)) else None


def chain_at(location: str, kind: type[C]) -> C:
    """The history that a VOL|REPO argument names. This takes no lock, and needs no server."""
    if path := volume_at(location):
        state = load_state(POSIX, path)
        chain = kind.of(open_store(state.repository_of(path), POSIX), state.config)
        chain.check_format()
        return chain
    return kind.open(open_store(repository_in(location), POSIX))


def repository_in(location: str) -> str:
    """The repository itself, or the one inside all that is left of a volume."""
    inside = Path(location, HISTORY)
    return str(inside) if not is_url(location) and inside.is_dir() else location


def repository_at(location: str) -> "Repository":
    from blockprot.history.catalogue import Catalogue
    from blockprot.recovery.repository import Repository
    from blockprot.recovery.timeline import RepositorySource

    return Repository(RepositorySource(chain_at(location, Catalogue)), POSIX)
