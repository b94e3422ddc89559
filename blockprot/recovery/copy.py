"""Bringing a second repository up to date.

The two share an id, and their points share numbers, times and digests. They share no file: the copy has its
own packs, key and retention. It grows one whole point at a time, so an interrupted copy is just a shorter one.
"""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from blockprot.errors import DamageError, InputError
from blockprot.history.catalogue import Catalogue
from blockprot.history.chain import manifest_name
from blockprot.history.keys import Secret
from blockprot.history.manifest import Manifest, Point
from blockprot.history.prune_plan import can_redo, is_full
from blockprot.history.retention import Retention
from blockprot.progress import Progress, silent
from blockprot.recovery.changes import written
from blockprot.recovery.destination import open_destination
from blockprot.recovery.prune import Pruner
from blockprot.recovery.repository import Location, Past
from blockprot.recovery.timeline import RepositorySource, Source, position_of
from blockprot.recovery.transfer import Bridge, Transfer, UnjoinedError
from blockprot.recovery.view import View
from blockprot.storage.disk import Disk
from blockprot.storage.document import both_copies
from blockprot.storage.locate import open_store
from blockprot.storage.posix import POSIX


@dataclass(frozen=True)
class Copied:
    destination: str
    encrypted: bool
    copied: list[Point]
    """As the destination stored them."""
    stored_bytes: int
    pruned: list[int]
    points: int
    latest: int | None
    warnings: list[str]
    damage: list[str]
    """What is wrong with the source. Whatever could be recovered was copied all the same."""


def copy(
    source: Past,
    destination: Location,
    *,
    secret: Secret | None = None,
    encrypt: bool | None = None,
    retention: Retention | None = None,
    progress: Progress = silent,
    clock: Callable[[], float] = time.time,
    disk: Disk = POSIX,
) -> Copied:
    """Adds the source's points that are newer than the destination's, and then thins that by ``retention``.

    ``secret`` is the destination's; without one, ``encrypt`` and the environment decide, as for the command.
    The source is only read, and may be written to and pruned meanwhile.
    """
    store = open_store(os.fspath(destination), disk)
    damage = _lost_points(source)
    with open_destination(store, source.catalogue, secret, encrypt) as target:
        copier = _Copier(source.source, target, damage, progress)
        with target.maintenance():
            copier.run()
        warnings, before = _warnings(target), target.manifests()
        if retention and copier.damage:
            warnings.append("Nothing was pruned, since a repair of the source may need what would go.")
        elif retention and Pruner(copier.past, clock=clock).prune(retention, progress).no_room:
            warnings.append(f"There was no room to finish pruning {store.location}.")
        kept = {manifest.id for manifest in target.manifests()}
    return Copied(
        destination=store.location,
        encrypted=target.config.encryption is not None,
        copied=copier.copied,
        stored_bytes=copier.stored_bytes,
        pruned=[manifest.id for manifest in before if manifest.id not in kept],
        points=len(kept),
        latest=max(kept, default=None),
        warnings=warnings,
        damage=copier.damage,
    )


def _lost_points(source: Past) -> list[str]:
    """Takes a fresh look at the source. A point whose manifest is unreadable would be passed over in silence."""
    catalogue = source.catalogue
    listed = max(catalogue.revisions(), default=None)
    source.source.refresh()
    latest, manifests = source.points()[-1].id, source.source.timeline().manifests
    wanted = {m.parent for m in manifests} | {listed if listed and listed > latest else None}
    lost = sorted(point for point in wanted - {m.id for m in manifests} if point is not None)
    return [f"The manifest of point {point} in {catalogue.store.location} cannot be read." for point in lost]


def _warnings(target: Catalogue) -> list[str]:
    manifests = target.manifests()
    if any(map(is_full, manifests if can_redo(target.layer) else manifests[-1:])):
        return []
    reason = "it has no full backup" if can_redo(target.layer) else f"{target.config.mode} mode cannot redo"
    return [
        f"The newest point may not be restorable from the copy alone: {reason}. "
        "Run 'blockprot backup' on the volume, and copy again."
    ]


