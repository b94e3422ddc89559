"""A new, writable volume from the past of another.

A clone's repository has its own names for the packs that it needs, so nothing that the source deletes
matters to it. As with any new volume its state is written last, and until then there is no volume.
"""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from blockprot.errors import InputError
from blockprot.history.catalogue import Catalogue
from blockprot.history.delta import holding
from blockprot.history.extents import Extents
from blockprot.history.keys import Secret, sibling_config
from blockprot.history.manifest import Config, Manifest, Point
from blockprot.history.naming import When, resolve
from blockprot.history.pack_writer import PackWriter
from blockprot.history.prune_plan import whole_chain
from blockprot.history.records import chunk_blocks
from blockprot.history.shelf import Shelf
from blockprot.progress import Progress, silent
from blockprot.recovery.lineage import lineage_of
from blockprot.recovery.repository import Location, Past, Repository
from blockprot.recovery.restore import refusal
from blockprot.recovery.view import View
from blockprot.storage.locate import is_url
from blockprot.storage.reserve import resize_reserve
from blockprot.storage.store import DirectoryStore
from blockprot.volume.create import building, finish, founding, new_state
from blockprot.volume.filling import copy_blocks, list_blocks
from blockprot.volume.image import Image
from blockprot.volume.state import HISTORY, STAGING, Staged, State
from blockprot.volume.volume import Volume

FILLED_AT_ONCE_BYTES = 64 << 20
"""So little data is copied in a moment, and a whole image is worth that."""


@dataclass(frozen=True)
class Cloned:
    point: Point
    """The new volume's latest."""
    source_point: int
    instant: float | None
    filling: bool
    """Whether the image still lacks blocks, which are read from history."""
    copied_because: str | None
    """Why history was copied, if it could not be shared."""


def clone(
    past: Past,
    at: When,
    path: Location,
    *,
    repository: Location | None = None,
    fill: bool = False,
    force: bool = False,
    secret: Secret | None = None,
    progress: Progress = silent,
) -> Cloned:
    """Leaves the new volume closed. It is encrypted if the source is, under the same secret."""
    path, disk, source = Path(path), past.disk, past.catalogue
    location = None if repository is None else os.fspath(repository)
    _check_apart(past, path, location or str(path / HISTORY))
    wanted = past.view(at)
    manifests = past.source.timeline().manifests
    manifest = resolve(manifests, wanted.point)
    state = _state_at(manifest, sibling_config(source.config, secret, source.store.location), location)
    lineage = _as_own(lineage_of(source.layer, manifests, manifest.id))

    with founding(disk, path, state, secret, force=force) as (image, catalogue):
        view = past.view(manifest.id)
        if obstacle := _link(source, catalogue, lineage):
            full = copy_blocks(image, state, view, catalogue.shelf, progress)
            lineage = _as_own([replace(manifest, full=full)])
        else:
            state = _start_image(image, state, view, catalogue.shelf, [] if fill else lineage, progress)
        for each in lineage:
            catalogue.write_manifest(each)
        resize_reserve(catalogue.store, sum(ref.size for m in lineage for ref in m.packs), state.size)
        if wanted.instant is not None:
            staging = Shelf(DirectoryStore(disk, path / STAGING), catalogue.envelope, past.block_size)
            following = next(m.id for m in manifests if m.parent == manifest.id)
            state = replace(state, staged=_stage(staging, wanted, past.written(manifest.id, following)))
        finish(disk, path, state, image)

    latest = lineage[-1].point
    if state.staged:
        with Volume.open(path, secret=secret, background=False, disk=disk) as volume:
            latest = volume.find("latest")
    return Cloned(latest, manifest.id, wanted.instant, state.filling, obstacle)


