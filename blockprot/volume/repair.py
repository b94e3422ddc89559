"""Repairing a volume: first its files, and then whatever needs the volume open, such as sealing a point."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from blockprot.errors import DamageError, InputError
from blockprot.history.chain import is_repository
from blockprot.history.extents import Extents
from blockprot.history.keys import Secret
from blockprot.progress import Progress, silent
from blockprot.recovery.check import FOREIGN, Survey, config_faults
from blockprot.recovery.findings import Checked, Notes
from blockprot.recovery.mend_history import HistoryMender, Newest
from blockprot.recovery.repair import (
    LASTING,
    MOST_ROUNDS,
    back_up_newest,
    cannot_be_redone,
    finish_maintenance,
)
from blockprot.recovery.repository import Location
from blockprot.storage.disk import Disk
from blockprot.storage.posix import POSIX
from blockprot.volume.accept import accept_blocks, keep_outside_change
from blockprot.volume.check import OVERTAKEN, Inspection, has_lost_state, wrong_size
from blockprot.volume.check_image import live_of, table_digest
from blockprot.volume.ledger import Ledger
from blockprot.volume.mend_image import UNPROVED, mend_image, replace_missing, take_as_it_stands
from blockprot.volume.mend_journal import mend_journal
from blockprot.volume.mend_state import break_history, mend_staging, rebuild_state, recommit, stuck_packs
from blockprot.volume.opening import Opened, lock_volume, open_parts
from blockprot.volume.state import HISTORY, STAGING
from blockprot.volume.volume import Volume

Outside = Literal["seal-and-undo", "keep", "take-back"]
"""What becomes of a change that something else has made to an adopted image."""


@dataclass(frozen=True)
class Choices:
    """What a repair does only when told to."""

    outside: Outside = "seal-and-undo"
    accept_loss: bool = False
    """Take live blocks that nothing can heal as they stand. Otherwise reading them fails until they are written."""
    repository: str | None = None
    image: str | None = None
    """These two say where things are, to a volume that has lost its state."""


def repair_volume(
    path: Location,
    choices: Choices | None = None,
    *,
    secret: Secret | None = None,
    disk: Disk = POSIX,
    progress: Progress = silent,
    clock: Callable[[], float] = time.time,
) -> Checked:
    """Repairs a volume that no one has open, without threads. Returns how things stand afterwards."""
    path, repair = Path(path), _Repair(choices or Choices(), progress, clock)
    places = repair.choices.repository, repair.choices.image
    if has_lost_state(disk, path):
        repair.notes.repaired.append(rebuild_state(disk, path, *places, secret, round(clock() * 1e6)))
    elif any(places):
        raise InputError(f"{path} still has its state, so it needs neither --repo nor --image.")

    def inspect(work: Callable[[Opened], Checked]) -> Checked:
        with ExitStack() as files:
            state = lock_volume(disk, path, files)
            return work(open_parts(disk, path, state, "write", files, secret))

    for _ in range(MOST_ROUNDS):
        changes = repair.notes.changes
        checked = inspect(repair.mend_closed)
        if repair.notes.changes == changes:
            break
    if repair.can_open and (repair.notes.changes or not checked.sound):
        with Volume.open(path, secret=secret, clock=clock, background=False, disk=disk) as volume:
            if not volume.ledger.state.clean:
                checked = repair.recover(volume)
            checked = repair.finish(volume, checked)
    return repair.notes.added_to(checked)


def repair_open(volume: Volume, choices: Choices | None = None, progress: Progress = silent) -> Checked:
    """Repairs what is safe to while other threads go on using the volume, and advises on the rest."""
    repair = _Repair(choices or Choices(), progress, time.time)
    for _ in range(MOST_ROUNDS):
        changes = repair.notes.changes
        checked = repair.mend_open(Opened(volume.ledger, volume.backlog, volume.damage))
        if repair.notes.changes == changes:
            break
    return repair.notes.added_to(repair.finish(volume, checked) if repair.can_open else checked)


class _Repair:
    def __init__(self, choices: Choices, progress: Progress, clock: Callable[[], float]) -> None:
        self.choices = choices
        self.notes = Notes()
        self.can_open = False
        """Whether the last round left nothing in the way of sealing a point."""
        self._progress = progress
        self._clock = clock
        self._survey: Survey | None = None
        self._outside: Extents | None = None
        self._half_applied = False

    def mend_closed(self, opened: Opened) -> Checked:
        """One round. What it returns is still true only if the round changed nothing."""
        ledger, notes, progress = opened.ledger, self.notes, self._progress
        found, checked = self._inspect(opened)
        changes, self.can_open = notes.changes, False
        if not self._is_ours(ledger, checked):
            return checked
        with ExitStack() as stack:
            if found.history_faults:
                ledger.catalogue.store.prepare("points")  # There must be a directory to lock.
            stack.callback(ledger.catalogue.store.lock())
            if checked.sound:
                finish_maintenance(ledger.catalogue, notes)
            self._mend_state(ledger, found)
            if found.journal_faults and (ledger.live or not ledger.state.applying):
                mend_journal(ledger, notes, progress)
                return checked
            if not ledger.live:
                replace_missing(ledger, notes, progress, accept_loss=self.choices.accept_loss)
            elif found.image:
                self._mend_image(ledger, found, checked)
            self._mend_history(ledger, found)
            if _in_staging(ledger, checked):
                self._half_applied |= mend_staging(ledger, found.survey, notes, progress)
            if notes.changes == changes and found.image:
                self._break_if_stuck(ledger, found)
        return checked

    def mend_open(self, opened: Opened) -> Checked:
        ledger = opened.ledger
        found, checked = self._inspect(opened)
        self.can_open = False
        if not self._is_ours(ledger, checked):
            return checked
        assert found.image
        self._mend_state(ledger, found)
        gone = not all(ledger.disk.exists(Path(fault.file)) for fault in found.image_faults)
        outside = ledger.state.adopted and bool(found.image.blocks or wrong_size(ledger) is not None)
        if not gone:
            mend_image(ledger, found.image, self.notes, self._progress, blocks=not ledger.state.adopted)
        self._mend_history(ledger, found)
        if gone:
            self.notes.advice.append("The server still holds what was deleted: run 'blockprot backup' first.")
        if gone or outside or found.journal_faults or not found.image.proved or _in_staging(ledger, checked):
            self.notes.advice.append("The rest cannot be repaired under a server: stop it, and repair again.")
        else:
            self.can_open = True
        return checked

    def recover(self, volume: Volume) -> Checked:
        """Empties the journal of a volume that crashed, which changes what is damaged."""
        with volume.exclusively():
            volume.writer.drain()
        volume.writer.publishing.wait_until(lambda: not volume.ledger.state.marks)
        return self._inspect(Opened(volume.ledger, volume.backlog, volume.damage))[1]

    def finish(self, volume: Volume, checked: Checked) -> Checked:
        """The steps that seal points."""
        notes, changes = self.notes, self.notes.changes
        if self._half_applied and volume.writer.unsealed:
            self._take_back(volume, volume.ledger.state.next_point - 1, "what was applied of that change")
        if self._outside is not None:
            point = keep_outside_change(volume, self._outside)
            notes.repaired.append(f"Sealed what was changed outside blockprot as point {point.id}.")
            if self.choices.outside == "seal-and-undo":
                self._take_back(volume, point.id - 1, "that change")
        elif checked.live_unrecoverable:
            self._accept_blocks(volume, Extents((at, at + n) for at, n in checked.live_unrecoverable))
        opened = Opened(volume.ledger, volume.backlog, volume.damage)
        if notes.changes > changes:
            checked = self._inspect(opened)[1]
        if self._back_up(volume, checked):
            checked = self._inspect(opened)[1]
        if checked.unrecoverable:
            notes.advice.append(LASTING)
        return checked

    def _inspect(self, opened: Opened) -> tuple[Inspection, Checked]:
        if self.choices.outside != "seal-and-undo" and not opened.ledger.state.adopted:
            raise InputError(
                f"{opened.ledger.path} has no adopted image that could be changed; use --repair."
            )
        found = Inspection(opened, self._progress, self._survey)
        self._survey = found.survey
        return found, found.result()

    def _is_ours(self, ledger: Ledger, checked: Checked) -> bool:
        """History that is someone else's, or only out of reach, must not be repaired over."""
        store = ledger.catalogue.store
        configs = [fault.problem for fault in config_faults(store, ledger.catalogue.config)]
        if len(configs) == 2 and FOREIGN in configs:
            self.notes.advice.append(f"{store.location} is another volume's repository; put this one's back.")
        elif any(fault.problem == OVERTAKEN for fault in checked.faults):
            self.notes.advice.append("Another copy of this volume has carried on; use that one, or clone it.")
        elif not (
            store.remote
            or ledger.state.repository == HISTORY
            or is_repository(store)
            or ledger.disk.exists(Path(store.location, "points"))
        ):
            self.notes.advice.append(
                f"Is the disk of {store.location} mounted? If that repository is gone for good, create the "
                f"directory {store.location}/points, and repair again."
            )
        else:
            return True
        return False

    def _mend_state(self, ledger: Ledger, found: Inspection) -> None:
        if found.state_faults:
            recommit(ledger)
            self.notes.repaired += [f"Wrote {fault.file} again." for fault in found.state_faults]

    def _mend_image(self, ledger: Ledger, found: Inspection, checked: Checked) -> None:
        assert found.image
        changed = ledger.state.adopted and bool(found.image.blocks or wrong_size(ledger) is not None)
        choice, self._outside = self.choices.outside, None
        blocks = not ledger.state.adopted
        if changed and choice != "keep" and checked.live_unrecoverable:
            self.notes.advice.append(
                "History lacks some of what the change overwrote, so it cannot be taken back. "
                "--keep-changes keeps it as a new point."
            )
        elif changed and choice == "take-back":
            blocks = True
        elif changed:
            self._outside = found.image.blocks
        mend_image(ledger, found.image, self.notes, self._progress, blocks=blocks)

    def _mend_history(self, ledger: Ledger, found: Inspection) -> None:
        staging = str(ledger.path / STAGING)
        if all(fault.file.startswith(staging) for fault in found.history_faults):
            return
        state, survey = found.state, found.survey
        sizes = {state.size, *(mark.size for mark in state.marks)}
        digest = survey.digest_after(state.digest, tuple(ref for run in state.runs for ref in run.delta), -1)
        newest = Newest(state.published, state.published_us, sizes.pop() if len(sizes) == 1 else None, digest)
        with ledger.health.guarding():
            HistoryMender(ledger, survey, self.notes, self._progress).mend(newest)

    def _break_if_stuck(self, ledger: Ledger, found: Inspection) -> None:
        """The last resort, once nothing more can be mended."""
        assert found.image
        stuck, time_us = stuck_packs(ledger, found.survey), round(self._clock() * 1e6)
        if not (found.image.proved or self.choices.accept_loss):
            self.notes.advice.append(UNPROVED)
        elif not found.image.proved:
            take_as_it_stands(live_of(ledger).image)
            break_history(ledger, table_digest(live_of(ledger)), time_us, stuck)
            self.notes.given_up.append("Any proof of the image, which is taken as it stands.")
        elif stuck:
            break_history(ledger, ledger.state.digest, time_us, stuck)
            self.notes.given_up.append(
                "The history of the writes since the last point. The live disk has them."
            )
        elif self._outside is not None or not (ledger.state.adopted and found.image_faults):
            self.can_open = True
            if self._outside is not None:
                ledger.claim()  # A closed volume would refuse to open over the change.

    def _take_back(self, volume: Volume, to: int, what: str) -> None:
        try:
            point = volume.rollback(to, progress=self._progress)
        except DamageError as error:
            self.notes.given_up.append(f"Taking back {what}: {error}")
        else:
            self.notes.repaired.append(f"Took back {what}, as point {point.id}.")

    def _accept_blocks(self, volume: Volume, lost: Extents) -> None:
        if not self.choices.accept_loss:
            self.notes.advice.append(
                "Reading the live disk's lost blocks fails until they are written, and later points lack them. "
                "--accept-loss takes them as they stand."
            )
        elif accepted := accept_blocks(volume, lost):
            point = volume.point()
            self.notes.given_up.append(
                f"What the live disk held in {accepted.describe()}. Point {point.id} has the damaged bytes."
            )

    def _back_up(self, volume: Volume, checked: Checked) -> bool:
        """Makes later points independent of damage that cannot be healed."""
        headless = all(m.id < volume.ledger.state.published for m in volume.catalogue.manifests())
        if not (headless or cannot_be_redone(volume.catalogue, checked)):
            return False
        if not headless and back_up_newest(volume.ledger, checked, self.notes, self._progress):
            return True
        if checked.live_unrecoverable:
            return False
        point = volume.backup(progress=self._progress)
        self.notes.repaired.append(
            f"Sealed point {point.id} in full, so that later points do not depend on the damage."
        )
        return True


def _in_staging(ledger: Ledger, checked: Checked) -> bool:
    return any(Path(fault.file).is_relative_to(ledger.path / STAGING) for fault in checked.faults)
