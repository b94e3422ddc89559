"""Checking a volume: its own files, its repository, and that the two agree. Nothing here writes."""

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from blockprot.history.chain import is_repository
from blockprot.history.extents import END, Extents
from blockprot.history.keys import Secret
from blockprot.history.manifest import Packs
from blockprot.progress import Progress, silent
from blockprot.recovery.check import Survey, check_repository, confirmed, folder_faults, problem_with
from blockprot.recovery.findings import Checked, Fault
from blockprot.recovery.losses import Losses
from blockprot.recovery.repository import Location
from blockprot.recovery.scrub import MISSING, Role
from blockprot.storage.disk import Disk
from blockprot.storage.document import both_copies
from blockprot.storage.locate import open_store
from blockprot.storage.posix import POSIX
from blockprot.volume.check_image import ImageDamage, live_of, survey_image
from blockprot.volume.journal import Journal
from blockprot.volume.ledger import Ledger
from blockprot.volume.live import LiveDisk
from blockprot.volume.opening import Opened, lock_volume, open_parts
from blockprot.volume.state import HISTORY, IMAGE, JOURNAL, STAGING, STATE, SUMS, State, is_volume, read_state

CHANGED_OUTSIDE = "was changed outside blockprot"
OVERTAKEN = "is behind its repository, to which another writer has added"


def check_volume(
    path: Location, *, secret: Secret | None = None, disk: Disk = POSIX, progress: Progress = silent
) -> Checked:
    """Checks a volume that no one has open for writing."""
    path = Path(path)
    if has_lost_state(disk, path):
        return _without_state(disk, path, secret, progress)
    with ExitStack() as files:
        state = lock_volume(disk, path, files, shared=True)
        return Inspection(open_parts(disk, path, state, "read", files, secret), progress).result()


def check_open(volume: LiveDisk, progress: Progress = silent) -> Checked:
    """Checks a volume while other threads go on using it."""
    return Inspection(Opened(volume.ledger, volume.backlog, volume.damage), progress).result()


def was_volume(disk: Disk, path: Path) -> bool:
    """Whether a directory is a volume, even one that has lost its state."""
    signs = sum(disk.exists(path / name) for name in (IMAGE, SUMS, JOURNAL, STAGING, HISTORY))
    return is_volume(disk, path) or signs >= 3


def has_lost_state(disk: Disk, path: Path) -> bool:
    return was_volume(disk, path) and len(state_faults(disk, path)) == 2


def state_faults(disk: Disk, path: Path) -> list[Fault]:
    files = [path / name for name in both_copies(STATE)]
    found = ((file, problem_with(partial(read_state, disk), file)) for file in files)
    return [Fault(str(file), problem) for file, problem in found if problem]


def wrong_size(ledger: Ledger) -> int | None:
    """The size of the image, if that is not what it should be."""
    with ledger.lock:
        state, file = ledger.state, live_of(ledger).image.file
        size = file.size()
        resizing = state.staged or (state.applying and state.applying.shrinks)
        return None if resizing or size == state.size or (file.is_device and size > state.size) else size


