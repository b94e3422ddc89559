"""A server: an open volume, its exports, and the parts that are started on them."""

import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from blockprot.serve.addresses import Address
from blockprot.serve.exports import Exports
from blockprot.serve.listeners import Handler, Listener
from blockprot.serve.parts import PARTS, check
from blockprot.serve.schedule import Job, Schedule
from blockprot.serve.settings import Settings
from blockprot.serve.tls import server_context
from blockprot.volume.volume import Volume


class Server:
    """Serves from when it is made until it is closed. The volume stays open after that."""

    def __init__(self, volume: Volume, settings: Settings) -> None:
        check(settings)
        self.volume = volume
        self.settings = settings
        listens = settings.address or settings.metrics
        self.tls = server_context(settings.tls) if settings.tls and listens else None
        """For TCP. A Unix socket is guarded by its permissions."""
        self.exports = Exports(volume)
        self.schedule = Schedule()
        self.jobs: list[Job] = []
        """A part adds to these, and they start once every part has."""
        self.urls: list[str] = []
        """Where clients reach the live disk. A front end adds its own."""
        self.stack = ExitStack()
        """A part puts here whatever stops it. That runs once the clients are gone."""
        self.stopping = threading.Event()
        """Set before any part is stopped, for those that may be keeping a client waiting."""
        self._seats = threading.Semaphore(settings.limits.clients)
        self._listeners: list[Listener] = []
        try:
            for start in PARTS:
                start(self)
            for listener in self._listeners:
                listener.open()
            self.schedule.start(self.jobs)
        except BaseException:
            self.close()
            raise

    @property
    def clients(self) -> int:
        return sum(listener.clients for listener in self._listeners)

    def listen(self, where: Path | Address, handler: Handler) -> Listener:
        """Once every part has started, hands each connection to ``handler``, within the limits that all share."""
        listener = Listener(where, handler, self.settings.limits, self._seats, held=True)
        self._listeners.append(listener)
        return listener

    def close(self) -> None:
        self.stopping.set()
        self.schedule.close()  # while the disk still works, since a hook may have to thaw a file system on it
        self.exports.refusing = True
        if self.volume.lane:
            self.volume.lane.close()  # so that waiting connections come back to Python, and see that
        for listener in self._listeners:
            self.stack.callback(listener.close)
        self.stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
