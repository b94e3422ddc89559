"""The records of many steps, merged by block, and loaded one window of addresses at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from threading import Lock
from typing import Final

import numpy as np

from blockprot.errors import DamageError
from blockprot.history.cache import Cache
from blockprot.history.extents import END, distinct, spread
from blockprot.history.manifest import PACK_RECORDS, PackRef
from blockprot.history.pack_index import RANDOM
from blockprot.history.records import RECORD, Records, drop
from blockprot.kernels import Ints, Lbas
from blockprot.recovery.timeline import Step
from blockprot.storage.store import mapper

ROW = np.dtype(
    [
        ("lba", "i8"),
        ("before", "u8"),
        ("after", "u8"),
        ("position", "i8"),
        ("pack", "i4"),
        ("row", "u2"),
        ("form", "u1"),
    ],
    align=True,
)
"""A record, its place in time, and where it is stored: a row of one of the index's packs."""

UNKNOWN: Final = 32
"""A form bit, in rows only: nothing is known of the block here, not even its checksums."""

_CACHE_BYTES = 64 << 20
_WINDOW_RECORDS = 1 << 20


@dataclass(frozen=True)
class Window:
    end: int
    rows: Records
    """Sorted by block, then by position."""
    lbas: Lbas
    unreadable: tuple[int, ...]
    """Packs that overlap the window and whose records could not be had."""


class RecordIndex:
    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps = tuple(steps)
        self.packs: list[tuple[Step, PackRef]] = [(step, ref) for step in steps for ref in step.packs]
        facts = [(ref.first, ref.end, ref.records, step.position) for step, ref in self.packs]
        self._firsts, self._ends, counts, self._positions = np.array(facts, np.int64).reshape(-1, 4).T
        # Each window opens every pack that crosses it, so more steps call for fewer, larger windows.
        per_window = min(max(PACK_RECORDS, 512 * len(steps)), _WINDOW_RECORDS)
        self._bounds = _even_bounds(self._firsts, self._ends, counts, per_window)
        self._windows: Cache[Window] = Cache(_CACHE_BYTES)
        self._loading = Lock()

    def window_at(self, lba: int) -> Window:
        number = int(np.searchsorted(self._bounds, lba, "right")) - 1
        if window := self._windows.get(number):
            return window
        with self._loading:
            window = self._windows.get(number) or self._load(*self._bounds[number : number + 2].tolist())
            return self._windows.put(number, window, 512 + window.rows.nbytes + window.lbas.nbytes)

    def select(self, lbas: Lbas) -> tuple[Records, set[int]]:
        """The rows of these sorted blocks, and the packs near them that are unreadable."""
        found, unreadable = [np.empty(0, ROW)], set[int]()
        while len(lbas) and self.packs:
            window = self.window_at(int(lbas[0]))
            inside, lbas = np.split(lbas, [np.searchsorted(lbas, window.end)])
            ranges = np.searchsorted(window.lbas, inside), np.searchsorted(window.lbas, inside, "right")
            found.append(window.rows.take(spread(*ranges)))
            unreadable.update(window.unreadable)
        return join_rows(found), unreadable

    def _load(self, first: int, end: int) -> Window:
        def read(pack: int) -> Records | None:
            step, ref = self.packs[pack]
            try:
                return step.shelf.index(ref).records
            except DamageError:
                return None

        packs = np.flatnonzero((self._firsts < end) & (self._ends > first)).tolist()
        pieces, places, unreadable = [], [], []
        with mapper(any(step.shelf.store.remote for step in self.steps[:1])) as each:
            for pack, records in zip(packs, each(read, packs), strict=True):
                if records is None:
                    unreadable.append(pack)
                    continue
                ref = self.packs[pack][1]
                whole = first <= ref.first and ref.end <= end
                low, high = (0, len(records)) if whole else np.searchsorted(records["lba"], (first, end))
                pieces.append(records[low:high].tobytes())
                places.append((pack, low, high))

        merged = np.frombuffer(b"".join(pieces), RECORD)
        numbers, lows, highs = np.array(places, np.int64).reshape(-1, 3).T
        rows = np.empty(len(merged), ROW)
        for column in ("lba", "before", "after", "form"):
            rows[column] = merged[column]
        drop(rows, RANDOM)
        rows["pack"], rows["row"] = np.repeat(numbers, highs - lows), spread(lows, highs)
        rows["position"] = self._positions[rows["pack"]]
        rows = rows.take(np.argsort(rows["lba"], kind="stable"))
        return Window(end, rows, rows["lba"].copy(), tuple(unreadable))


def join_rows(pieces: Sequence[Records]) -> Records:
    """``np.concatenate``, without its slow comparison of fields."""
    return np.frombuffer(bytearray().join(piece.view(np.uint8).data for piece in pieces), ROW)


def _even_bounds(firsts: Lbas, ends: Lbas, counts: Ints, per_window: int) -> Lbas:
    """Addresses that split the records about evenly, supposing that each pack's are spread over its range."""
    edges = np.concatenate([firsts, ends])
    order = np.argsort(edges)
    density = counts / np.maximum(ends - firsts, 1)
    slopes = np.cumsum(np.concatenate([density, -density])[order])[:-1].clip(0)
    below = np.concatenate([[0], np.cumsum(slopes * np.diff(edges[order]))])
    quotas = np.arange(per_window, counts.sum(), per_window)
    cuts = np.interp(quotas, below, edges[order]).astype(np.int64) if len(quotas) else quotas
    return distinct(np.array([0, END]), cuts)