class Inspection:
    """One reading of everything."""

    def __init__(self, opened: Opened, progress: Progress, survey: Survey | None = None) -> None:
        self._opened = opened
        self._ledger = ledger = opened.ledger
        self.survey = survey or Survey(ledger.catalogue, progress)
        self.state = ledger.state
        """As it was when history was looked at."""
        self._past = Ledger(ledger.disk, ledger.path, ledger.state, self.survey.catalogue)
        self.journal_faults = list(self._journal_faults())
        self.history_faults = confirmed(self._look_at_history)
        self.image: ImageDamage | None = survey_image(ledger, progress) if ledger.live else None
        self.image_faults = list(self._image_faults())
        self.state_faults = state_faults(ledger.disk, ledger.path)

    def result(self) -> Checked:
        faults = self.state_faults + self.journal_faults + self.image_faults + self.history_faults
        bytes_read = self.survey.bytes_read + (self.image.bytes_read if self.image else 0)
        checked = Checked(not faults, len(self.survey.catalogue.manifests()), bytes_read, faults)
        if not faults:
            return checked
        self._past.live = self._ledger.live
        suspects = self.image.blocks | self.image.entries if self.image else Extents([(0, END)])
        losses = Losses(self._past, self.survey.packs, suspects)
        in_journal = self._opened.backlog.within(0, END) if self._opened.backlog else ()
        live = losses.of_live_disk(self._past.state.size) - Extents.union(map(Extents.of, in_journal))
        return dataclasses.replace(checked, unrecoverable=losses.of_points(), live_unrecoverable=list(live))

    def _look_at_history(self) -> list[Fault]:
        self._past.state = self.state = state = self._ledger.state
        series: list[tuple[int | None, Role, Packs]] = [(run.point, "delta", run.delta) for run in state.runs]
        series += [(run.point, "log", run.log or ()) for run in state.runs]
        series.append((None, "staged", state.staged.blocks if state.staged else ()))
        faults = self.survey.pack_faults(self._past.staging, series)
        # A pack leaves staging only once the state no longer names it.
        waiting = {ref.id for ref in self._ledger.state.packs}
        faults = [fault for fault in faults if Path(fault.file).name in waiting]
        faults += folder_faults(self._past.staging.store)
        return faults + self.survey.look(state.published) + list(self._disagreements(state))

    def _disagreements(self, state: State) -> Iterator[Fault]:
        chain, file = self.survey.catalogue.manifests(), str(self._ledger.path / STATE)
        if chain and chain[-1].id >= self._ledger.state.next_point:
            yield Fault(file, OVERTAKEN, chain[-1].id)
        base = next((m.digest for m in reversed(chain) if m.id == state.published), None)
        deltas = tuple(ref for run in state.runs for ref in run.delta)
        if base and self.survey.digest_after(base, deltas) not in (None, state.digest):
            yield Fault(file, f"has a digest that does not follow from point {state.published}")

    def _journal_faults(self) -> Iterator[Fault]:
        ledger, backlog = self._ledger, self._opened.backlog
        file = ledger.path / JOURNAL
        if not (backlog and ledger.disk.exists(file)):
            yield Fault(str(file), MISSING)
            return
        with ledger.lock:  # This keeps the ring from being reused.
            state, open_one = ledger.state, backlog.journal
            if state.clean:
                return
            applied = state.applying.end.position if state.applying else 0
            needed = max(applied, open_one.known_synced(), open_one.tail.position)
            journal = Journal(
                open_one.file, None, open_one.size, backlog.block_size, state.salt, state.cursor
            )
            records = journal.replay(rewrite=False)
            while journal.tail.position < needed and next(records, None):
                pass
        if journal.tail.position < needed:
            yield Fault(str(file), "is damaged, so that some writes since the last point cannot be read")

    def _image_faults(self) -> Iterator[Fault]:
        ledger, damage = self._ledger, self.image
        image, table = ledger.path / ledger.state.image, ledger.path / SUMS
        yield from (Fault(str(file), MISSING) for file in (image, table) if not ledger.disk.exists(file))
        if not damage:
            return
        if (size := wrong_size(ledger)) is not None:
            yield Fault(str(image), f"holds {size:,} bytes instead of {ledger.state.size:,}")
        if damage.blocks:
            problem = CHANGED_OUTSIDE if ledger.state.adopted else "does not match its checksums"
            yield Fault(str(image), problem, None, list(damage.blocks))
        if damage.entries:
            yield Fault(str(table), "has damaged entries", None, list(damage.entries))
        if not damage.proved:
            yield Fault(str(image), "does not match the volume's digest, in blocks that cannot be told")


def _without_state(disk: Disk, path: Path, secret: Secret | None, progress: Progress) -> Checked:
    checked = Checked(False, 0, 0, [])
    if is_repository(open_store(path / HISTORY, disk)):
        checked = check_repository(path / HISTORY, secret=secret, disk=disk, progress=progress)
    return dataclasses.replace(checked, sound=False, faults=state_faults(disk, path) + checked.faults)
