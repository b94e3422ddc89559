"""What there is to recover from, and what each source would lose if the failure came now."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from blockprot.errors import DamageError, InputError
from blockprot.history.keys import DEST_PREFIX, secret_from_environment
from blockprot.history.manifest import Manifest, Point
from blockprot.history.prune_plan import can_redo, can_undo, is_full
from blockprot.models.equipment import Scope
from blockprot.models.policy import Cadence, Copy, Policy, Splits
from blockprot.progress import Progress
from blockprot.recovery.repository import Repository
from blockprot.serve import operations
from blockprot.serve.policy_record import sound_record
from blockprot.serve.rehearsal import FileFeed, PointFeed, Rehearsal, rehearse, rehearse_in_volume
from blockprot.storage.posix import POSIX
from blockprot.units import format_duration
from blockprot.volume.locations import repository_at
from blockprot.volume.role import role_of
from blockprot.volume.state import load_state

THIS_STANDBY = "this standby"


@dataclass(frozen=True)
class Offer:
    """What a source holds at one moment."""

    point: int | None
    loss_s: float | None
    worst_case: Callable[[Policy], float | None]
    rehearse: Callable[[Path, Progress], Rehearsal] | None
    """None if it cannot be recovered from this host."""
    note: str | None = None


@dataclass(frozen=True)
class Source:
    scope: Scope
    name: str
    offer: Callable[[], Offer]


class Sources:
    def __init__(self, path: Path, policy: Policy) -> None:
        self._path = path
        self._policy = policy
        self._state = load_state(POSIX, path)
        self.role = role_of(self._state)

    def __iter__(self) -> Iterator[Source]:
        policy = self._policy
        yield Source(Scope.OBJECT, "volume", self._earlier_state)
        yield Source(policy.repository.place.widest_scope, "repository", self._repository)
        if self.role.standby:
            yield Source(Scope.SITE, THIS_STANDBY, self._own_disk)
            return
        if splits := policy.splits:
            yield Source(splits.storage.place.widest_scope, "split mirror", partial(self._split, splits))
        for copy in policy.copies:
            yield Source(copy.storage.place.widest_scope, copy.name, partial(self._copy, copy))
        if policy.standby:
            yield Source(policy.standby.storage.place.widest_scope, "standby", self._standby)
        elif operations.status(self._path).mirror:
            yield Source(Scope.SITE, "standby", self._standby)

    def history(self) -> Repository:
        return repository_at(str(self._path))

    def _earlier_state(self) -> Offer:
        history, now, age, note = self.history(), time.time(), self._policy.usual_target_age, None
        points, layer = history.points(), history.catalogue.layer
        usable = points if can_undo(layer) or can_redo(layer) else [p for p in points if p.full] or points
        if (span := max(now - usable[0].time, 0)) < age:
            if self._policy.target_age is not None and usable[0].id:
                raise DamageError(
                    f"History goes back {format_duration(span)}, and the target age is {format_duration(age)}."
                )
            age = span / 2
            note = (
                f"History is only {format_duration(span)} old, so the object failure goes back half of that."
            )
        target = now - age
        point = next((p for p in reversed(usable) if p.time <= target), usable[0])
        later = next((p for p in points if p.id > point.id), None)
        instant = target if later and later.continuous and later.size == point.size else None
        unchanged = later is not None and not later.blocks and later.time > target
        loss = 0.0 if instant or unchanged else max(min(target - point.time, self._loss(point, now)), 0)
        run = partial(rehearse_in_volume, self._path, point.id, instant)
        return Offer(point.id, loss, lambda policy: policy.object_loss(age), run, note)

    def _repository(self) -> Offer:
        return self._alone(self.history, lambda policy: _worst(policy.storing))

    def _copy(self, copy: Copy) -> Offer:
        def opened() -> Repository:
            repository = Repository.open(copy.to, secret=secret_from_environment(DEST_PREFIX))
            if repository.catalogue.config.id != self._state.config.id:
                raise InputError(f"{copy.to} holds the history of another volume.")
            return repository

        return self._alone(
            opened, lambda policy: policy.copy_loss(policy.copies[self._policy.copies.index(copy)])
        )

    def _alone(self, opened: Callable[[], Repository], worst_case: Callable[[Policy], float | None]) -> Offer:
        opened()  # Any passphrase is asked for now, and not on the clock.
        now, repository = time.time(), opened()
        repository.points()
        point = _newest_alone(repository, repository.catalogue.manifests()).point
        run = partial(rehearse, lambda: PointFeed(opened(), point.id))
        return Offer(point.id, self._loss(point, now), worst_case, run)

    def _split(self, splits: Splits) -> Offer:
        now, record = time.time(), sound_record(self._path, self._state.config.id)
        turns = {file: record.turns.get(str(file)) for file in splits.files} if record else {}
        held = {file: turn.point for file, turn in turns.items() if turn and turn.point}
        if not held:
            raise DamageError("None has been split off yet; 'blockprot serve --policy' does that.")
        file, point = max(held.items(), key=lambda pair: pair[1].id)
        run = partial(rehearse, partial(FileFeed, file, self._state.config.block_size, point.digest))
        return Offer(point.id, self._loss(point, now), lambda p: _worst((p.splits or splits).cadence), run)

    def _standby(self) -> Offer:
        mirror = operations.status(self._path).mirror
        note = "The standby was not recovered, since its disk is out of this host's reach; drill it there."
        if mirror is None:
            loss, note = None, f"{note} No server is mirroring to it, so its loss is unknown."
        elif mirror.warning:
            loss, note = mirror.lag_s, f"{note} {mirror.warning}"
        else:
            # What a sync standby lacks has not been acknowledged.
            loss = 0.0 if mirror.protocol == "sync" else mirror.lag_s
        return Offer(
            None, loss, lambda policy: policy.standby.cadence.worst if policy.standby else None, None, note
        )

    def _own_disk(self) -> Offer:
        if not self.role.seeded:
            raise DamageError("It has never been brought up to date.")
        now, point = time.time(), self.history().points()[-1]
        note = (
            "This is a standby, so its newest point was recovered, and the loss is that point's age. "
            "'promote' copies nothing, and loses only the lag that a drill of the primary shows."
        )

        def worst_case(policy: Policy) -> float | None:
            return (
                policy.sealing.worst + policy.standby.cadence.worst
                if policy.sealing and policy.standby
                else None
            )

        run = partial(rehearse_in_volume, self._path, point.id, None)
        return Offer(point.id, max(now - point.time, 0), worst_case, run, note)

    def _loss(self, point: Point, now: float) -> float:
        """The span from the last time that the disk is known to have been as at the point."""
        status, state, since = operations.status(self._path), load_state(POSIX, self._path), point.time
        if point.digest == state.digest and not (status.unsealed or status.waiting_points):
            return 0.0
        for later in (each for each in self.history().points() if each.id > point.id):
            if later.digest != point.digest:
                break
            since = later.time
        # A volume that was closed cleanly has not been written since.
        until = min(now, state.image_modified / 1e9) if state.clean and state.image_modified else now
        return max(until - since, 0.0)


def _worst(cadence: Cadence | None) -> float | None:
    return cadence.worst if cadence else None


def _newest_alone(repository: Repository, manifests: Sequence[Manifest]) -> Manifest:
    fulls = [manifest for manifest in manifests if is_full(manifest)]
    if not fulls:
        raise DamageError("It holds no full backup; 'blockprot backup' stores one.")
    return manifests[-1] if can_redo(repository.catalogue.layer) else fulls[-1]
