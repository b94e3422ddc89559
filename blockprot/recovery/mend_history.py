"""Mending a repository's config, manifests and packs.

Each step writes new files and then one manifest revision, so a crash leaves the step either done or undone.
"""

from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from blockprot.history.chain import manifest_name
from blockprot.history.digest import EMPTY
from blockprot.history.extents import END
from blockprot.history.manifest import Manifest
from blockprot.progress import Progress
from blockprot.recovery.check import Survey, config_faults, folder_faults, problem_with, series_of
from blockprot.recovery.findings import Notes
from blockprot.recovery.mend_packs import KEPT, PackMender, Series, keep_copy
from blockprot.recovery.rebuild import Rebuilt
from blockprot.recovery.scrub import add_changes
from blockprot.recovery.timeline import Source, position_of
from blockprot.recovery.versions import Versions
from blockprot.storage.document import both_copies


class Newest(NamedTuple):
    """What a volume knows of its newest point in the repository."""

    id: int
    time_us: int
    size: int | None
    digest: str | None


class HistoryMender:
    """The caller holds the store's lock."""

    def __init__(self, source: Source, survey: Survey, notes: Notes, progress: Progress) -> None:
        self._catalogue = catalogue = source.catalogue
        self._store = catalogue.store
        self._survey = survey
        self._notes = notes
        keep = partial(keep_copy, self._store)
        self._packs = PackMender(Versions(source), catalogue.shelf, survey.packs, notes, progress, keep=keep)

    def mend(self, newest: Newest | None = None) -> None:
        published = newest.id if newest else None
        self._notes.repaired += [f"Made {fault.file} again." for fault in folder_faults(self._store)]
        self._store.prepare("packs", "points")
        if faults := config_faults(self._store, self._catalogue.config):
            self._catalogue.write_config(mend=True)
            self._notes.repaired += [f"Wrote {fault.file} again." for fault in faults]
        # The packs of a lost manifest look unused, and maintenance could end by deleting them.
        orphans = self._orphans() if self._survey.lost_points(published) else []
        if not all(keep_copy(self._store, name) for name in orphans):
            return
        with self._catalogue.maintenance():
            self._mend_copies()
            self._survey.look(published)
            chain = self._survey.catalogue.manifests()
            digests: dict[int | None, str] = {m.id: m.digest for m in chain}
            for manifest in chain:
                self._mend_packs(manifest, digests.get(manifest.parent))
            whole = []
            for point in self._survey.lost_points(published):
                self._survey.look(published)
                whole.append(self._mend_point(point, newest))
        if all(whole):
            self._store.delete(name + KEPT for name in orphans)

    def _orphans(self) -> list[str]:
        used = {ref.id for manifest in self._survey.catalogue.manifests() for ref in manifest.packs}
        return [
            f"packs/{name}"
            for name in sorted(self._store.names("packs"))
            if name.isalnum() and name not in used
        ]

    def _mend_copies(self) -> None:
        """A server still has the manifests in memory, so there even both copies are written again."""
        chain, revisions = self._catalogue.manifests(), self._catalogue.revisions()
        for manifest in chain:
            revision = max([manifest.revision, *revisions.get(manifest.id, ())])
            copies = both_copies(manifest_name(manifest.id, revision))
            if not any(problem_with(self._catalogue.read_manifest, name) for name in copies):
                continue
            if revision == manifest.revision:
                self._catalogue.write_manifest(manifest, mend=True)
            else:
                self._catalogue.revise(replace(manifest, revision=revision))
            self._notes.repaired.append(f"Wrote the manifest of point {manifest.id} again.")
        self._catalogue.refresh()

    def _mend_packs(self, manifest: Manifest, parent_digest: str | None) -> None:
        position, revised = position_of(manifest.id), manifest
        since_parent = parent_digest and add_changes(manifest.digest, [parent_digest], -1)
        for role, packs in series_of(manifest).items():
            at, change = {"delta": (position - 1, since_parent), "full": (position, manifest.digest)}.get(
                role, (position, None)
            )
            if (mended := self._packs.mend(Series(manifest.id, role, packs, at, change))) != packs:
                revised = self._catalogue.revise(replace(revised, **{role: mended}))

    def _mend_point(self, point: int, newest: Newest | None) -> bool:
        """Works out a point whose manifest is lost from its neighbours. True if it is whole again."""
        chain = self._survey.catalogue.manifests()
        previous = next((m for m in reversed(chain) if m.id < point), None)
        child = next((m for m in chain if m.parent == point), None)
        if child:
            digest = self._survey.digest_after(child.digest, child.delta, -1)
            if previous and (previous.size != child.size or not digest):
                return self._bridge(previous, child)
            # Never the state of a later time than the one that is asked for.
            known = Newest(point, child.time_us - 1, child.size, digest)
        elif newest and newest.id == point:
            known = newest
        else:
            return False
        if not (known.digest and known.size and (rebuilt := self._between(previous, point, known.digest))):
            return False
        if not previous and (rebuilt.lost or any(r.end > self._blocks_in(known.size) for r in rebuilt.packs)):
            return False
        revision = self._catalogue.revisions().get(point, [0])[0] + 1
        manifest = Manifest(
            point, previous.id if previous else None, known.time_us, known.size, known.digest, revision
        )
        self._note_dropped(previous, point)
        self._catalogue.write_manifest(replace(manifest, **{"delta" if previous else "full": rebuilt.packs}))
        self._catalogue.refresh()
        self._notes.repaired.append(
            f"Worked out point {point} from its neighbours, without any name that it had."
        )
        return not rebuilt.lost

    def _bridge(self, previous: Manifest, child: Manifest) -> bool:
        """Joins the two neighbours of a point that cannot be told, as pruning it would have."""
        rebuilt = self._between(previous, child.id, child.digest)
        if rebuilt and not rebuilt.lost:
            self._catalogue.revise(replace(child, parent=previous.id, delta=rebuilt.packs, log=None))
            self._notes.given_up.append(
                f"Point {child.parent}, whose manifest is lost. Its neighbours are joined."
            )
        return False

    def _between(self, previous: Manifest | None, point: int, digest: str) -> Rebuilt | None:
        before = position_of(previous.id) if previous else None
        rebuilt = self._packs.rebuilder.compare(0, END, before, position_of(point))
        if add_changes(previous.digest if previous else EMPTY, [rebuilt.change]) == digest:
            return rebuilt
        self._catalogue.shelf.delete(rebuilt.packs)
        return None

    def _note_dropped(self, previous: Manifest | None, point: int) -> None:
        first = previous.id + 1 if previous else 0
        if first < point:
            gone = f"point {first}" if first == point - 1 else f"points {first}-{point - 1}"
            self._notes.given_up.append(f"Whatever had not been pruned of {gone}.")

    def _blocks_in(self, size: int) -> int:
        return -(-size // self._catalogue.config.block_size)
