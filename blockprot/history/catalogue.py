"""A repository's files, and the order in which they change. See docs/format.md.

A point exists once its manifest does, and its packs are durable before that.
"""

import re
import secrets
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import msgspec
from msgspec.structs import replace

from blockprot.errors import BusyError, InputError, StoppedError, UnreachableError
from blockprot.history.chain import CONFIG, MANIFEST_NAME, Chain, manifest_name, stored_config
from blockprot.history.envelope import Envelope
from blockprot.history.keys import Secret, with_new_key
from blockprot.history.manifest import Config, Manifest
from blockprot.history.shelf import Shelf
from blockprot.layers import Layer, load_layer
from blockprot.storage.disk import SyncError
from blockprot.storage.document import both_copies, encode_document
from blockprot.storage.reserve import grow_reserve, release_reserve
from blockprot.storage.store import Store

UNFINISHED = "unfinished"
"""Present while maintenance may have left files that nothing refers to."""

INCOMING = "incoming"
"""In a remote store, a claim named ``POINT-PACK`` on each pack that is on its way."""

_MANIFEST_FILE = re.compile(rf"{MANIFEST_NAME.pattern}(\.copy)?")
_PACK_FILE = re.compile(r"[0-9a-f]{32}")
_CLAIM_FILE = re.compile(r"(\d{1,10})-([0-9a-f]{32})")


def new_config(mode: str, block_size: int, secret: Secret | None = None) -> Config:
    load_layer(mode)
    if block_size not in [512 << shift for shift in range(8)]:
        raise InputError(f"The block size must be a power of two from 512 to 64K, and {block_size:,} is not.")
    return with_new_key(Config(secrets.token_hex(16), mode, block_size), secret)


