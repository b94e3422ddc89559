"""The live disk's traffic, written as a fio log."""

import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from blockprot.serve.complaints import log
from blockprot.traces.recorder import Recorder
from blockprot.traces.requests import Op


class Recording:
    """If the log cannot be written, the recording ends and the clients are served as before."""

    def __init__(self, path: Path, volume: str, force: bool) -> None:
        self._path = path
        self._recorder: Recorder | None = Recorder(path, volume, force)
        self._lock = threading.Lock()

    def add(self, op: Op, ranges: Iterable[tuple[int, int]]) -> None:
        with self._lock:
            if recorder := self._recorder:
                try:
                    for offset, length in ranges:
                        recorder.add(op, offset, length)
                except OSError as error:
                    self._end(error)

    def flush(self) -> None:
        with self._lock:
            try:
                if self._recorder:
                    self._recorder.flush()
            except OSError as error:
                self._end(error)

    def close(self) -> None:
        self.flush()
        with self._lock:
            self._end(None)

    def _end(self, error: OSError | None) -> None:
        if error:
            log.warning("The recording to %s has stopped: %s.", self._path, error.strerror)
        recorder, self._recorder = self._recorder, None
        if recorder:
            with suppress(OSError):
                recorder.close()
