"""Opening a volume's files, and finding out where a crash left it. Nothing here needs free space."""

from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from blockprot.errors import BusyError, DamageError
from blockprot.history.catalogue import Catalogue
from blockprot.history.keys import Secret
from blockprot.storage.disk import Disk, Mode
from blockprot.storage.locate import open_store
from blockprot.volume.backlog import Backlog, Newest
from blockprot.volume.image import Image
from blockprot.volume.journal import Journal
from blockprot.volume.ledger import Destaged, Ledger
from blockprot.volume.state import JOURNAL, SYNCED, State, load_state


@dataclass(frozen=True)
class Opened:
    ledger: Ledger
    backlog: Backlog | None
    damage: list[DamageError]
    """What is wrong with the image or the journal. History can still be read, but the live disk cannot."""


def lock_volume(disk: Disk, path: Path, stack: ExitStack, *, shared: bool = False) -> State:
    load_state(disk, path)
    try:
        stack.callback(disk.lock(path, shared=shared))
    except BlockingIOError:
        raise BusyError(f"The volume {path} is in use by another process.") from None
    return load_state(disk, path)


def open_parts(
    disk: Disk, path: Path, state: State, mode: Mode, stack: ExitStack, secret: Secret | None = None
) -> Opened:
    """The caller holds the volume's lock."""
    catalogue = Catalogue.of(open_store(state.repository_of(path), disk), state.config, secret)
    if not catalogue.store.remote:  # A volume opens during an outage too.
        catalogue.check_format()
    ledger = Ledger(disk, path, state, catalogue)
    damage: list[DamageError] = []
    backlog = applying = None
    try:
        backlog = Backlog(_open_journal(disk, path, state, mode, stack), state.config.block_size)
        applying = _replay(backlog, path, state, rewrite=mode == "write")
    except DamageError as error:
        damage.append(error)
    try:
        ledger.live = Destaged(Image.open(disk, path, state, mode, stack), backlog, applying)
    except DamageError as error:
        damage.append(error)
    return Opened(ledger, backlog, damage)


def check_adopted(image: Image, path: Path, state: State) -> None:
    """Refuses an adopted image that something else has written to. Healing it would destroy that change."""
    if not (state.adopted and state.clean) or image.file.modified() == state.image_modified:
        return
    if image.file.size() != state.size:
        change = f"its size went from {state.size:,} to {image.file.size():,} bytes"
    elif blocks := image.mismatches():
        change = f"in {blocks.describe()}"
    else:
        return
    raise DamageError(
        f"{state.image} was changed outside blockprot: {change}. Keep that as a new point with "
        f"'blockprot check {path} --keep-changes', or take it back with 'blockprot check {path} --take-back'."
    )


def _open_journal(disk: Disk, path: Path, state: State, mode: Mode, stack: ExitStack) -> Journal:
    try:
        file = stack.enter_context(closing(disk.open(path / JOURNAL, mode)))
    except FileNotFoundError:
        raise DamageError(
            f"{path / JOURNAL} is missing; 'blockprot check --repair' makes a new one."
        ) from None
    note = None
    with suppress(FileNotFoundError):
        note = stack.enter_context(closing(disk.open(path / SYNCED, mode)))
    return Journal(file, note, state.journal_size, state.config.block_size, state.salt, state.cursor)


def _replay(backlog: Backlog, path: Path, state: State, *, rewrite: bool) -> Newest | None:
    """Rebuilds the LBA map, and returns the blocks that were being overwritten, if any."""
    if state.clean:
        return None
    journal = backlog.journal
    applied_end = state.applying.end.position if state.applying else 0
    for record in journal.replay(rewrite=rewrite):
        backlog.note(record, state.continuous_s is not None)
        backlog.current.bytes_written += len(record.lbas) * backlog.block_size
        if record.end.position == applied_end or (
            record.end.position > applied_end and backlog.batch_is_full
        ):
            backlog.close_batch()
    if journal.tail.position < max(applied_end, journal.known_synced()):
        raise DamageError(
            f"{path / JOURNAL} is damaged, and some flushed writes since the last point cannot be read. "
            "'blockprot check --repair' keeps those before the damage."
        )
    if not state.applying:
        return None
    return Newest.of(backlog.batches[: state.applying.end != state.cursor])