class _Copier:
    def __init__(self, source: Source, target: Catalogue, damage: list[str], progress: Progress) -> None:
        self._source = source
        self._target = target
        self._progress = progress
        self._transfer = Transfer(source.catalogue.shelf, target.shelf, self._tick)
        self._done = self._total = 0
        self.past = RepositorySource(target)
        self.copied: list[Point] = []
        self.stored_bytes = 0
        self.damage = damage

    def run(self) -> None:
        """Only inside the target's ``maintenance``."""
        self._settle()
        last = self._manifests()[-1].id  # A busy source must not keep a copy going for ever.
        while True:
            manifests = self._manifests()
            self._check_related(manifests)
            if self._catch_up(manifests, last):
                break
            last = next((m.id for m in self._manifests() if m.id >= last), last)
        self._follow_pins()

    def _manifests(self) -> tuple[Manifest, ...]:
        return self._source.timeline().manifests

    def _newest(self) -> Manifest | None:
        return next(reversed(self._target.manifests()), None)

    def _settle(self) -> None:
        """Finishes the last step of a copy that was cut short."""
        target, newest = self._target, self._newest()
        if max(target.revisions(), default=None) != (newest and newest.id):
            raise DamageError(
                f"The newest point of {target.store.location} cannot be read; run 'blockprot check --repair'."
            )
        if newest:
            names = both_copies(f"points/{manifest_name(newest.id, newest.revision)}")
            if not all(map(target.store.exists, names)):
                target.write_manifest(newest, mend=True)
        for folder in ("", "points"):
            target.store.sync(folder)

    def _check_related(self, manifests: tuple[Manifest, ...]) -> None:
        theirs = {manifest.id: manifest for manifest in manifests}
        for ours in reversed(self._target.manifests()):
            if ours.id > manifests[-1].id:
                raise self._diverged(f"it has point {ours.id}, and the source ends at {manifests[-1].id}")
            other = theirs.get(ours.id, ours)
            if (ours.time_us, ours.size, ours.digest) != (other.time_us, other.size, other.digest):
                raise self._diverged(f"the two disagree about point {ours.id}")

    def _diverged(self, reason: str) -> InputError:
        return InputError(
            f"{self._target.store.location} has diverged from the source: {reason}. Copy to a new place."
        )

    def _catch_up(self, manifests: tuple[Manifest, ...], last: int) -> bool:
        """False if the source was pruned meanwhile, and has to be looked at again."""
        newest = self._newest()
        due = [m for m in manifests if (newest.id if newest else 0) <= m.id <= last]
        self._total = self._done + sum(ref.records for m in due for ref in m.packs)
        stuck = False
        for manifest in due:
            if stuck and not is_full(manifest):
                continue  # It would fail as the one before did, after reading the whole disk.
            for attempt in (self._as_stored, self._around_damage):
                try:
                    attempt(manifest)
                    stuck = False
                    break
                except (DamageError, InputError) as error:
                    self._source.refresh()
                    if not set(manifests) <= set(self._manifests()):
                        return False
                    if isinstance(error, InputError):
                        raise
                    self._note(error)
                    stuck = True
        return True

    def _note(self, error: DamageError) -> None:
        if str(error) not in self.damage:
            self.damage.append(str(error))

    def _as_stored(self, manifest: Manifest) -> None:
        newest, transfer = self._newest(), self._transfer
        if newest and newest.id == manifest.id:
            # A backup is sealed first and stored in full afterwards, and the last copy may have come between.
            if manifest.full is not None and newest.full is None and self._wants_full(manifest):
                revised = self._target.revise(replace(newest, full=transfer.full(manifest)))
                self.stored_bytes += revised.point.full_bytes
            return
        whole = True
        if newest is None:
            point = _bare(manifest, None)
        elif manifest.parent == newest.id:
            point = transfer.interval(manifest, newest.digest)
        else:
            point, whole = self._bridge(newest, manifest, trusting=True)
        full = transfer.full(manifest) if not whole or self._wants_full(manifest) else None
        self._add(replace(point, full=full, spares=transfer.packs(manifest.spares)))

    def _around_damage(self, manifest: Manifest) -> None:
        """Recovers the point by whatever route is left, rather than from its own packs."""
        newest = self._newest()
        if newest is None:
            view = View(self._source, manifest)
            self._add(replace(_bare(manifest, None), full=self._transfer.recovered(view)))
        elif newest.id < manifest.id:
            point, whole = self._bridge(newest, manifest, trusting=False)
            if manifest.full is not None and (not whole or self._wants_full(manifest)):
                point = replace(point, full=self._transfer.recovered(View(self._source, manifest)))
            self._add(point)

    def _wants_full(self, manifest: Manifest) -> bool:
        """The oldest point's full backup may only have been moved there by a prune, and is then no news."""
        based = can_redo(self._target.layer) and any(map(is_full, self._target.manifests()))
        return manifest.parent is not None or not based

    def _bridge(self, newest: Manifest, manifest: Manifest, *, trusting: bool) -> tuple[Manifest, bool]:
        base = next((m for m in reversed(self._manifests()) if m.id <= newest.id), None)
        blocks = None
        if base and trusting and manifest.parent == base.id:
            self._transfer.prove_interval(manifest, base.digest)
            blocks = written(self._source.timeline(), position_of(base.id), position_of(manifest.id))
        bridge = Bridge(
            View(self.past, newest), View(self._source, manifest), View(self._source, base) if base else None
        )
        try:
            delta, whole = bridge.store(self._target.layer, self._target.shelf, blocks, self._tick)
        except DamageError as error:
            if blocks is not None and isinstance(error, UnjoinedError):
                raise self._diverged(f"point {manifest.id} does not follow its point {newest.id}") from None
            if trusting and not any(map(is_full, self._target.manifests())):
                raise InputError(
                    f"{self._target.store.location} has no full backup, and the source has pruned the point "
                    "that it ends with. Run 'blockprot backup' on the volume, and copy to a new place."
                ) from None
            raise
        return replace(_bare(manifest, newest.id), delta=delta), whole

    def _add(self, manifest: Manifest) -> None:
        self._target.append(replace(manifest, revision=0))
        self.copied.append(manifest.point)
        self.stored_bytes += manifest.point.stored_bytes

    def _follow_pins(self) -> None:
        pinned = {manifest.id for manifest in self._manifests() if manifest.pinned}
        for manifest in self._target.manifests():
            if manifest.id in pinned and not manifest.pinned:
                self._target.revise(replace(manifest, pinned=True))

    def _tick(self, blocks: int) -> None:
        self._done += blocks
        self._progress("Copying", self._done, max(self._done, self._total))


def _bare(manifest: Manifest, parent: int | None) -> Manifest:
    return replace(manifest, parent=parent, delta=(), full=None, log=None, log_s=None, spares=())
