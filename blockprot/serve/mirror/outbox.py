"""What the primary has done and the standby has not yet confirmed, numbered in order."""

import os
import threading
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from blockprot.kernels import Blocks, Lbas, Sums
from blockprot.serve.mirror.messages import Flush, Seal

_ENTRY_OVERHEAD = 512
_WORTH_SENDING_BYTES = 1 << 20


class Write(NamedTuple):
    number: int
    lbas: Lbas
    sums: Sums
    blocks: Blocks


Entry = Write | Flush | Seal


class Outbox:
    """While nothing is being collected, changes are only counted: the next catch-up covers them."""

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.changed = threading.Condition()
        self.number = 1
        """Of the newest change. What the disk held at the start is the first."""
        self.confirmed = 0
        self.pending_bytes = 0
        self.collecting = False
        self.holding = False
        """Whether writers wait at the limit. Otherwise passing it ends the collecting."""
        self.streaming = False
        """Whether the standby is taking changes as they come."""
        self.bell = os.eventfd(0, os.EFD_NONBLOCK)
        """Readable when there may be something to send."""
        self._unsent: deque[Entry] = deque()
        self._unconfirmed: deque[tuple[int, int, float]] = deque([(1, 0, time.monotonic())])
        self._flushed = 0
        self._run_is_closed = True
        """Changes that are only counted share one entry, up to the start of a catch-up."""

    @property
    def lag_s(self) -> float:
        """The age of the oldest change that the standby lacks."""
        with self.changed:
            return time.monotonic() - self._unconfirmed[0][2] if self._unconfirmed else 0.0

    def written(self, lbas: Lbas, sums: Sums, blocks: Blocks) -> None:
        with self.changed:
            if self._count(blocks.nbytes):
                self._queue(Write(self.number, lbas.copy(), sums.copy(), blocks.copy()))
                if self._worth_sending():
                    self.changed.notify_all()

    def marked(self, name: str | None, size: int) -> None:
        with self.changed:
            if self._count(0):
                self._queue(Seal(self.number, name, size))

    def add_flush(self) -> int:
        with self.changed:
            if self._flushed < self.number:
                if self._count(0):
                    self._queue(Flush(self.number))
                self._flushed = self.number
            return self.number

    def gather(self, seconds: float) -> None:
        """If there is only a little to send, waits up to this long for more."""
        with self.changed:
            self.changed.wait_for(lambda: not self._unsent or self._worth_sending(), seconds)

    def take(self, most_blocks: int) -> list[Entry]:
        """The next flush or seal, or as many whole writes as fit (at least one)."""
        with self.changed:
            taken: list[Entry] = []
            while self._unsent:
                entry = self._unsent[0]
                if not isinstance(entry, Write):
                    return taken or [self._unsent.popleft()]
                most_blocks -= len(entry.lbas)
                if taken and most_blocks < 0:
                    break
                taken.append(self._unsent.popleft())
            if not taken:
                with suppress(BlockingIOError):
                    os.eventfd_read(self.bell)
            return taken

    def confirm(self, number: int) -> None:
        with self.changed:
            self.confirmed = max(self.confirmed, min(number, self.number))
            while self._unconfirmed and self._unconfirmed[0][0] <= self.confirmed:
                self.pending_bytes -= self._unconfirmed.popleft()[1]
            self.changed.notify_all()

    def reset(self, *, collecting: bool, holding: bool = False) -> int:
        """Forgets what is queued. Returns the number of the last change that will not be sent on its own."""
        with self.changed:
            self._unsent.clear()
            self._unconfirmed = deque((self.number, 0, since) for _, _, since in list(self._unconfirmed)[:1])
            self.pending_bytes, self.collecting, self.streaming = 0, collecting, False
            self.holding = holding
            self._run_is_closed = True
            self.changed.notify_all()
            return self.number

    def start_streaming(self) -> bool:
        """False if more was written during the catch-up than could be kept, so that another is needed."""
        with self.changed:
            self.streaming = self.holding = self.collecting
            return self.streaming

    def ring(self) -> None:
        os.eventfd_write(self.bell, 1)

    def close(self) -> None:
        os.close(self.bell)

    def _worth_sending(self) -> bool:
        return self.pending_bytes >= min(_WORTH_SENDING_BYTES, self.limit_bytes // 2)

    def _count(self, size: int) -> bool:
        """Numbers a change, and says whether to queue it."""
        if self.collecting and not self.holding and self.pending_bytes + size > self.limit_bytes:
            self.reset(collecting=False)
        self.number += 1
        if self.collecting:
            self._unconfirmed.append((self.number, size + _ENTRY_OVERHEAD, time.monotonic()))
            self.pending_bytes += size + _ENTRY_OVERHEAD
        elif self._unconfirmed and not self._run_is_closed:
            self._unconfirmed[-1] = self.number, 0, self._unconfirmed[-1][2]
        else:
            self._unconfirmed.append((self.number, 0, time.monotonic()))
            self._run_is_closed = False
        return self.collecting

    def _queue(self, entry: Entry) -> None:
        self._unsent.append(entry)
        if len(self._unsent) == 1:
            self.ring()
