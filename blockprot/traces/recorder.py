"""Writes requests as a fio version 3 log, which both fio and blockprot can replay."""

import re
import time
from pathlib import Path
from types import TracebackType

from blockprot.traces.requests import Op

_ACTIONS = {Op.READ: "read", Op.WRITE: "write", Op.TRIM: "trim", Op.FLUSH: "sync"}


class Recorder:
    """A buffered log of one volume. Several threads may add to it, since each line is one write."""

    def __init__(self, path: Path, volume: str, force: bool = False) -> None:
        # fio splits a line at blanks, and reads at most 256 bytes of a name.
        self._name = re.sub(r"[^!-~]|[#\"]", "_", volume)[:255] or "volume"
        self._middles = [f" {self._name} {_ACTIONS[op]} ".encode() for op in Op]
        self._file = path.open("wb" if force else "xb", buffering=1 << 16)
        self._file.write(f"fio version 3 iolog\n0 {self._name} add\n0 {self._name} open\n".encode())
        self._file.flush()
        self._start_ns = time.monotonic_ns()
        self._last_us = 0

    def add(self, op: int, offset: int = 0, length: int = 0, time_ns: int | None = None) -> None:
        """One request, stamped now unless its time since the start of the log is given."""
        self._last_us = now = (time.monotonic_ns() - self._start_ns if time_ns is None else time_ns) // 1000
        self._file.write(b"%d%b%d %d\n" % (now, self._middles[op], offset, length))

    def flush(self) -> None:
        """Lets another process read all that has been added."""
        self._file.flush()

    def close(self) -> None:
        if not self._file.closed:
            with self._file:
                self._file.write(f"{self._last_us} {self._name} close\n".encode())

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.close()
