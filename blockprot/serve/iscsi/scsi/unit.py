"""A logical unit, and each initiator's relation to it: reservations, resets and unit attentions."""

import hashlib
import threading
from collections.abc import Callable
from dataclasses import dataclass

from blockprot.serve.exports import Export
from blockprot.serve.iscsi.scsi import sense
from blockprot.serve.iscsi.scsi.sense import CommandError, Sense, failure, invalid_field
from blockprot.serve.peer import Piece

TRANSFER_BYTES = 8 << 20
"""The most that one command reads, writes or fills."""
UNMAP_SECTORS = 1 << 20
UNMAP_RANGES = 256
COMPARE_SECTORS = 255


class Unit:
    """What the sessions of one disk share."""

    def __init__(self, name: str, identity: str, sector_size: int) -> None:
        self.name = name
        self.serial = hashlib.sha256(identity.encode()).hexdigest()[:32]
        self.sector_size = sector_size
        self.lock = threading.RLock()
        """Held from a write's admission to its end, so that none lands after a reservation or a reset."""
        self.nexuses: dict[str, Nexus] = {}
        self.holder: Nexus | None = None
        """Who has reserved the unit."""
        self.clearings = 0
        """A task that began before the latest is aborted."""

    def clear_tasks(self) -> None:
        with self.lock:
            self.clearings += 1

    def reset(self, attention: Sense) -> None:
        with self.lock:
            self.clear_tasks()
            self.holder = None
            for nexus in self.nexuses.values():
                nexus.attention = attention

    def hang_up(self) -> None:
        with self.lock:
            for nexus in list(self.nexuses.values()):
                nexus.end()


class Nexus:
    """One session's use of a unit. It replaces any earlier session from the same initiator port."""

    def __init__(self, unit: Unit, export: Export, port: str, hang_up: Callable[[], None]) -> None:
        self.unit = unit
        self.export = export
        self.attention: Sense | None = sense.RESET_OCCURRED
        """At first, that any reservation it held before is gone."""
        self._port = port
        self._hang_up = hang_up
        self._size = export.size
        self._ended = False
        with unit.lock:
            if earlier := unit.nexuses.get(port):
                earlier.end()
            unit.nexuses[port] = self

    @property
    def sectors(self) -> int:
        return self.export.size // self.unit.sector_size

    @property
    def unhindered(self) -> bool:
        """Whether ``admit`` would let any command through."""
        holder = self.unit.holder
        return not (self._ended or self.attention or (holder and holder is not self)) and (
            self._size == self.export.size
        )

    def admit(self, *, attends: bool, conflicts: bool) -> None:
        """Call it with the unit's lock held."""
        if self._ended:
            raise EOFError
        if attends and (attention := self.take_attention()):
            raise failure(attention)
        if conflicts and self.unit.holder not in (None, self):
            raise CommandError(sense.RESERVATION_CONFLICT)

    def take_attention(self) -> Sense | None:
        attention, self.attention = self.attention, None
        if attention is None and self._size != (size := self.export.size):
            attention, self._size = sense.CAPACITY_CHANGED, size
        return attention

    def release(self) -> None:
        with self.unit.lock:
            if self.unit.holder is self:
                self.unit.holder = None

    def leave(self) -> None:
        """Once this returns, none of its commands will change the disk."""
        with self.unit.lock:
            if not self._ended:
                self._ended = True
                self.release()
                del self.unit.nexuses[self._port]

    def end(self) -> None:
        self.leave()
        self._hang_up()


@dataclass
class Request:
    """A command, with all the data that the initiator sent for it."""

    nexus: Nexus
    cdb: bytes
    data: Piece = b""
    present: bool = True
    """Whether it is for LUN 0, the only one."""
    wanted: int = 0
    """How much data the CDB called for, which may be more or less than was sent."""

    def field(self, start: int, length: int) -> int:
        return int.from_bytes(self.cdb[start : start + length])

    def take(self, length: int) -> memoryview:
        self.wanted = length
        return memoryview(self.data)[:length]

    def take_exactly(self, length: int, length_byte: int) -> bytes:
        data = self.take(length)
        if len(self.data) != length:
            raise invalid_field(length_byte)
        return bytes(data)