class Catalogue(Chain):
    """Safe to share between threads. Whoever changes it must hold its store's lock."""

    def __init__(self, store: Store, config: Config, envelope: Envelope) -> None:
        super().__init__(store, config, envelope)
        self.shelf = Shelf(store, self.envelope, config.block_size)
        self._appended: int | None = None
        self._leased = False
        # Readers take neither of these, so a slow upload never holds them up.
        self._maintaining = threading.RLock()
        self._changing = threading.RLock()

    @property
    def layer(self) -> Layer:
        return load_layer(self.config.mode)

    def write_config(self, *, mend: bool = False) -> None:
        self.store.prepare("packs", "points")
        document = encode_document("repository", self.config)
        self.store.put("", dict.fromkeys(both_copies(CONFIG), document), mend=mend)

    def append(self, manifest: Manifest, source: Store | None = None) -> None:
        """Adds the newest point, with its packs from ``source`` unless they are here. Safe to repeat."""
        with self._changing:
            # No lock keeps others from adding to a remote store, so it is asked every time.
            remote = self.store.remote
            newest = self._newest(manifest.id) if remote or self._appended is None else self._appended
            claims = {f"{manifest.id}-{ref.id}": b"" for ref in manifest.packs if remote and source}
            if newest is not None and newest >= manifest.id:
                self._finish_append(manifest)
            else:
                if claims:
                    self.store.put(INCOMING, claims, mend=True)
                if source and manifest.packs:
                    for ref in manifest.packs:
                        self.store.take(ref.name, source)
                    self.store.sync("packs")
                self.write_manifest(manifest)
                grow_reserve(self.store, sum(ref.size for ref in manifest.packs), manifest.size)
            self._delete(INCOMING, claims)
            self._appended = manifest.id
            with self._listing:
                if self._chain is not None and (not self._chain or self._chain[-1].id < manifest.id):
                    self._chain += (manifest,)

    def revise(self, manifest: Manifest) -> Manifest:
        """Replaces a point with its next revision, dropping any between it and its parent.

        Only inside ``maintenance``, and once every pack that it names is durable.
        """
        revised = replace(manifest, revision=manifest.revision + 1)
        oldest_dropped = -1 if revised.parent is None else revised.parent + 1
        with self._changing:
            self.write_manifest(revised)
            with self._listing:
                kept = (m for m in self.manifests() if not oldest_dropped <= m.id < revised.id)
                self._chain = tuple(revised if m.id == revised.id else m for m in kept)
        return revised

    def write_manifest(self, manifest: Manifest, *, mend: bool = False) -> None:
        name = manifest_name(manifest.id, manifest.revision)
        stored = b"".join(self.envelope.wrap(msgspec.json.encode(manifest), self._context(name)))
        try:
            self.store.put("points", dict.fromkeys(both_copies(name), stored), mend=mend)
        except FileExistsError:
            raise self._other_writer(manifest) from None

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """Keeps out all other maintenance, and starts from history as it now is. Points may still be added."""
        with self._maintaining, ExitStack() as stack:
            if self.store.remote and not self._leased:
                self.check_format()
                stack.callback(self.store.lock())
                stack.callback(setattr, self, "_leased", False)
                self._leased = True
                self.refresh()
            yield

    @contextmanager
    def maintenance(self) -> Iterator[None]:
        """Brackets work that writes packs here or revises points. What it leaves unused is then removed."""
        with self.exclusively():
            self.store.put("", {UNFINISHED: b""}, mend=True)
            try:
                yield
            except (SyncError, StoppedError):
                raise  # What is durable is unknown, so nothing may be deleted.
            except BaseException:
                with suppress(OSError, UnreachableError):
                    self.tidy()
                raise
            self.tidy()

    def tidy(self) -> None:
        """Ends maintenance, even one that a crash cut short: completes manifests, and deletes what is unused."""
        with self.exclusively(), self._changing:
            if not self.store.exists(UNFINISHED):
                return
            # Another machine may be adding a point. In this order, each of its packs that is listed here
            # is either still claimed or in the chain.
            stored = set(filter(_PACK_FILE.fullmatch, self.store.names("packs")))
            claims = self.store.names(INCOMING) if self.store.remote else []
            files, revisions = set(self.store.names("points")), self.revisions()
            self.refresh()
            chain = self.manifests()
            wanted = {m: both_copies(manifest_name(m.id, m.revision)) for m in chain}
            for manifest, copies in wanted.items():
                if not files.issuperset(copies):
                    self.write_manifest(manifest, mend=True)
            if self.is_whole(chain, revisions):
                # A revision that was seen may not be durable yet, if its writer was killed.
                self.store.sync("points")
                used = {name for copies in wanted.values() for name in copies}
                ours = (name for name in files if _MANIFEST_FILE.fullmatch(name.removesuffix(".tmp")))
                self._delete("points", (name for name in ours if name not in used))
                packs = {ref.id for manifest in chain for ref in manifest.packs}
                found = list(filter(None, map(_CLAIM_FILE.fullmatch, claims)))
                coming = {claim[2] for claim in found if int(claim[1]) > chain[-1].id}
                self._delete("packs", stored - packs - coming)
                self._delete(INCOMING, (claim[0] for claim in found if claim[2] not in coming))
            self.store.delete([UNFINISHED])

    def erase(self) -> None:
        """Deletes every file that is ours."""
        release_reserve(self.store)
        self._delete("points", (n for n in self.store.names("points") if _MANIFEST_FILE.match(n)))
        self._delete("packs", filter(_PACK_FILE.fullmatch, self.store.names("packs")))
        self._delete(INCOMING, filter(_CLAIM_FILE.fullmatch, self.store.names(INCOMING)))
        self.store.delete([*both_copies(CONFIG), UNFINISHED])

    def _delete(self, folder: str, names: Iterable[str]) -> None:
        if paths := [f"{folder}/{name}" for name in sorted(names)]:
            self.store.delete(paths)
        # Even with nothing to delete: a killed process may have done that, and not lived to sync it.
        if folder != INCOMING:
            with suppress(FileNotFoundError):
                self.store.sync(folder)

    def is_whole(self, chain: tuple[Manifest, ...], revisions: dict[int, list[int]] | None = None) -> bool:
        """Whether every manifest that matters was read. Otherwise a pack that looks unused may be needed."""
        revisions = self.revisions() if revisions is None else revisions
        parents = [None, *(m.id for m in chain[:-1])]
        linked = all(
            m.parent == p and m.revision == revisions.get(m.id, [0])[0]
            for m, p in zip(chain, parents, strict=False)
        )
        return bool(chain) and linked and chain[-1].id >= max(revisions, default=0)

    def _newest(self, at_least: int) -> int | None:
        if stored_config(self.store).id != self.config.id:
            raise BusyError(f"{self.store.location} now holds the history of another volume.")
        later = self.store.names("points", after=f"{at_least:010}")
        name = max(filter(_MANIFEST_FILE.fullmatch, later), default=None)
        return None if name is None else int(name[:10])

    def _finish_append(self, manifest: Manifest) -> None:
        """The number is taken: by this very point, if a crash cut its publishing short, or by another writer."""
        revisions = self.revisions()
        found = self._read_newest(manifest.id, revisions.get(manifest.id, []))
        ours = found and (found.time_us, found.digest) == (manifest.time_us, manifest.digest)
        if not (found and ours) or max(revisions) > manifest.id:
            raise self._other_writer(manifest)
        self.write_manifest(found, mend=True)

    def _other_writer(self, manifest: Manifest) -> BusyError:
        return BusyError(f"Another writer has stored point {manifest.id} in {self.store.location}.")
