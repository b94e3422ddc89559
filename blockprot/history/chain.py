"""Reading a repository's config and manifests. Nothing here imports NumPy, so that listing points is quick.

History is the chain of manifests from the newest back through each one's parent, so one new revision can drop any
number of points.
"""

import re
import threading
from contextlib import suppress
from itertools import repeat
from typing import Self

import msgspec

from blockprot.errors import DamageError, InputError
from blockprot.history.envelope import Envelope
from blockprot.history.keys import Secret, envelope_for
from blockprot.history.manifest import Config, Manifest
from blockprot.storage.document import both_copies, decode_document, either_copy
from blockprot.storage.store import Store, mapper

CONFIG = "config"
MANIFEST_NAME = re.compile(r"\d{10}-\d{1,9}")

_decode_manifest = msgspec.json.Decoder(Manifest).decode


def manifest_name(point: int, revision: int) -> str:
    return f"{str(point).zfill(10)}-{revision}"  # several times quicker than a format, and this runs for each point


def read_config(store: Store, name: str) -> Config:
    return decode_document("repository", store.load(name), Config, f"{store.location}/{name}")


def stored_config(store: Store) -> Config:
    """From the first copy that is sound."""
    return either_copy(CONFIG, lambda name: read_config(store, name))


def is_repository(store: Store) -> bool:
    return any(map(store.exists, both_copies(CONFIG)))


class Chain:
    """Safe to share between threads."""

    def __init__(self, store: Store, config: Config, envelope: Envelope) -> None:
        self.store = store
        self.config = config
        self.envelope = envelope
        self.unreadable: list[int] = []
        """As of the last listing, the points that have manifest files and no sound one."""
        self._chain: tuple[Manifest, ...] | None = None
        self._listing = threading.RLock()

    @classmethod
    def of(cls, store: Store, config: Config, secret: Secret | None = None) -> Self:
        """With a config that is known already, so that the store need not answer."""
        return cls(store, config, envelope_for(config, secret, store.location))

    @classmethod
    def open(cls, store: Store, secret: Secret | None = None) -> Self:
        try:
            return cls.of(store, stored_config(store), secret)
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{store.location} is neither a blockprot volume nor a repository.") from None

    def check_format(self) -> None:
        """Refuses a repository that a newer release has taken on. A volume's own copy of the config cannot tell."""
        with suppress(OSError, DamageError):
            stored_config(self.store)

    def manifests(self) -> tuple[Manifest, ...]:
        """Oldest first; the same object until history changes. One whose parent is absent marks a gap."""
        with self._listing:
            if self._chain is None:
                self._chain = self._load_chain()
            return self._chain

    def at_least_one(self, manifests: tuple[Manifest, ...]) -> tuple[Manifest, ...]:
        """Refuses an empty listing, since a repository is made with its first point."""
        if not manifests:
            raise DamageError(f"{self.store.location} holds no readable point; run 'blockprot check'.")
        return manifests

    @property
    def lacks_points(self) -> bool:
        """Whether a point's parent cannot be read, or a point newer than all that can."""
        chain = self.manifests()
        ids = [None, *(manifest.id for manifest in chain)]
        gap = any(manifest.parent not in (None, before) for manifest, before in zip(chain, ids, strict=False))
        return gap or max(self.unreadable, default=-1) > (chain[-1].id if chain else -1)

    def refresh(self) -> None:
        """Looks again, in case another process has changed the repository."""
        with self._listing:
            if (chain := self._load_chain()) != self._chain:
                self._chain = chain

    def revisions(self) -> dict[int, list[int]]:
        """For each point that has manifest files, their revisions, newest first."""
        found: dict[int, list[int]] = {}
        names = set(map(str.removesuffix, self.store.names("points"), repeat(".copy")))
        for name in filter(MANIFEST_NAME.fullmatch, names):
            if (point := int(name[:10])) in found:
                found[point] = sorted({*found[point], int(name[11:])}, reverse=True)
            else:
                found[point] = [int(name[11:])]
        return found

    def read_manifest(self, name: str) -> Manifest:
        """Reads one copy. Raises ``OSError`` or ``DamageError``."""
        stored = memoryview(self.store.load("points/" + name))
        try:
            return _decode_manifest(self.envelope.unwrap(stored, self._context(name.removesuffix(".copy"))))
        except DamageError as error:
            raise DamageError(f"{self.store.location}/points/{name} is damaged: {error}.") from error
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise DamageError(f"{self.store.location}/points/{name} is malformed: {error}.") from None

    def _context(self, name: str) -> str:
        return f"{self.config.id}:{name}"

    def _read_newest(self, point: int, revisions: list[int]) -> Manifest | None:
        for revision in revisions:
            try:
                return either_copy(manifest_name(point, revision), self.read_manifest)
            except (FileNotFoundError, DamageError):
                continue
        return None

    def _load_chain(self) -> tuple[Manifest, ...]:
        revisions = self.revisions()
        while True:
            points = sorted(revisions, reverse=True)
            with mapper(self.store.remote) as each:
                found = list(each(self._read_newest, points, map(revisions.get, points)))
            if None not in found or revisions == (revisions := self.revisions()):
                break  # Otherwise a writer replaced some files while they were being read.
        self.unreadable = [point for point, manifest in zip(points, found, strict=True) if not manifest]
        chain: list[Manifest] = []
        for manifest in filter(None, found):
            if not chain or (chain[-1].parent is not None and manifest.id <= chain[-1].parent):
                chain.append(manifest)
        return tuple(reversed(chain))
