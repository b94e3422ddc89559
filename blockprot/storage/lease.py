"""A lock on a bucket, which has no kernel to release one.

A contender writes an object of its own, and then lists everyone's. Of two that overlap, at least one sees the
other and gives way. An object that the server's clock shows to be old is ignored, and its holder, by its own
clock, stops changing things well before that. No two clocks are ever compared.
"""

import hashlib
import os
import re
import secrets
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from blockprot.errors import BusyError, UnreachableError
from blockprot.storage.bucket import Bucket
from blockprot.storage.disk import Unlock

FOLDER = "leases"

_RENEW_SECONDS = 10.0
_TRUSTED_SECONDS = 60.0
_EXPIRY_SECONDS = 120.0

_NAME = re.compile(rf"{FOLDER}/([0-9a-f]{{16}})-(\d{{1,9}})-[0-9a-f]{{16}}")


class Lease:
    """Its owner may take it again while holding it."""

    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self._name = f"{FOLDER}/{_machine()}-{os.getpid()}-{secrets.token_hex(8)}"
        self._mutex = threading.Lock()
        self._depth = 0
        self._renewed = 0.0
        self._spoiled = False
        self._releasing = threading.Event()
        self._renewer: threading.Thread | None = None

    def take(self) -> Unlock:
        with self._mutex:
            if not self._depth:
                self._contend()
                self._spoiled = False
                self._releasing.clear()
                self._renewer = threading.Thread(target=self._renew, name="lease", daemon=True)
                self._renewer.start()
            self._depth += 1
        return self._release

    def check(self) -> None:
        """Comes before each change. Passes if the lease is not held at all."""
        if self._depth and (self._spoiled or self._lapsed()):
            raise UnreachableError(
                f"Contact with {self._bucket.url} was lost for a while, so the work was stopped; run it again."
            )

    def spoil(self) -> None:
        """A change got no answer and may yet arrive. Nothing more is changed, and the lease is left to expire."""
        self._spoiled = True

    def _contend(self) -> None:
        self._renewed = _now()
        self._write()
        try:
            with self._bucket.asking(FOLDER):
                times = {o["path"]: o["last_modified"] for o in self._bucket.quick.list(FOLDER).collect()}
            if (now := times.pop(self._name, None)) is None:
                raise UnreachableError(f"{self._bucket.url} does not list what was just written to it.")
            others = {name: (now - then).total_seconds() for name, then in times.items() if _NAME.match(name)}
            if any(age < _EXPIRY_SECONDS and not _has_died(name) for name, age in others.items()):
                raise BusyError(
                    f"The repository {self._bucket.url} is in use by another writer. If that one was cut off, "
                    "try again in two minutes."
                )
        except BaseException:
            self._remove(self._name)
            raise
        self._remove(*others)

    def _renew(self) -> None:
        while not self._releasing.wait(_RENEW_SECONDS) and not self._lapsed():
            began = _now()
            with suppress(UnreachableError):
                self._write()
                if not self._lapsed():  # Otherwise another may have come and gone meanwhile.
                    self._renewed = began

    def _release(self) -> None:
        with self._mutex:
            self._depth -= 1
            if not self._depth and self._renewer:
                self._releasing.set()
                self._renewer.join()
                if not self._spoiled:
                    self._remove(self._name)

    def _lapsed(self) -> bool:
        return _now() - self._renewed > _TRUSTED_SECONDS

    def _write(self) -> None:
        with self._bucket.asking(self._name):
            self._bucket.quick.put(self._name, b"")

    def _remove(self, *names: str) -> None:
        with suppress(UnreachableError, FileNotFoundError), self._bucket.asking(FOLDER):
            self._bucket.quick.delete(names)


def _now() -> float:
    """Unlike ``time.monotonic``, this goes on while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


@cache
def _machine() -> str:
    """Equal in processes that number each other alike."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return secrets.token_hex(8)
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _has_died(name: str) -> bool:
    match = _NAME.match(name)
    if match and match[1] == _machine():
        try:
            os.kill(int(match[2]), 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
    return False
