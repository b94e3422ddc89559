"""Background work, and what becomes of its failures.

A failure that leaves things as they were (a full disk, a repository out of reach) only stalls the work, which
is tried again. One of doubtful outcome stops the volume for good: only reopening can tell what is on the disk.
"""

import errno
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from blockprot.errors import DamageError, StoppedError, UnreachableError
from blockprot.storage.disk import SyncError

log = logging.getLogger("blockprot")

_IDLE_SECONDS = 5.0
_RETRY_SECONDS = 0.5
_LONGEST_RETRY_SECONDS = 30.0


def can_retry(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return not isinstance(error, SyncError) and error.errno != errno.EIO
    return isinstance(error, UnreachableError | DamageError)


class Health:
    """Shared by a volume's threads."""

    def __init__(self) -> None:
        self.failure: BaseException | None = None
        self.changed = threading.Condition()
        self.troubles = 0
        self.on_trouble: Callable[[], None] = lambda: None
        """Called after each failure or stall, once ``troubles`` has counted it."""

    def note_trouble(self) -> None:
        self.troubles += 1
        self.on_trouble()

    def stop(self, error: BaseException) -> None:
        with self.changed:
            if self.failure is None:
                self.failure = error
                log.error("The volume takes no more writes until it is reopened: %s", error)
                self.note_trouble()
            self.changed.notify_all()

    def judge(self, error: BaseException) -> None:
        if not can_retry(error):
            self.stop(error)

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """For work in a caller's thread that changes the volume's files, or its repository's."""
        self.check()
        try:
            yield
        except OSError as error:
            if error.filename:  # A failed read names no file, and leaves nothing in doubt.
                self.judge(error)
            raise

    def check(self) -> None:
        if self.failure is not None:
            reason = str(self.failure).rstrip(".") or type(self.failure).__name__
            raise StoppedError(
                f"The volume has stopped taking writes: {reason}. Reopen it."
            ) from self.failure


class Worker:
    """Repeats ``step`` until it returns False: in a thread once started, otherwise whenever someone waits."""

    def __init__(self, name: str, step: Callable[[], bool], health: Health) -> None:
        self.name = name
        self.stall: BaseException | None = None
        """Why the last step failed, until one succeeds."""
        self._step = step
        self._health = health
        self._failures = 0
        self._wake = threading.Event()
        self._stopping = False
        self._thread: threading.Thread | None = None

    @property
    def background(self) -> bool:
        return self._thread is not None

    def start(self) -> None:
        self._thread = threading.Thread(target=self._run, name=self.name, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Returns once the step in progress has ended."""
        self._stopping = True
        self._wake.set()
        if self._thread:
            self._thread.join()
        with self._health.changed:
            self._health.changed.notify_all()

    def wake(self) -> None:
        self._wake.set()

    def wait_until(self, done: Callable[[], object]) -> None:
        """Raises whatever gets in the way."""
        while not self._thread and not done():
            if not self._attempt() and not done():
                raise AssertionError(f"the {self.name} has nothing to do, yet is waited for")
        with self._health.changed:
            failures = self._failures
            while not done():
                self._health.check()
                if self._stopping:
                    raise StoppedError("The volume is closed.")
                if self.stall and self._failures > failures:
                    raise self.stall
                self._wake.set()
                self._health.changed.wait()

    def _attempt(self) -> bool:
        self._health.check()
        try:
            worked = self._step()
        except BaseException as error:
            self._health.judge(error)
            if can_retry(error) and not self.stall:
                log.warning("The %s is stalled, and will be tried again: %s", self.name, error)
            self._report(error)
            raise
        if worked or self.stall:
            self._report(None)
        return worked

    def _report(self, stall: BaseException | None) -> None:
        with self._health.changed:
            self.stall = stall
            if stall:
                self._failures += 1
                self._health.note_trouble()
            self._health.changed.notify_all()

    def _run(self) -> None:
        while not (self._stopping or self._health.failure):
            self._wake.clear()
            began = time.monotonic()
            try:
                pause = 0.0 if self._attempt() else _IDLE_SECONDS
            except Exception:
                pause = min(_RETRY_SECONDS + 4 * (time.monotonic() - began), _LONGEST_RETRY_SECONDS)
            if pause and not self._stopping:
                self._wake.wait(pause)
