"""Thinning history, pinning points, and ending continuous history.

Everything new is written and proved first, and only then are manifests revised, each of which drops a whole
span of points at once. A crash therefore leaves some spans dropped and the others as they were.
"""

import errno
import os
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from blockprot.errors import DamageError
from blockprot.history.manifest import Manifest, Point
from blockprot.history.naming import When, resolve
from blockprot.history.prune_plan import PrunePlan, Span, plan_cut, plan_prune, spans_of, whole_chain
from blockprot.history.retention import Retention, in_window
from blockprot.progress import Progress, silent
from blockprot.recovery.spares import store_spares
from blockprot.recovery.succession import stand_alone, succeed
from blockprot.recovery.timeline import Source, position_of
from blockprot.storage.disk import is_disk_full
from blockprot.storage.reserve import release_reserve, resize_reserve

_MANIFEST_BYTES = 8 << 10
_AMPLE_BYTES = 512 << 20

Bracket = Callable[[], AbstractContextManager[object]]


@dataclass(frozen=True)
class Pruned:
    plan: PrunePlan
    freed_bytes: int
    no_room: list[int]
    """The points that should have gone and are still there, for want of space to do the work."""


class Pruner:
    """Works on the past of an open volume, or on a repository whose lock the caller holds. Starts no thread.

    A volume gives a ``guard`` that is told of failed writes, and a ``pause`` that keeps its writers from taking
    the space of the reserve while that is released.
    """

    def __init__(
        self,
        source: Source,
        *,
        window_s: float | None = None,
        clock: Callable[[], float] = time.time,
        guard: Bracket = nullcontext,
        pause: Bracket = nullcontext,
    ) -> None:
        self._source = source
        self._catalogue = source.catalogue
        self._window_s = window_s
        self._clock = clock
        self._guard = guard
        self._pause = pause

    def plan(self, retention: Retention) -> PrunePlan:
        live = self._source.timeline().live is not None
        return plan_prune(self._catalogue, retention, now=self._clock(), window_s=self._window_s, live=live)

    def prune(self, retention: Retention, progress: Progress = silent) -> Pruned:
        """Raises ``DamageError`` rather than drop what a kept point may need."""
        with self._catalogue.exclusively():
            plan = self.plan(retention)
            drop = [point.id for point in plan.drop]
            left = self._thin(drop, plan.expire, progress)
        return self._outcome(plan, sorted(set(left) & set(drop)))

    def cut_before(self, at: When, progress: Progress = silent) -> Pruned:
        """Removes every earlier point, even those that are damaged or cannot be read."""
        with self._catalogue.exclusively():
            plan = plan_cut(self._catalogue, at)
            first = resolve(self._catalogue.manifests(), plan.keep[0].point)
            if first.parent is not None:
                alone = stand_alone(self._catalogue.shelf, first, progress)

                def revise() -> None:
                    if resolve(self._catalogue.manifests(), first.id) == first:
                        self._catalogue.revise(alone)

                self._even_if_full(revise)
        return self._outcome(plan, [])

    def _outcome(self, plan: PrunePlan, no_room: list[int]) -> Pruned:
        before = sum(point.stored_bytes for point in (*plan.drop, *(kept.point for kept in plan.keep)))
        after = _stored_bytes([m for m in self._catalogue.manifests() if m.id <= plan.keep[-1].point.id])
        self._fill_reserve()
        return Pruned(plan, before - after, no_room)

    def expire_logs(self) -> list[int]:
        """Thins continuous history that has left its window to points, and returns those points."""
        logged, now = (m for m in self._catalogue.manifests() if m.log is not None), self._clock()
        expired = [m.id for m in logged if not in_window(m, self._window_s, now)]
        if not expired:
            return []
        with self._catalogue.exclusively():
            return sorted(set(expired) - set(self._thin([], expired, silent)))

    def pin(self, at: When, *, pinned: bool = True) -> Point:
        """A pinned point is kept by every prune."""
        # Unpinning has to work across a gap, since a pin stands in the way of removing that.
        point = resolve(whole_chain(self._catalogue) if pinned else self._catalogue.manifests(), at).id

        def revise() -> None:
            if (manifest := resolve(self._catalogue.manifests(), point)).pinned != pinned:
                self._catalogue.revise(replace(manifest, pinned=pinned))

        self._even_if_full(revise)
        return resolve(self._catalogue.manifests(), point).point

    def _even_if_full(self, work: Callable[[], None]) -> None:
        if not self._fits(work):
            with self._catalogue.exclusively(), self._on_reserve():
                if not self._fits(work):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self._catalogue.store.location)

    def _thin(self, drop: list[int], expire: list[int], progress: Progress) -> list[int]:
        """Does it all at once if there is room, and otherwise in parts. Returns the points that it could not."""
        dropping = set(drop)

        def attempt(points: list[int], *, last_resort: bool) -> bool:
            going = dropping.intersection(points)
            if not last_resort and self._may_not_fit(going):
                return False
            return self._fits(partial(self._revise, going, set(points) - going, progress))

        def in_parts(points: list[int], *, tight: bool) -> list[int]:
            if not points or attempt(points, last_resort=tight and len(points) == 1):
                return []
            if not (half := len(points) // 2):
                return points
            return in_parts(points[:half], tight=tight) + in_parts(points[half:], tight=tight)

        left = expire + drop
        if not left or attempt(left, last_resort=False):
            return []
        if (space := self._catalogue.store.space()) and space.free > _AMPLE_BYTES:
            left = in_parts(left, tight=False)  # so that writers are held back only for what needs it
        with self._on_reserve() if left else nullcontext():
            # What one part frees may be the room that another lacked.
            while len(left) > len(left := in_parts(left, tight=True)):
                pass
        return left

    def _revise(self, drop: Collection[int], expire: Collection[int], progress: Progress) -> None:
        catalogue = self._catalogue
        before = whole_chain(catalogue)
        spans = list(spans_of(before, drop))
        changed = {m.id: replace(m, log=None, log_s=None) for m in before if m.id in expire}
        try:
            for number, span in enumerate(spans):
                progress("Pruning", number, len(spans))
                changed[span.heir.id] = succeed(self._source, span, progress)
        except DamageError as error:
            raise DamageError(
                f"{error} The points that a repair may need were not pruned; run 'blockprot check --repair'."
            ) from error

        if spans:
            gone = {manifest.id for span in spans for manifest in span.dropped}
            after = [changed.get(m.id, m) for m in before if m.id not in gone]
            recent = [s for s in self._source.timeline().steps if s.position > position_of(before[-1].id)]
            spares = store_spares(catalogue, before, after, recent)
            for manifest in (m for m in before if m.id in spares):
                revised = catalogue.revise(replace(manifest, spares=spares[manifest.id]))
                if heir := changed.get(manifest.id):
                    changed[heir.id] = replace(heir, spares=revised.spares, revision=revised.revision)
        for point in sorted(changed):
            catalogue.revise(changed[point])

    def _fits(self, work: Callable[[], None]) -> bool:
        """Does some maintenance. If the disk fills, removes what that had written and returns False."""
        try:
            with self._guard(), self._catalogue.maintenance():
                work()
        except OSError as error:
            if not is_disk_full(error):
                raise
            return False
        return True

    def _may_not_fit(self, drop: Collection[int]) -> bool:
        """Filling the disk to find out would stall a served volume's writers."""
        space = self._catalogue.store.space()
        needed = sum(map(_room_for, spans_of(self._catalogue.manifests(), drop)))
        return space is not None and space.free < needed + _MANIFEST_BYTES

    @contextmanager
    def _on_reserve(self) -> Iterator[None]:
        with self._pause():  # First, or a destage that is waiting for room would take it.
            release_reserve(self._catalogue.store)
            try:
                yield
            finally:
                self._fill_reserve()

    def _fill_reserve(self) -> None:
        manifests = self._catalogue.manifests()
        resize_reserve(self._catalogue.store, _stored_bytes(manifests), manifests[-1].size)


def _stored_bytes(manifests: Sequence[Manifest]) -> int:
    return sum(ref.size for manifest in manifests for ref in manifest.packs)


def _room_for(span: Span) -> int:
    """A generous guess at what dropping a span writes before it deletes anything."""
    members = (*span.dropped, span.heir)
    deltas = sum(ref.size for manifest in members for ref in manifest.delta)
    disk = max(manifest.size for manifest in members)
    room = _MANIFEST_BYTES + (0 if span.parent is None else min(deltas, 2 * disk))
    if span.fulls and span.heir.full is None:
        room += min(sum(ref.size for ref in span.fulls[-1].full or ()) + deltas, disk + disk // 100)
    return room
