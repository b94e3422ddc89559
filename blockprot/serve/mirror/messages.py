"""What a primary and its standby say to each other.

The primary opens with ``Hello``. To bring the standby to one of its points, it sends ``Ask``, perhaps ``Since``,
and then ``Begin``, any number of ``Offer`` and ``Change``, and ``Commit``. That is one transaction. The rest of
the time a sync or async primary sends each ``Change``, ``Flush`` and ``Seal`` as it happens.
"""

from typing import Annotated

from msgspec import Meta, Struct

from blockprot.history.manifest import Count, Digest

PROTOCOL = 1

Size = Annotated[int, Meta(ge=1, le=1 << 60)]


class _Message(Struct, frozen=True, tag=True):
    pass


class Hello(_Message, frozen=True):
    protocol: int
    lineage: str
    generation: Count
    primary: str
    size: Size
    block_size: int
    timeout_s: Annotated[float, Meta(gt=0, le=86400)]


class Welcome(_Message, frozen=True):
    record_blocks: Annotated[int, Meta(ge=1)]
    """The most blocks that the standby can write atomically outside a transaction."""
    following: bool
    """Whether its disk last came from this same primary."""


class Refusal(_Message, frozen=True):
    """The standby's last words."""

    reason: str
    generation: Count | None = None
    """Set when it has seen a later primary than this one."""
    damaged: bool = False
    """Set when its disk turned out not to be what its history says."""


class Ask(_Message, frozen=True):
    pass


class Standing(_Message, frozen=True):
    """The standby's newest points, as (number, digest). The last is its disk as it is now."""

    points: Annotated[list[tuple[Count, Digest]], Meta(min_length=1)]
    size: Size


class Since(_Message, frozen=True):
    """Asks which blocks were written after one of the standby's points or, with None, hold anything."""

    point: Count | None


class Ranges(_Message, frozen=True):
    """The payload is (first, end) pairs."""


class Begin(_Message, frozen=True):
    size: Size | None = None
    digest: Digest | None = None
    """What the disk must come to. With these, the transaction ends in a point."""
    name: str | None = None
    diverged: bool = False


class Offer(_Message, frozen=True):
    """The payload is addresses, and then a fingerprint for each."""


class Want(_Message, frozen=True):
    """The payload has a byte for each block offered: 1 if the standby's differs."""


class Change(_Message, frozen=True):
    blocks: Count
    packed: Count
    """How much of the payload is compressed."""
    number: Count = 0


class Commit(_Message, frozen=True):
    number: Count


class Flush(_Message, frozen=True):
    number: Count


class Seal(_Message, frozen=True):
    number: Count
    name: str | None
    size: Size


class Ack(_Message, frozen=True):
    """Everything up to this number has been carried out."""

    number: Count


class Ping(_Message, frozen=True):
    pass


Message = (Hello | Welcome | Refusal | Ask | Standing | Since | Ranges | Begin | Offer | Want) | (
    Change | Commit | Flush | Seal | Ack | Ping
)