def take_over(
    repository: Repository,
    path: Location,
    at: When = "latest",
    *,
    fill: bool = False,
    force: bool = False,
    secret: Secret | None = None,
    progress: Progress = silent,
) -> Cloned:
    """A volume that carries on a repository's history, in place of the one that is gone.

    It starts from the newest point. An earlier state is then reached by a rollback, so no point is lost.
    """
    path, disk, catalogue = Path(path), repository.disk, repository.catalogue
    location = catalogue.store.location
    if _within(str(path), location):
        raise InputError(f"The volume {path} cannot be inside its repository.")
    with ExitStack() as stack:
        stack.callback(catalogue.store.lock())
        catalogue.refresh()
        manifests, wanted = whole_chain(catalogue), repository.view(at)
        newest = manifests[-1]
        at_home = not is_url(location) and Path(location).resolve() == (path / HISTORY).resolve()
        state = _state_at(newest, catalogue.config, None if at_home else location)
        lineage = [] if fill else lineage_of(catalogue.layer, manifests, newest.id)
        image = stack.enter_context(building(disk, path, state, force=force))
        state = _start_image(image, state, repository.view(newest.id), catalogue.shelf, lineage, progress)
        finish(disk, path, state, image)

    latest = newest.point
    if wanted.point.id != newest.id:
        with Volume.open(path, secret=secret, background=False, disk=disk) as volume:
            latest = volume.rollback(wanted.instant or wanted.point, progress=progress)
    return Cloned(latest, wanted.point.id, wanted.instant, state.filling, None)


def _state_at(manifest: Manifest, config: Config, repository: str | None) -> State:
    state = new_state(config, manifest.size, repository=repository, adopt=None, journal_size=None)
    return replace(state, digest=manifest.digest, published=manifest.id, published_us=manifest.time_us)


def _as_own(lineage: Sequence[Manifest]) -> list[Manifest]:
    """The points as a history of their own, with only what redo reads."""
    plain = [replace(m, revision=0, pinned=False, log=None, log_s=None, spares=()) for m in lineage]
    return [replace(m, parent=None, delta=(), bytes_written=0, bytes_read=0) for m in plain[:1]] + plain[1:]


def _link(source: Catalogue, target: Catalogue, lineage: Sequence[Manifest]) -> str | None:
    """Shares the packs, or none of them and says why."""
    theirs, ours = source.store, target.store
    if not lineage:
        return "the point cannot be redone from a full backup"
    if not (isinstance(theirs, DirectoryStore) and isinstance(ours, DirectoryStore)):
        return "only local repositories can share files"
    packs = [ref for manifest in lineage for ref in manifest.packs]
    try:
        if all(ours.disk.link(theirs.root / ref.name, ours.root / ref.name) for ref in packs):
            ours.sync("packs")
            return None
        obstacle = "the two repositories cannot share files by hard links"
    except FileNotFoundError:
        obstacle = "a file that redo needs is missing"
    target.shelf.delete(packs)
    return obstacle


def _start_image(
    image: Image, state: State, view: View, shelf: Shelf, lineage: Sequence[Manifest], progress: Progress
) -> State:
    """Leaves the blocks for later if the lineage can supply them, and there are many."""
    blocks = sum(ref.records for manifest in lineage for ref in manifest.delta + (manifest.full or ()))
    large = min(blocks * image.block_size, view.size) > FILLED_AT_ONCE_BYTES
    if large and list_blocks(image, shelf, lineage, progress):
        return replace(state, filling=True)
    copy_blocks(image, state, view, None, progress)
    return state


def _stage(staging: Shelf, instant: View, written: Extents) -> Staged:
    """The change from a point to an instant after it, which the volume applies when it is first opened."""
    with PackWriter(staging, compressing=False) as writer:
        for lbas in written.chunks(chunk_blocks(staging.block_size)):
            found = instant.recover(lbas)
            if not found.ok.all():
                raise refusal(instant, Extents.of(lbas[~found.ok]), "No volume was made.")
            writer.add(holding(lbas, found.sums, found.blocks))
    return Staged(writer.packs, instant.size, seal=True, name=None)


def _check_apart(past: Past, path: Path, repository: str) -> None:
    """Making a volume may erase what is in its place, and deleting the source must not take the clone along."""
    theirs = [past.catalogue.store.location]
    if isinstance(past, Volume):
        theirs += [str(past.path), str(past.path / past.ledger.state.image)]
    for ours in (str(path), repository):
        if any(_within(ours, place) or _within(place, ours) for place in theirs):
            raise InputError(f"{ours} overlaps the source of the clone; name a place of its own.")


def _within(inner: str, outer: str) -> bool:
    if is_url(inner) or is_url(outer):
        return f"{inner.rstrip('/')}/".startswith(f"{outer.rstrip('/')}/")
    return Path(inner).resolve().is_relative_to(Path(outer).resolve())
