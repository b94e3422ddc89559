"""The one file that says where a volume stands. Replacing it is the commit of every step."""

from pathlib import Path

from msgspec import Struct

from blockprot.errors import InputError
from blockprot.history.manifest import Config, Count, Digest, Packs, PointId
from blockprot.storage.disk import Disk, save
from blockprot.storage.document import both_copies, decode_document, either_copy, encode_document
from blockprot.storage.locate import is_url

STATE = "state"
IMAGE = "image.raw"
SUMS = "checksums"
JOURNAL = "journal"
SYNCED = "journal.synced"
STAGING = "staging"
HISTORY = "history"
CONTROL = "control"


class Cursor(Struct, frozen=True, gc=False):
    """A place between two journal records."""

    position: Count
    """Grows for ever. The offset in the file is this modulo the journal's size."""
    link: int
    """The checksum of the record before."""


class Run(Struct, frozen=True):
    """The delta of one destage, in staging until its interval is sealed."""

    point: PointId
    """The point that will end the interval."""
    delta: Packs
    log: Packs | None
    bytes_written: Count
    bytes_read: Count

    @property
    def packs(self) -> Packs:
        return self.delta + (self.log or ())


class Mark(Struct, frozen=True):
    """A point on its way to the repository."""

    id: PointId
    name: str | None
    time_us: int
    size: Count
    digest: Digest | None = None
    """Known once the writes before the mark are destaged."""


class Applying(Struct, frozen=True):
    """The journal up to ``end`` is in a run, and the image may be half overwritten with it."""

    end: Cursor
    shrinks: bool


class Staged(Struct, frozen=True):
    """A committed change of many blocks. It is applied to the end, even after a crash."""

    blocks: Packs
    size: Count
    seal: bool
    name: str | None


class Role(Struct, frozen=True, omit_defaults=True):
    """Its part in mirroring, once it has had one."""

    lineage: str
    generation: Count
    standby: bool
    primary: str | None
    """The repository id of the primary that last brought it up to date."""
    seeded: bool
    """Whether its disk is a state of the lineage's disk at all."""
    just_promoted: bool = False


class State(Struct, frozen=True, omit_defaults=True):
    config: Config
    """A copy of the repository's, so that the volume opens while that is out of reach."""
    repository: str
    image: str
    """Both are relative to the volume's directory, unless absolute."""
    journal_size: Count
    salt: int
    """Seeds the journal's checksums, so that no data written to the disk can pass for a record."""
    size: Count
    digest: Digest
    """Of the disk after the last run."""
    published: PointId
    """The newest point in the repository."""
    published_us: int
    cursor: Cursor
    """The journal before this is in the image."""
    applying: Applying | None = None
    runs: tuple[Run, ...] = ()
    marks: tuple[Mark, ...] = ()
    staged: Staged | None = None
    continuous_s: float | None = None
    role: Role | None = None
    filling: bool = False
    """A clone whose image still has holes where history holds the blocks."""
    clean: bool = True
    """The journal is empty, and the image holds the whole disk."""
    image_modified: int = 0
    """When the image was last written, as of a clean close."""

    def __post_init__(self) -> None:
        if self.journal_size % 512 or self.journal_size < 8 * self.config.block_size:
            raise ValueError("its journal has an impossible size")
        cursors = (self.cursor, self.applying.end) if self.applying else (self.cursor,)
        if any(word >> 64 for word in (self.salt, *(cursor.link for cursor in cursors))):
            raise ValueError("its salt or a checksum does not fit in 64 bits")

    @property
    def adopted(self) -> bool:
        return self.image != IMAGE

    @property
    def next_point(self) -> int:
        return (self.marks[-1].id if self.marks else self.published) + 1

    @property
    def unsealed(self) -> bool:
        """Whether any write has been destaged since the last mark."""
        return any(run.delta for run in self.runs if run.point == self.next_point)

    @property
    def packs(self) -> Packs:
        """Those in staging."""
        return tuple(ref for run in self.runs for ref in run.packs) + (
            self.staged.blocks if self.staged else ()
        )

    def repository_of(self, volume: Path) -> str:
        return self.repository if is_url(self.repository) else str(volume / self.repository)


def is_volume(disk: Disk, path: Path) -> bool:
    return any(disk.exists(path / name) for name in both_copies(STATE))


def read_state(disk: Disk, file: Path) -> State:
    return decode_document("volume", disk.read(file), State, str(file))


def load_state(disk: Disk, path: Path) -> State:
    try:
        return either_copy(STATE, lambda name: read_state(disk, path / name))
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} is not a blockprot volume; {_advice_for(disk, path)}.") from None


def _advice_for(disk: Disk, path: Path) -> str:
    """Someone who has just lost a volume must not be sent to make an empty one."""
    if disk.exists(path / "points"):
        return f"it is a repository. If its volume is gone, run 'blockprot clone {path} NEW --take-over'"
    if disk.exists(path / SUMS) or disk.exists(path / HISTORY / "points"):
        return f"if it was one, 'blockprot check {path} --repair' rebuilds its state"
    return "'blockprot init' makes one"


def save_state(disk: Disk, path: Path, state: State) -> None:
    save(disk, path, dict.fromkeys(both_copies(STATE), encode_document("volume", state)))
