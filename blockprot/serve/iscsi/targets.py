"""The names of the targets, and the disks that they stand for."""

import os
import re
import threading
import weakref
from collections.abc import Callable

from blockprot.errors import InputError
from blockprot.serve.exports import Export, Exports
from blockprot.serve.iscsi.scsi.unit import Nexus, Unit
from blockprot.serve.iscsi.settings import IscsiSettings

_PREFIX = "iqn.2026-12.org.blockprot:"
_BASE_BYTES = 160
"""Leaves room for a point within the 223 bytes that a name may have."""


def fold(name: str) -> str:
    """To the characters that every initiator accepts. A colon goes too, since one sets a point apart."""
    return re.sub(r"[^a-z0-9.-]", "-", name.lower())


class Targets:
    """The live disk is ``name``, and a point is ``name:POINT``."""

    def __init__(self, exports: Exports, settings: IscsiSettings) -> None:
        self.settings = settings
        base = os.path.basename(os.path.abspath(exports.volume.path))
        self.name = _PREFIX + fold(base)[:_BASE_BYTES]
        self._exports = exports
        self._units: weakref.WeakValueDictionary[str, Unit] = weakref.WeakValueDictionary()
        self._lock = threading.Lock()

    def listing(self) -> list[str]:
        newest = self._exports.volume.points()[::-1][: self.settings.listed_points]
        return [self.name, *(f"{self.name}:{point.id}" for point in newest)]

    def find(self, name: str) -> Export:
        """Raises ``InputError`` if there is no such target."""
        base, colon, point = name[len(_PREFIX) :].partition(":")
        if not name.lower().startswith(_PREFIX) or _PREFIX + fold(base)[:_BASE_BYTES] != self.name:
            raise InputError(f"There is no target {name[:223]!r}; the live disk is {self.name}.")
        return self._exports.open(f"@{self._unfold(point)}" if colon else "")

    def attach(self, export: Export, port: str, hang_up: Callable[[], None]) -> Nexus:
        name = self.name if export.at is None else f"{self.name}:{export.at}"
        identity = f"{self._exports.volume.catalogue.config.id}:{export.at}"
        with self._lock:
            unit = self._units.setdefault(name, Unit(name, identity, self.settings.sector_size))
        return Nexus(unit, export, port, hang_up)

    def _unfold(self, point: str) -> str:
        """The name of a point as it was given, since initiators may change its case."""
        names = [each.name for each in self._exports.volume.points() if each.name]
        alike = [name for name in names if fold(name) == fold(point)]
        if point in names or point.isdecimal() or point.lower() == "latest" or not alike:
            return point
        if len(alike) > 1:
            raise InputError(f"Several points have a name like {point!r}; use the number.")
        return alike[0]
