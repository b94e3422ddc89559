"""Block status: which ranges are holes, and which were written since a point."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from blockprot.errors import InputError
from blockprot.history.extents import Extents
from blockprot.serve.exports import Export
from blockprot.serve.nbd import wire

_MOST_CONTEXTS = 8
_LISTED_POINTS = 16
_MOST_DESCRIPTORS = 8192
_FIRST_WINDOW = 1 << 10
_LARGEST_WINDOW = 1 << 17
"""In blocks."""


@dataclass(frozen=True)
class Context:
    name: str
    since: int | None = None
    """For a dirty bitmap, its point."""

    def describe(self, export: Export, offset: int, length: int, *, one: bool) -> bytes:
        """The (length, status) descriptors from ``offset`` on. They may cover less than was asked."""
        block_size = export.block_size
        first, end = offset // block_size, -(-(offset + length) // block_size)
        if self.since is None:
            (found, end), inside, outside = _occupied(export, first, end, one), 0, wire.HOLE | wire.ZERO
        else:
            found, inside, outside = export.written_since(self.since), wire.DIRTY, 0
        most = 1 if one else _MOST_DESCRIPTORS
        low = int(np.searchsorted(found.ends, first, "right"))
        near = slice(low, low + most)
        # Starting outside an extent, the status changes at each edge.
        edges = np.concatenate(
            [[first], np.column_stack([found.firsts[near], found.ends[near]]).ravel(), [end]]
        )
        lengths = np.diff((edges.clip(first, end) * block_size).clip(offset, offset + length))
        statuses = np.where(np.arange(len(lengths)) % 2, inside, outside)
        return bytes(np.column_stack([lengths, statuses])[lengths > 0][:most].astype(">u4").data)


def selected(export: Export, queries: Sequence[str]) -> tuple[Context, ...]:
    """The contexts that the queries name. An unknown one is passed over, as the protocol asks."""
    names = [q for q in dict.fromkeys(queries) if q == wire.ALLOCATION or q.startswith(wire.DIRTY_BITMAP)]
    return tuple(context for name in names[:_MOST_CONTEXTS] for context in _named(export, name))


def listed(export: Export, queries: Sequence[str]) -> tuple[Context, ...]:
    """A wildcard lists the bitmaps of only the newest points. Any other can still be asked for by name."""
    found = [Context(wire.ALLOCATION)] * (not queries or "base:" in queries)
    if not queries or {"qemu:", wire.DIRTY_BITMAP} & set(queries):
        newest = (each.id for each in reversed(export.exports.volume.catalogue.manifests()))
        points = sorted(islice(filter(export.follows, newest), _LISTED_POINTS))
        found += [Context(f"{wire.DIRTY_BITMAP}{point}", point) for point in points]
    return tuple(dict.fromkeys([*found, *selected(export, queries)]))


def _named(export: Export, name: str) -> Iterator[Context]:
    if name == wire.ALLOCATION:
        yield Context(name)
        return
    with suppress(InputError):
        point = export.exports.volume.find(name.removeprefix(wire.DIRTY_BITMAP)).id
        if export.follows(point):
            yield Context(name, point)


def _occupied(export: Export, first: int, end: int, one: bool) -> tuple[Extents, int]:
    """Looks only as far as it must, since QEMU asks about all the rest of the disk for each extent."""
    window = _FIRST_WINDOW if one else _LARGEST_WINDOW
    while True:
        reached = min(first + window, end)
        found = export.occupied(first, reached)
        if found or reached == end:
            return found, reached
        first, window = reached, min(16 * window, _LARGEST_WINDOW)
