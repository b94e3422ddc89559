"""Recent rates, from running totals."""

import threading
import time
from collections import deque

_WINDOW_SECONDS = 10.0


class Meter:
    """Looks back about ten seconds, or to the previous reading if that is older."""

    def __init__(self) -> None:
        self._readings = deque([(time.monotonic(), 0, 0)])
        self._lock = threading.Lock()

    def rates(self, read: int, written: int) -> tuple[float, float]:
        with self._lock:
            now, readings = time.monotonic(), self._readings
            while len(readings) > 1 and now - readings[1][0] >= _WINDOW_SECONDS:
                readings.popleft()
            then, read_then, written_then = readings[0]
            readings.append((now, read, written))
        seconds = max(now - then, 1e-6)
        return (read - read_then) / seconds, (written - written_then) / seconds
