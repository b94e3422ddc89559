"""Putting a newly opened volume into service, and taking it out cleanly."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from msgspec.structs import replace

from blockprot.errors import DamageError, InputError, UnreachableError
from blockprot.progress import silent
from blockprot.storage.disk import is_disk_full
from blockprot.volume import transaction
from blockprot.volume.opening import check_adopted
from blockprot.volume.state import Role

if TYPE_CHECKING:
    from blockprot.volume.volume import Volume


def start(volume: "Volume", files: ExitStack, *, background: bool) -> None:
    """Takes the repository's lock, starts the workers, and finishes whatever a crash cut short."""
    ledger, store = volume.ledger, volume.catalogue.store
    if volume.damage or not ledger.live:
        raise volume.damage[0]
    check_adopted(ledger.live.image, volume.path, ledger.state)
    try:
        if not store.remote:
            files.callback(store.lock())
    except FileNotFoundError:
        raise DamageError(f"The repository {store.location} is missing; is its disk mounted?") from None
    ledger.remove_strays()
    if not store.remote:
        with _unless_full():
            volume.catalogue.tidy()
    writer = volume.writer
    files.callback(writer.stop)
    if background:
        writer.destaging.start()
        writer.publishing.start()
    with writer.lock:  # Letting go of it opens the lane.
        if ledger.state.staged:
            transaction.apply(volume, silent)
    if (role := ledger.state.role) and role.just_promoted:
        with _unless_full():
            _seal_promotion(volume, role)
    if ledger.state.marks and not store.remote:
        with _unless_full(), suppress(DamageError):
            writer.publishing.wait_until(lambda: not ledger.state.marks)


def drain(volume: "Volume") -> None:
    """Leaves the whole disk in the image and every point in the repository, and notes the clean close."""
    ledger, writer = volume.ledger, volume.writer
    assert ledger.live
    with writer.lock:
        writer.flush()
        writer.drain()
        if not isinstance(writer.publishing.stall, UnreachableError):
            with suppress(UnreachableError):  # The points stay in staging, for the next time.
                writer.publishing.wait_until(lambda: not ledger.state.marks)
        writer.publishing.stop()
        ledger.commit(clean=True, image_modified=ledger.live.image.file.modified())


def _seal_promotion(volume: "Volume", role: Role) -> None:
    """Keeps the disk as it was at failover. The old primary is later compared with this point."""
    volume.ledger.commit(role=replace(role, just_promoted=False))
    with suppress(InputError, UnreachableError):
        volume.mark(f"promoted-{role.generation}")


@contextmanager
def _unless_full() -> Iterator[None]:
    """For work that can wait until there is room."""
    try:
        yield
    except OSError as error:
        if not is_disk_full(error):
            raise
