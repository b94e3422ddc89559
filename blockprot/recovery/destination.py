"""Opening the repository that a copy writes to, and finding its secret."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from msgspec.structs import replace

from blockprot.errors import InputError
from blockprot.history import keys
from blockprot.history.catalogue import Catalogue
from blockprot.history.chain import CONFIG, is_repository, stored_config
from blockprot.history.keys import DEST_PREFIX, NO_SECRET, Secret, with_new_key
from blockprot.history.manifest import Config
from blockprot.storage.document import both_copies
from blockprot.storage.store import Store

_LEFT_BY_A_START = {"packs", "points", "leases", "lost+found", *(f"{n}.tmp" for n in both_copies(CONFIG))}


@contextmanager
def open_destination(
    store: Store, origin: Catalogue, secret: Secret | None, encrypt: bool | None
) -> Iterator[Catalogue]:
    """The destination, locked, and made first if need be."""
    if _place(store) == _place(origin.store):
        raise InputError(f"{store.location} is the source itself; name another place for the copy.")

    def choose(config: Config | None) -> Secret:
        return _secret(origin, store.location, config, encrypt) if secret is None else secret

    # A refusal should leave no directory behind, whereas a bucket may not exist until it is written to.
    early = None if store.remote or is_repository(store) else _new(store, origin.config, choose)
    with ExitStack() as stack:
        if early:
            store.prepare("")
        stack.callback(store.lock())
        if is_repository(store):
            config = stored_config(store)
            if replace(config, encryption=None) != replace(origin.config, encryption=None):
                raise InputError(f"{store.location} holds the history of another volume; name another place.")
            target = Catalogue.of(store, config, choose(config))
        else:
            target = early or _new(store, origin.config, choose)
        if not all(map(store.exists, both_copies(CONFIG))):
            target.write_config(mend=is_repository(store))
        yield target


def _new(store: Store, config: Config, choose: Callable[[Config | None], Secret]) -> Catalogue:
    try:
        taken = set(store.names("")) - _LEFT_BY_A_START or store.names("points") or store.names("packs")
    except NotADirectoryError:
        raise InputError(f"{store.location} is a file; a repository is a directory of its own.") from None
    if taken:
        raise InputError(f"{store.location} is neither empty nor a repository; name another place.")
    secret = choose(None)
    return Catalogue.of(store, with_new_key(config, secret), secret)


def _place(store: Store) -> object:
    return store.location if store.remote else Path(store.location).resolve()


def _secret(origin: Catalogue, place: str, config: Config | None, encrypt: bool | None) -> Secret:
    """``config`` is the destination's, if it exists. Encrypted history reaches a plain one only on request."""
    own = keys.secret_from_environment(DEST_PREFIX)
    if encrypt is False:
        if own or (config and config.encryption):
            reason = f"{own.origin} is set" if own else f"{place} is encrypted"
            raise InputError(f"{reason}, which contradicts --no-encrypt.")
        return NO_SECRET
    if own:
        return own
    if config and not config.encryption:
        if encrypt or origin.config.encryption:
            raise InputError(
                f"{place} is not encrypted. If it never was, add --no-encrypt; otherwise it has been replaced."
            )
        return NO_SECRET
    if origin.config.encryption:
        shared = keys.find_secret(origin.config, origin.store.location)
        try:
            if config:
                keys.envelope_for(config, shared, place)
            return shared
        except InputError:
            pass  # It has a secret of its own.
    if config:
        return keys.find_secret(config, place, DEST_PREFIX)
    return keys.new_secret(place, DEST_PREFIX) if encrypt else NO_SECRET
