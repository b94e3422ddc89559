"""Making a volume. Its state is written last, so until then there is no volume at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from msgspec.structs import replace

from blockprot import kernels
from blockprot.errors import BlockprotError, BusyError, InputError
from blockprot.history.catalogue import Catalogue
from blockprot.history.chain import is_repository
from blockprot.history.digest import EMPTY, advance
from blockprot.history.keys import Secret
from blockprot.history.manifest import Config, Manifest
from blockprot.history.pack_writer import PackWriter
from blockprot.kernels import Blocks, Lbas
from blockprot.recovery.full import add_to_full
from blockprot.storage.disk import Disk, make_directories
from blockprot.storage.document import both_copies
from blockprot.storage.locate import is_url, open_store
from blockprot.volume import state as names
from blockprot.volume.image import Image
from blockprot.volume.journal import DEFAULT_SIZE, SECTOR, SMALLEST_SIZE
from blockprot.volume.state import Cursor, State, is_volume, save_state

LARGEST_SIZE = 1 << 60

_FILES = (names.IMAGE, names.SUMS, names.JOURNAL, names.SYNCED, names.CONTROL)
_STATE_FILES = (*both_copies(names.STATE), *(f"{name}.tmp" for name in both_copies(names.STATE)))


def check_size(size: int) -> None:
    if not 0 < size <= LARGEST_SIZE:
        raise InputError(f"A volume's size must be from 1 byte to 1 EiB, and {size:,} bytes is not.")


def new_state(
    config: Config, size: int, *, repository: str | None, adopt: Path | None, journal_size: int | None
) -> State:
    check_size(size)
    if journal_size is None:
        journal_size = min(max(size // 2, 4 * SMALLEST_SIZE), DEFAULT_SIZE)
    if journal_size < SMALLEST_SIZE:
        raise InputError(f"The journal must be at least 1M, and {journal_size:,} bytes is less.")
    if repository is not None and not is_url(repository):
        repository = os.path.abspath(repository)
    return State(
        config=config,
        repository=repository or names.HISTORY,
        image=os.path.abspath(adopt) if adopt else names.IMAGE,
        journal_size=journal_size // SECTOR * SECTOR,
        salt=secrets.randbits(63),
        size=size,
        digest=EMPTY,
        published=0,
        published_us=0,
        cursor=Cursor(0, 0),
    )


def create(
    disk: Disk,
    path: Path,
    state: State,
    content: Iterable[tuple[Lbas, Blocks]],
    *,
    secret: Secret | None,
    time_us: int,
    backup: bool,
    force: bool,
) -> None:
    """Makes a volume that holds ``content``, with a new repository that holds point 0."""
    with founding(disk, path, state, secret, force=force) as (image, catalogue):
        with PackWriter(catalogue.shelf) as full:
            digest = fill(image, state, content, full if backup else None)
        catalogue.append(Manifest(0, None, time_us, state.size, digest, full=full.packs if backup else None))
        finish(disk, path, replace(state, digest=digest, published_us=time_us), image)


@contextmanager
def founding(
    disk: Disk, path: Path, state: State, secret: Secret | None, *, force: bool
) -> Iterator[tuple[Image, Catalogue]]:
    """As ``building``, with a new repository that holds no point yet."""
    catalogue = Catalogue.of(open_store(state.repository_of(path), disk), state.config, secret)
    store = catalogue.store
    if not store.remote and path.resolve().is_relative_to(Path(store.location).resolve()):
        raise InputError(
            f"The volume {path} cannot be inside its repository; give --repo a directory of its own."
        )
    check_vacant(disk, path, force)
    with ExitStack() as stack:
        if store.remote:
            stack.callback(store.lock())  # Otherwise two machines could both find it vacant.
        if not force and (is_repository(store) or store.names("points") or store.names("packs")):
            raise InputError(
                f"{store.location} already holds a repository. If its volume is gone, get that back with "
                f"'blockprot clone {store.location} {path} --take-over'. To erase its history, add --force."
            )
        if is_repository(store):
            store.lock()()  # Refuse one that is in use before anything is erased.

        image = stack.enter_context(building(disk, path, state, force=force))
        store.prepare("packs", "points")
        stack.callback(store.lock())
        catalogue.erase()
        try:
            catalogue.write_config()
            yield image, catalogue
        except BaseException:
            with suppress(OSError, BlockprotError):
                _remove_files(disk, path)
                catalogue.erase()
            raise


@contextmanager
def building(disk: Disk, path: Path, state: State, *, force: bool) -> Iterator[Image]:
    """Locks the directory and makes a volume's files in it. On an error they are removed again."""
    check_vacant(disk, path, force)
    fresh = not disk.exists(path)
    make_directories(disk, path)
    with ExitStack() as stack:
        try:
            stack.callback(disk.lock(path))
        except BlockingIOError:
            raise BusyError(f"The volume {path} is in use by another process.") from None
        _remove_files(disk, path)
        try:
            make_directories(disk, path / names.STAGING / "packs")
            for name in (names.SUMS, names.JOURNAL, names.SYNCED):
                disk.open(path / name, "create").close()
            if not state.adopted:
                with closing(disk.open(path / names.IMAGE, "create")) as file:
                    file.truncate(state.size)
            yield Image.open(disk, path, state, "write", stack)
        except BaseException:
            with suppress(OSError):
                _remove_files(disk, path)
                for folder in ("staging/packs", "staging", "history/packs", "history/points", "history"):
                    with suppress(OSError):
                        disk.remove_directory(path / folder)
                if fresh:
                    disk.remove_directory(path)
            raise


def fill(image: Image, state: State, content: Iterable[tuple[Lbas, Blocks]], full: PackWriter | None) -> str:
    """Fills a new image (or, if it is adopted, only its checksums) and a full backup. Returns the digest."""
    digest = EMPTY
    for lbas, blocks in content:
        sums = kernels.checksums(blocks)
        used = sums != 0
        if not used.any():
            continue
        if state.adopted:
            image.write_sums(lbas[used], sums[used])
        else:
            image.write(lbas[used], sums[used], kernels.select(blocks, used))
        if full:
            add_to_full(full, lbas, sums, blocks)
        digest = advance(digest, lbas, None, sums)
    return digest


def finish(disk: Disk, path: Path, state: State, image: Image) -> None:
    image.sync()
    disk.sync_directory(path)
    save_state(disk, path, replace(state, image_modified=image.file.modified()))


def check_vacant(disk: Disk, path: Path, force: bool) -> None:
    """Even ``force`` removes only blockprot's own files."""
    if not disk.exists(path):
        return
    try:
        found = set(disk.names(path)) - {"lost+found"}
    except NotADirectoryError:
        raise InputError(f"{path} is a file; a volume is a directory of its own.") from None
    if is_volume(disk, path):
        if not force:
            raise InputError(f"{path} is already a volume; add --force to erase it and its history.")
    elif found and not force:
        raise InputError(f"{path} is not empty; name a new directory, or add --force to use this one.")


def _remove_files(disk: Disk, path: Path) -> None:
    # The state goes first, so that what an interruption leaves is not taken for a volume.
    for name in _STATE_FILES:
        disk.remove(path / name)
    disk.sync_directory(path)
    packs = path / names.STAGING / "packs"
    for file in [path / name for name in _FILES] + [
        packs / n for n in (disk.names(packs) if disk.exists(packs) else ())
    ]:
        disk.remove(file)
