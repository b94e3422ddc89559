"""A stretch of the timeline around one position, as the planner and the engines see it."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from blockprot import kernels
from blockprot.history.extents import END, Extents, distinct
from blockprot.history.records import SAME, Records, has
from blockprot.kernels import Blocks, Ints, Lbas, Mask, Sums
from blockprot.layers import NEW
from blockprot.recovery.index import ROW, UNKNOWN, RecordIndex, join_rows
from blockprot.recovery.timeline import INVALID, LIVE, Live, Step

LIVE_PACK = -1
"""In place of a pack's number: the row stands for the live image."""


class Stretch:
    """Consecutive steps, with the live image if it follows them and may be read."""

    def __init__(self, indexes: Sequence[RecordIndex], live: Live | None, position: int) -> None:
        self._indexes = indexes
        self._live = live
        self._position = position
        self._packs = [pack for index in indexes for pack in index.packs]
        self._first_packs = np.cumsum([0, *(len(index.packs) for index in indexes)]).tolist()
        self._marks = [s for index in indexes for s in index.steps if s.kind not in ("delta", "spares")]

    def rows(self, lbas: Lbas) -> tuple[Records, Ints]:
        """All that is known of these sorted blocks, and for each its last row at or before the position."""
        pieces, unreadable = (
            [_plain_rows(lbas, -1, UNKNOWN), _plain_rows(lbas, LIVE + 1, UNKNOWN)],
            set[int](),
        )
        for index, first_pack in zip(self._indexes, self._first_packs, strict=False):
            found, failed = index.select(lbas)
            found["pack"] += first_pack
            pieces.append(found)
            unreadable.update(first_pack + pack for pack in failed)
        pieces += self._implied_rows(lbas, join_rows(pieces[2:]), self._holes(unreadable))
        if self._live:
            pieces.append(_plain_rows(lbas, LIVE, SAME | NEW, self._live.sums(lbas)))
        rows = join_rows(pieces)
        rows = rows.take(np.lexsort((rows["position"], rows["lba"])))

        if self._live:
            _vet_live_rows(rows, self._live)
        past = rows["position"] <= self._position
        return rows, np.flatnonzero(past[:-1] & ~past[1:])

    def read(self, rows: Records, part: int, out: Blocks, to: Ints) -> Mask:
        """Copies a part of rows from one pack to ``out[to]``, unchecked, and returns which it could."""
        pack = int(rows["pack"][0])
        if pack == LIVE_PACK and self._live:
            kernels.copy_rows(out, to, self._live.read(rows["lba"].copy()), np.arange(len(to)))
            return np.ones(len(to), bool)
        step, ref = self._packs[pack]
        return step.shelf.read_part(ref, part, rows["row"].astype(np.int64), out, to, strict=False)

    def read_deltas(self, rows: Records, out: Blocks) -> None:
        """The COUPLED parts of rows that each lie in a pack of their own. Raises ``DamageError``."""
        for number, (pack, record) in enumerate(
            zip(rows["pack"].tolist(), rows["row"].tolist(), strict=True)
        ):
            step, ref = self._packs[pack]
            out[number] = step.shelf.read_one_delta(ref, record)

    def scan(self, first: int, end: int) -> tuple[Lbas, int, Extents]:
        """From ``first`` on: the blocks that may not be zeros, where the search stopped, and its blind spots.

        In a blind spot there may be blocks that nothing in this stretch mentions.
        """
        windows = [index.window_at(first) for index in self._indexes]
        end = min([end, *(window.end for window in windows)])
        found = []
        if self._live:
            lbas, end = self._live.scan(first, end)
            found.append(lbas)
        for window in windows:
            low, high = np.searchsorted(window.lbas, (first, end))
            found.append(window.lbas[low:high])
        pairs = zip(windows, self._first_packs, strict=False)
        holes = self._holes({first_pack + pack for window, first_pack in pairs for pack in window.unreadable})
        return distinct(*found), end, self._blind_spots(Extents([(first, end)]), holes)

    def _holes(self, unreadable: set[int]) -> list[tuple[Step, int, int]]:
        """The steps, each with a range of blocks, for which the records are lost."""
        holes = [(step, 0, END) for step in self._marks if step.kind == "gap"]
        lost = map(self._packs.__getitem__, unreadable)
        return holes + [(step, ref.first, ref.end) for step, ref in lost if step.kind != "spares"]

    def _implied_rows(self, lbas: Lbas, stored: Records, holes: list[tuple[Step, int, int]]) -> list[Records]:
        """Rows for what the lack of a record means: zeros in a full backup, and a wall in a lost delta."""
        implied = [
            _plain_rows(lbas[(lbas >= first) & (lbas < end)], step.position, UNKNOWN)
            for step, first, end in holes
            if step.kind != "full"
        ]
        for step in (step for step in self._marks if step.kind != "gap"):
            zero = np.ones(len(lbas), bool)
            zero[np.searchsorted(lbas, stored["lba"][stored["position"] == step.position])] = False
            for _, first, end in (hole for hole in holes if hole[0] is step):
                zero &= (lbas < first) | (lbas >= end)
            implied.append(_plain_rows(lbas[zero], step.position, SAME | NEW))
        return implied

    def _blind_spots(self, searched: Extents, holes: list[tuple[Step, int, int]]) -> Extents:
        def blind_from(anchor: int) -> Extents:
            low, high = sorted((anchor, self._position))
            return Extents(
                (first, end)
                for step, first, end in holes
                if (step.position == anchor if step.kind == "full" else low < step.position < high)
            )

        anchors = [step.position for step in self._marks if step.kind != "gap"] + [LIVE] * bool(self._live)
        if anchors and not holes:
            return Extents()
        return reduce(Extents.__and__, map(blind_from, anchors), searched)


def _vet_live_rows(rows: Records, live: Live) -> None:
    """The image's checksum table can be damaged too, so it is believed only where nothing says otherwise."""
    found = np.flatnonzero(rows["position"] == LIVE)
    told = ~has(rows, UNKNOWN)[found - 1]
    rows["before"][found[told]] = rows["after"][found[told]] = rows["after"][found[told] - 1]
    alone = found[~told]
    rows["form"][alone[rows["after"][alone] == INVALID]] = UNKNOWN
    # A route from zeros reads nothing, so a zeroed table would otherwise pass for a zeroed disk.
    if len(zero := alone[rows["after"][alone] == 0]):
        rows["form"][zero[kernels.checksums(live.read(rows["lba"][zero])) != 0]] = UNKNOWN


def _plain_rows(lbas: Lbas, position: int, form: int, sums: Sums | None = None) -> Records:
    rows = np.zeros(len(lbas), ROW)
    rows["lba"], rows["position"], rows["form"], rows["pack"] = lbas, position, form, LIVE_PACK
    if sums is not None:
        rows["before"] = rows["after"] = sums
    return rows
