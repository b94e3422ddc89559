"""Sending changes as they happen, for ``sync`` and ``async``."""

import threading
from collections.abc import Callable

import numpy as np

from blockprot.history.extents import in_chunks
from blockprot.history.records import chunk_blocks
from blockprot.serve.mirror import coding
from blockprot.serve.mirror.link import Link
from blockprot.serve.mirror.messages import Ack, Begin, Commit, Welcome
from blockprot.serve.mirror.outbox import Outbox, Write
from blockprot.serve.peer import ProtocolError

_GATHER_SECONDS = 0.025


class Stream:
    """Each message holds whole writes and is applied atomically, so the standby always holds a prefix of them."""

    def __init__(
        self, link: Link, outbox: Outbox, block_size: int, welcome: Welcome, sent: Callable[[int], None]
    ) -> None:
        self._link = link
        self._outbox = outbox
        self._sent = sent
        self._recent = coding.Recent(block_size)
        self._chunk = chunk_blocks(block_size)
        self._most = min(welcome.record_blocks, self._chunk)

    def run(self, finishing: threading.Event, *, awaited: bool) -> None:
        """Returns once told to finish, with everything durable on the standby.

        Unless clients await each change, small ones are gathered: a message costs both hosts as much as dozens
        of blocks do.
        """
        link, outbox = self._link, self._outbox
        while True:
            entries = outbox.take(self._most)
            if writes := [entry for entry in entries if isinstance(entry, Write)]:
                self._send(writes)
            elif entries and not isinstance(entries[0], Write):
                link.send(entries[0])
            while found := link.poll():
                if not isinstance(found[0], Ack):
                    raise ProtocolError("it spoke out of turn")
                outbox.confirm(found[0].number)
            if finishing.is_set() and outbox.confirmed >= outbox.add_flush():
                return
            if not entries:
                link.wait(outbox.bell)
                if not (awaited or finishing.is_set()):
                    outbox.gather(_GATHER_SECONDS)

    def _send(self, writes: list[Write]) -> None:
        number, lbas, sums, blocks = writes[-1]
        if len(writes) > 1:
            lbas, sums, blocks = map(np.concatenate, zip(*(write[1:] for write in writes), strict=True))
        known, base = self._recent.swap(lbas, blocks)
        if len(lbas) <= self._most:
            self._link.send(*coding.encode(lbas, sums, blocks, known, base, number))
        else:
            # Too large for one record of the standby's journal, so it goes as a transaction.
            _, from_end = np.unique(lbas[::-1], return_index=True)
            self._link.send(Begin())
            for rows in in_chunks(len(lbas) - 1 - from_end, self._chunk):
                self._link.send(*coding.encode(lbas[rows], sums[rows], blocks[rows], None, None))
            self._link.send(Commit(number))
        self._sent(len(lbas))
