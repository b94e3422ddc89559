"""The index at the end of a pack: its records, and the frames that hold their bytes. See docs/format.md."""

import struct
from dataclasses import dataclass
from itertools import accumulate
from typing import Final, Self

import numpy as np

from blockprot.errors import DamageError
from blockprot.history.frames import FRAME_BYTES, compress, decompress
from blockprot.history.manifest import PackRef
from blockprot.history.records import PARTS, RECORD, Records, has, stores
from blockprot.kernels import Bytes, Ints
from blockprot.layers import COUPLED

MAGIC = b"BLKPACK1"

RANDOM: Final = 16
"""A form bit, in packs only: the record's bytes are in frames that were not worth compressing."""

FRAME = np.dtype([("stream", "u1"), ("compressed", "u1"), ("blocks", "<u2"), ("size", "<u4")])

_FORMS = bytes(range(2 * RANDOM))
_DELTA_STREAMS = bytes(form & (COUPLED | RANDOM) for form in range(256))
_HEAD = struct.Struct("<III")
_RECORD_BYTES = 8 + 8 + 8 + 1


@dataclass(frozen=True)
class Places:
    """For each record, the frame and the row in it that hold one part. The frame is -1 if none does."""

    frame: Ints
    row: Ints


class PackIndex:
    __slots__ = ("_places", "frames", "offsets", "records", "times_us")

    def __init__(self, records: Records, frames: Records, times_us: Ints | None) -> None:
        self.records = records
        self.frames = frames
        self.times_us = times_us
        """When each write was made. Only the packs of a log have these."""
        self.offsets = list(accumulate(frames["size"].tolist(), initial=len(MAGIC)))
        """Where each frame starts, and where the last one ends."""
        self._places: dict[int, Places] = {}

    def encode(self) -> bytes:
        timed = self.times_us is not None
        columns = [np.diff(self.records["lba"], prepend=0), self.records["before"], self.records["after"]]
        columns += [] if self.times_us is None else [np.diff(self.times_us, prepend=0)]
        columns += [self.frames, self.records["form"]]
        head = _HEAD.pack(len(self.records), len(self.frames), timed)
        return compress(head + b"".join(column.tobytes() for column in columns))

    @classmethod
    def decode(cls, stored: Bytes, ref: PackRef) -> Self:
        most = _HEAD.size + ref.records * (_RECORD_BYTES + 8 + len(PARTS) * FRAME.itemsize)
        data = decompress(stored, most)
        count, frame_count, timed = _HEAD.unpack_from(data.ljust(_HEAD.size))
        words = count * (3 + timed)
        frames_at = _HEAD.size + 8 * words
        if count != ref.records or timed > 1 or len(data) != frames_at + frame_count * FRAME.itemsize + count:
            raise DamageError("its index has the wrong length")
        columns = np.frombuffer(data, "<i8", words, _HEAD.size).reshape(-1, count)
        records = np.empty(count, RECORD)
        records["lba"] = lbas = columns[0].cumsum()
        records["before"], records["after"] = columns[1], columns[2]
        records["form"] = np.frombuffer(forms := data[-count:], "u1")
        # A sum that overflowed is negative. Counting is several times quicker than ``min`` on a small pack.
        disordered = np.count_nonzero(columns[0, 1:] < 1 - timed) or np.count_nonzero(lbas < 0)
        if disordered or lbas[0] != ref.first or lbas[-1] != ref.end - 1 or forms.translate(None, _FORMS):
            raise DamageError("its index lists impossible records")
        frames = np.frombuffer(data[frames_at:-count], FRAME)
        index = cls(records, frames, columns[3].cumsum() if timed else None)
        if index.offsets[-1] + ref.index_size != ref.size:
            raise DamageError("its frames do not add up to its size")
        return index

    def places(self, part: int) -> Places:
        if part not in self._places:
            self._places[part] = self._locate(part)
        return self._places[part]

    def place_of_delta(self, record: int) -> tuple[int, int]:
        """The frame and row of one record's COUPLED part, without working out those of all the others."""
        streams = self.records["form"][: record + 1].tobytes().translate(_DELTA_STREAMS)
        stream = streams[-1]
        row = streams.count(stream) - 1
        for number, (its_stream, _, blocks, _) in enumerate(self.frames.tolist()):
            if its_stream == stream:
                if row < blocks:
                    return number, row
                row -= blocks
        raise DamageError("its frames do not match its records")

    def _locate(self, part: int) -> Places:
        places = Places(np.full(len(self.records), -1), np.zeros(len(self.records), np.int64))
        stored, random = stores(self.records, part), has(self.records, RANDOM)
        for stream, members in ((part, stored & ~random), (part | RANDOM, stored & random)):
            frames = np.flatnonzero(self.frames["stream"] == stream)
            counts = self.frames["blocks"][frames].astype(np.int64)
            if counts.sum() != members.sum() or counts.max(initial=0) > FRAME_BYTES // 512:
                raise DamageError("its frames do not match its records")
            places.frame[members] = np.repeat(frames, counts)
            places.row[members] = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        return places
