"""Repairing a repository from what survives in it."""

from contextlib import ExitStack

from blockprot.errors import DamageError
from blockprot.history.catalogue import UNFINISHED, Catalogue
from blockprot.history.keys import Secret
from blockprot.history.manifest import Manifest
from blockprot.layers import COUPLED, NEW
from blockprot.progress import Progress, silent
from blockprot.recovery.check import Survey, survey_repository
from blockprot.recovery.findings import Checked, Notes
from blockprot.recovery.full import store_full
from blockprot.recovery.mend_history import HistoryMender
from blockprot.recovery.repository import Location
from blockprot.recovery.timeline import RepositorySource, Source
from blockprot.recovery.view import View
from blockprot.storage.disk import Disk
from blockprot.storage.posix import POSIX

MOST_ROUNDS = 8
"""One mended file can open the way to another, so a repair goes round until nothing more is gained."""

LASTING = (
    "What is listed as not recoverable stays listed until those points are pruned; "
    "'blockprot prune --cut-before POINT' removes all that is older than a full backup."
)


def repair_repository(
    location: Location, *, secret: Secret | None = None, disk: Disk = POSIX, progress: Progress = silent
) -> Checked:
    """Returns how things stand afterwards. Raises ``BusyError`` if a volume has the repository open."""
    return survey_repository(location, secret, disk, lambda catalogue: _repair(catalogue, progress))


def _repair(catalogue: Catalogue, progress: Progress) -> Checked:
    source, survey, notes = RepositorySource(catalogue), Survey(catalogue, progress), Notes()
    with ExitStack() as stack:
        stack.callback(catalogue.store.lock())
        for _ in range(MOST_ROUNDS):
            changes = notes.changes
            if survey.look():
                HistoryMender(source, survey, notes, progress).mend()
            else:
                finish_maintenance(catalogue, notes)
            if notes.changes == changes:
                break
        checked = survey.alone()
        if cannot_be_redone(catalogue, checked) and back_up_newest(source, checked, notes, progress):
            checked = survey.alone()
    notes.advice.append("The live image may hold what is missing: repair the volume, if it survives.")
    return notes.added_to(checked)


def finish_maintenance(catalogue: Catalogue, notes: Notes) -> None:
    """Only once all else is sound. It counts as a change, since until then a missing copy is excused."""
    if catalogue.store.exists(UNFINISHED):
        catalogue.tidy()
        notes.repaired.append("Cleared up after an interrupted backup, prune or repair.")


def cannot_be_redone(catalogue: Catalogue, checked: Checked) -> bool:
    """Whether damage has cut off the newest point, and so every later one, from the last full backup."""
    newest = [manifest.id for manifest in catalogue.manifests()[-1:]]
    cut_off = any(loss.via == "redo" and loss.points[-1:] == newest for loss in checked.unrecoverable)
    return cut_off and catalogue.layer.keeps in (NEW, COUPLED)


def back_up_newest(source: Source, checked: Checked, notes: Notes, progress: Progress) -> bool:
    """Stores the newest point in full, if some route still recovers it."""
    catalogue = source.catalogue
    newest: Manifest = catalogue.manifests()[-1]
    if any(loss.via == "auto" and newest.id in loss.points for loss in checked.unrecoverable):
        return False
    try:
        with catalogue.maintenance():
            store_full(View(source, newest), catalogue, progress)
    except DamageError:
        return False
    notes.repaired.append(
        f"Stored point {newest.id} in full, so that later points do not depend on the damage."
    )
    return True
