"""Mending what the state names, and the state itself."""

import os
import secrets
from contextlib import ExitStack, closing
from pathlib import Path

from msgspec.structs import replace

from blockprot import kernels
from blockprot.errors import BusyError, DamageError, InputError
from blockprot.history.catalogue import Catalogue
from blockprot.history.chain import is_repository
from blockprot.history.keys import Secret
from blockprot.history.manifest import Packs
from blockprot.progress import Progress
from blockprot.recovery.check import Survey, folder_faults
from blockprot.recovery.findings import Notes
from blockprot.recovery.mend_packs import PackMender, Series
from blockprot.recovery.repository import Location
from blockprot.recovery.scrub import add_changes
from blockprot.recovery.timeline import INVALID, NOW
from blockprot.recovery.versions import Versions
from blockprot.storage.disk import Disk, make_directories
from blockprot.storage.locate import open_store
from blockprot.volume.check_image import table_digest
from blockprot.volume.create import new_state
from blockprot.volume.image import Image
from blockprot.volume.ledger import Destaged, Ledger
from blockprot.volume.mend_image import take_as_it_stands
from blockprot.volume.publish import Publisher
from blockprot.volume.state import HISTORY, IMAGE, JOURNAL, STAGING, SUMS, SYNCED, Run, save_state

KEPT = "kept"
"""The folder for files that a repair could not use, and would not delete."""


def recommit(ledger: Ledger, **changes: object) -> None:
    """Commits without marking a closed volume as in use."""
    with ledger.lock:
        ledger.commit(clean=ledger.state.clean, **changes)


def mend_staging(ledger: Ledger, survey: Survey, notes: Notes, progress: Progress) -> bool:
    """Rebuilds damaged runs. True if it had to abandon a staged change, which may be half applied."""
    notes.repaired += [f"Made {fault.file} again." for fault in folder_faults(ledger.staging.store)]
    ledger.staging.store.prepare("packs")
    stored = {(m.id, m.digest) for m in ledger.catalogue.manifests()}
    while (marks := ledger.state.marks) and (marks[0].id, marks[0].digest) in stored:
        Publisher(ledger).step()
        notes.repaired.append(
            f"Let go of the staged copy of point {marks[0].id}, which is in the repository."
        )

    def keep(name: str) -> bool:
        keep_file(ledger.disk, ledger.path, ledger.path / STAGING / name, link=True)
        return True  # Even where there are no links, since no point could be sealed past this pack.

    mender = PackMender(
        Versions(ledger), ledger.staging, survey.packs, notes, progress, keep=keep, insist=True
    )
    changes = [_change_of(ledger, survey, run) for run in ledger.state.runs]
    for number, (run, change) in enumerate(zip(ledger.state.runs, changes, strict=True)):
        at = next((step.position for step in ledger.timeline().steps if step.packs == run.delta != ()), NOW)
        delta = mender.mend(Series(run.point, "delta", run.delta, at, change)) or ()
        log = run.log and mender.mend(Series(run.point, "log", run.log, at))
        if (mended := replace(run, delta=delta, log=log)) != run:
            runs = ledger.state.runs
            _commit_packs(ledger, runs=(*runs[:number], mended, *runs[number + 1 :]))
    if not (staged := ledger.state.staged):
        return False
    blocks = mender.mend(Series(ledger.state.next_point, "staged", staged.blocks, NOW)) or ()
    if any(ref.id in survey.packs and survey.packs[ref.id].problem for ref in blocks):
        _commit_packs(ledger, staged=None)
        notes.given_up.append("An interrupted ingest, rollback or resize, whose staged blocks are damaged.")
        return staged.seal
    if blocks != staged.blocks:
        _commit_packs(ledger, staged=replace(staged, blocks=blocks))
    return False


def stuck_packs(ledger: Ledger, survey: Survey) -> Packs:
    """Those in runs that can be neither read nor rebuilt, so that no more points could be sealed."""
    found = survey.packs
    return tuple(
        ref for run in ledger.state.runs for ref in run.delta if ref.id in found and found[ref.id].flaw
    )


def break_history(ledger: Ledger, digest: str, time_us: int, stuck: Packs = ()) -> None:
    """Skips a point's number, which leaves a gap: nothing is then undone or redone across what is unknown."""
    state = ledger.state
    while state.marks and not any(
        ref in stuck for r in state.runs if r.point == state.marks[0].id for ref in r.delta
    ):
        Publisher(ledger).step()
        state = ledger.state
    for run in state.runs:
        for ref in run.packs:
            keep_file(ledger.disk, ledger.path, ledger.path / STAGING / ref.name, link=True)
    recommit(ledger, runs=(), marks=(), published=state.next_point, published_us=time_us, digest=digest)
    ledger.remove_strays()


