"""Answers a connection's FLUSH and FUA requests from a thread of its own."""

import queue
import threading

from blockprot.serve.exports import Export
from blockprot.serve.nbd import wire
from blockprot.serve.peer import Stream

_MOST_BATCHES = 256


class Flusher:
    """All that arrive during one sync share the next."""

    def __init__(self, stream: Stream, export: Export) -> None:
        self._stream = stream
        self._export = export
        self._batches: queue.SimpleQueue[list[int] | None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._added = self._answered = 0

    @property
    def busy(self) -> bool:
        return self._answered < self._added

    def add(self, cookies: list[int]) -> None:
        """These are answered after a flush that begins no earlier than now."""
        if self._batches.qsize() >= _MOST_BATCHES:
            self.wait()
        self._added += len(cookies)
        self._batches.put(cookies)
        if not self._thread:
            self._thread = threading.Thread(target=self._run, name="flusher", daemon=True)
            self._thread.start()

    def wait(self) -> None:
        """Returns once all are answered and the thread has ended."""
        if self._thread:
            self._batches.put(None)
            self._thread.join()
            self._thread = None

    def _run(self) -> None:
        while True:
            batches = [self._batches.get()]
            batches += [self._batches.get() for _ in range(self._batches.qsize())]
            if cookies := [cookie for batch in batches if batch for cookie in batch]:
                self._answer(cookies)
                self._answered += len(cookies)
            if batches[-1] is None:
                return

    def _answer(self, cookies: list[int]) -> None:
        number = 0
        try:
            self._export.flush()
        except Exception as error:
            number = wire.ERRORS[self._export.exports.errno_of(error, writing=True)]
        try:
            self._stream.send([wire.SIMPLE_REPLY.pack(wire.SIMPLE_MAGIC, number, each) for each in cookies])
        except OSError:
            self._stream.drop()
