"""The server's log, for trouble that can come thousands of times a second."""

import logging
import time

log = logging.getLogger("blockprot")

_BURST = 10
_PERIOD_SECONDS = 60.0


class Complaints:
    """Passes on a few warnings a minute, so that no peer can fill the log."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._count = 0

    def warn(self, message: str) -> None:
        if time.monotonic() - self._began > _PERIOD_SECONDS:
            self._began, self._count = time.monotonic(), 0
        self._count += 1
        if self._count <= _BURST:
            log.warning("%s%s", message, " (No more of these for a minute.)" * (self._count == _BURST))