def rebuild_state(
    disk: Disk,
    path: Path,
    repository: Location | None,
    adopt: Location | None,
    secret: Secret | None,
    time_us: int,
) -> str:
    """Makes a state that joins the image to the repository, and says what became of the last writes.

    If the image is ahead of the newest point, the state names one more, which is then repaired like any other
    whose manifest is lost.
    """
    store = open_store(os.fspath(path / HISTORY if repository is None else repository), disk)
    image_path = path / IMAGE if adopt is None else Path(adopt)
    if not is_repository(store):
        raise InputError(
            f"{path} has lost its state, and {store.location} is no repository; name that with --repo."
        )
    if not disk.exists(image_path):
        raise InputError(
            f"{path} has lost its state, and there is no {image_path}; name an adopted image with --image."
        )
    catalogue = Catalogue.open(store, secret)
    with ExitStack() as files:
        try:
            files.callback(disk.lock(path))
        except BlockingIOError:
            raise BusyError(f"The volume {path} is in use by another process.") from None
        files.callback(store.lock())
        if not (chain := catalogue.manifests()):
            raise DamageError(f"{path} has lost its state, and {store.location} holds no readable point.")
        file = files.enter_context(closing(disk.open(image_path, "write")))
        state = new_state(
            catalogue.config,
            chain[-1].size if file.is_device else file.size() or chain[-1].size,
            repository=None if repository is None else os.fspath(repository),
            adopt=None if adopt is None else image_path,
            journal_size=None,
        )
        if not disk.exists(path / SUMS):
            _make_table(disk, path, Image(file, file, state.size, state.config.block_size))
        table = files.enter_context(closing(disk.open(path / SUMS, "write")))
        digest = _settle_table(Image(file, table, state.size, state.config.block_size))
        _start_afresh(disk, path)
        newest = max(catalogue.revisions())
        ahead = (digest, state.size) != (chain[-1].digest, chain[-1].size)
        save_state(
            disk,
            path,
            replace(
                state,
                digest=digest,
                published=newest + ahead,
                published_us=time_us if ahead else chain[-1].time_us,
                image_modified=file.modified(),
            ),
        )
    return (
        "Made the state again, from the image and the repository. If the volume had not been closed cleanly, "
        "the writes that were still in its journal are not in it."
    )


def keep_file(disk: Disk, volume: Path, file: Path, *, link: bool = False) -> None:
    """Moves a file out of harm's way or, with ``link``, gives it a second name there if it can."""
    if not disk.exists(file):
        return
    make_directories(disk, volume / KEPT)
    target = volume / KEPT / f"{file.name}.{secrets.token_hex(4)}"
    if link:
        disk.link(file, target)
    else:
        disk.rename(file, target)
    disk.sync_directory(volume / KEPT)


def _change_of(ledger: Ledger, survey: Survey, run: Run) -> str | None:
    """What a run adds to the digest, going by all the others."""
    state = ledger.state
    base = next((m.digest for m in ledger.catalogue.manifests() if m.id == state.published), None)
    others = (survey.packs[ref.id].change for other in state.runs if other is not run for ref in other.delta)
    return add_changes(state.digest, [base, *others], -1)


def _commit_packs(ledger: Ledger, **changes: object) -> None:
    before = ledger.state.packs
    recommit(ledger, **changes)
    ledger.staging.delete(ref for ref in before if ref not in ledger.state.packs)


def _make_table(disk: Disk, path: Path, image: Image) -> None:
    draft = path / f".{SUMS}.partial"
    disk.remove(draft)
    with closing(disk.open(draft, "create")) as image.table:
        take_as_it_stands(image)
    disk.rename(draft, path / SUMS)


def _settle_table(image: Image) -> str:
    """Gives each damaged or empty entry its block's checksum, and returns the table's digest.

    With no state to vouch for the table, believing an empty entry would have the block repaired to zeros.
    """
    for lbas in image.chunks():
        sums = image.sums(lbas)
        if len(flawed := lbas[(sums == INVALID) | (sums == 0)]):
            image.write_sums(flawed, kernels.checksums(image.read(flawed)))
    image.sync()
    return table_digest(Destaged(image, None, None))


def _start_afresh(disk: Disk, path: Path) -> None:
    """Without the state, nothing can read the journal or staging."""
    packs = path / STAGING / "packs"
    make_directories(disk, packs)
    for file in [path / JOURNAL, *(packs / name for name in disk.names(packs))]:
        keep_file(disk, path, file)
    disk.remove(path / SYNCED)
    for name in (JOURNAL, SYNCED):
        disk.open(path / name, "create").close()
