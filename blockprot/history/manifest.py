"""What a repository says about itself and about each point."""

from typing import Annotated, Any

from msgspec import Meta, Struct

END = 1 << 62
"""Past the last block of any disk."""

PACK_RECORDS = 1 << 14
"""The most records in a pack."""

Count = Annotated[int, Meta(ge=0, le=END)]
PointId = Annotated[int, Meta(ge=0, le=1 << 48)]
Digest = Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]


class Config(Struct, frozen=True, omit_defaults=True):
    """Fixed when a repository is made."""

    id: str
    mode: str
    block_size: Annotated[int, Meta(ge=512, le=64 << 10, multiple_of=512)]
    encryption: dict[str, Any] | None = None


class PackRef(Struct, frozen=True, gc=False):
    """Enough about a pack to know whether it matters, and to find its index."""

    id: Digest
    first: Count
    end: Count
    """The pack's blocks lie in [first, end), and it has a record for both first and end - 1."""
    records: Annotated[int, Meta(ge=1, le=PACK_RECORDS)]
    size: Annotated[int, Meta(ge=0, le=1 << 30)]
    index_size: Annotated[int, Meta(ge=0, le=4 << 20)]

    def __post_init__(self) -> None:
        if self.first >= self.end:
            raise ValueError("a pack's range of blocks is empty")

    @property
    def name(self) -> str:
        return f"packs/{self.id}"


Packs = tuple[PackRef, ...]


class Point(Struct, frozen=True, gc=False):
    """A sealed state of the disk, as users see it."""

    id: int
    name: str | None
    time: float
    """Seconds since 1970, UTC."""
    blocks: int
    """The size of the write set."""
    stored_bytes: int
    """All that is stored for this point, its full backup included."""
    digest: str
    full: bool
    full_bytes: int
    size: int
    pinned: bool
    continuous: bool
    """Whether every instant since the point before can be recovered."""


class Manifest(Struct, frozen=True, omit_defaults=True, gc=False):
    """A point as stored. It is never edited: a higher revision replaces it."""

    id: PointId
    parent: PointId | None
    """The point that the delta starts from. The oldest point has neither."""
    time_us: int
    size: Count
    digest: Digest
    revision: Count = 0
    name: str | None = None
    pinned: bool = False
    delta: Packs = ()
    full: Packs | None = None
    log: Packs | None = None
    """Every write since the parent, in order, while continuous history keeps them."""
    log_s: float | None = None
    """The window of continuous history when the point was sealed."""
    spares: Packs = ()
    """Blocks of this point that only luck could recover, kept when prune dropped what had held them."""
    bytes_written: Count = 0
    bytes_read: Count = 0

    @property
    def packs(self) -> Packs:
        return self.delta + (self.full or ()) + (self.log or ()) + self.spares

    @property
    def point(self) -> Point:
        blocks = stored_bytes = 0
        for pack in self.delta:
            blocks += pack.records
        for pack in self.packs:
            stored_bytes += pack.size
        return Point(
            id=self.id,
            name=self.name,
            time=self.time_us / 1e6,
            blocks=blocks,
            stored_bytes=stored_bytes,
            digest=self.digest,
            full=self.full is not None,
            full_bytes=sum(pack.size for pack in self.full) if self.full else 0,
            size=self.size,
            pinned=self.pinned,
            continuous=self.log is not None,
        )
