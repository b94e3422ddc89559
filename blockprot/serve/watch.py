"""Puts a served volume's warnings, such as that of low space, in the log."""

import re
import time

from blockprot.serve.complaints import log
from blockprot.volume.volume import Volume

_REPEAT_SECONDS = 600.0


class Watch:
    """Logs a warning when it appears, and again now and then for as long as it holds."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._logged: dict[str, float] = {}

    def look(self) -> None:
        now = time.monotonic()
        self._logged = {kind: then for kind, then in self._logged.items() if now - then < _REPEAT_SECONDS}
        for warning in self._volume.status().warnings:
            kind = re.sub(r"[\d.,]+", "", warning)  # The amounts change from one look to the next.
            if kind not in self._logged:
                self._logged[kind] = now
                log.warning("%s", warning)
