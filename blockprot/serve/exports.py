"""What front ends serve: the live disk under the name ``""``, and each point, read-only, as ``@POINT``."""

import errno
import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

from blockprot.errors import BlockprotError, InputError
from blockprot.history.extents import Extents
from blockprot.history.manifest import Point
from blockprot.history.naming import format_time, time_of
from blockprot.kernels import Bytes
from blockprot.kernels.lane import Lane
from blockprot.recovery.view import View
from blockprot.serve.complaints import Complaints, log
from blockprot.serve.recording import Recording
from blockprot.storage.disk import is_disk_full
from blockprot.traces.requests import Op
from blockprot.volume.volume import Volume

_CACHED = 8
_SEARCHES = 2
"""Reading the past and mapping the disk take memory beyond their result, so only this many run at once."""


class Export(ABC):
    """A disk as one client sees it. A range outside it raises ``InputError``, and changes nothing."""

    read_only = True
    stable = True
    """Whether its name will mean the same disk on the next connection."""
    at: int | float | None = None
    """The number of its point, or the time of its instant. The live disk has neither."""

    def __init__(self, exports: "Exports", name: str) -> None:
        self.exports = exports
        self.name = name
        self.block_size = exports.volume.block_size
        self._volume = exports.volume

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def read_many(self, ranges: Sequence[tuple[int, int]]) -> list[memoryview]:
        """Each (offset, length), already checked against its checksums."""

    @abstractmethod
    def occupied(self, first: int, end: int) -> Extents:
        """Of the blocks in [first, end), a set outside which all are zeros."""

    @abstractmethod
    def written_since(self, point: int) -> Extents: ...

    @property
    def lane(self) -> Lane | None:
        """Where native code may take plain requests, if nothing here needs to see them."""
        return None

    def follows(self, point: int) -> bool:
        """Whether this disk is no older than the point."""
        return True

    def write_many(self, writes: Sequence[tuple[int, Bytes]]) -> None:
        raise PermissionError(errno.EPERM, "The past is read-only")

    def compare_and_write(self, offset: int, expected: bytes, data: bytes) -> bytes:
        """Writes only if the disk holds ``expected`` there, with no other write between. Returns what it held."""
        raise PermissionError(errno.EPERM, "The past is read-only")

    def zero(self, offset: int, length: int) -> None:
        raise PermissionError(errno.EPERM, "The past is read-only")

    def flush(self) -> None:
        self.exports.check_open()


class Exports:
    """Shared by all front ends."""

    def __init__(self, volume: Volume) -> None:
        self.volume = volume
        self.recording: Recording | None = None
        self.after_write: list[Callable[[], None]] = []
        self.after_flush: list[Callable[[], None]] = []
        """Called in the client's thread with no lock held, before it is answered. What they raise, it gets."""
        self.refusing = False
        """Set when the server stops."""
        self.failed_requests = 0
        self.searching = threading.Semaphore(_SEARCHES)
        self.view = functools.lru_cache(_CACHED, typed=True)(volume.view)
        self.written = functools.lru_cache(_CACHED)(volume.written)
        self.live = LiveExport(self, "")
        self._complaints = Complaints()

    def open(self, name: str) -> Export:
        """Raises ``InputError`` if there is no such export."""
        if not name:
            return self.live
        if not name.startswith("@"):
            raise InputError(f"There is no export {name!r}; the live disk is '', and a point is '@POINT'.")
        return PastExport(self, name)

    def listing(self) -> Iterator[tuple[str, str]]:
        """Each export's name and description."""
        yield "", self.live.description
        for point in self.volume.points():
            yield f"@{point.id}", _describe(point)

    def check_open(self) -> None:
        if self.refusing:
            raise OSError(errno.ESHUTDOWN, "The server is stopping")

    def errno_of(self, error: Exception, *, writing: bool) -> int:
        """What to tell a client: EINVAL, ENOSPC, EPERM, ESHUTDOWN or EIO. Logs what is not the client's doing."""
        self.failed_requests += 1
        if isinstance(error, InputError):
            return errno.ENOSPC if writing else errno.EINVAL
        if isinstance(error, OSError) and error.errno in (errno.EPERM, errno.ESHUTDOWN):
            return error.errno
        self._complaints.warn(f"A request failed: {error}")
        if not isinstance(error, OSError | BlockprotError):
            log.debug("It was not expected to", exc_info=error)
        too_large = isinstance(error, OSError) and error.errno == errno.EFBIG
        return errno.ENOSPC if too_large or is_disk_full(error) else errno.EIO


class LiveExport(Export):
    read_only = False
    description = "the live disk"

    def __init__(self, exports: Exports, name: str) -> None:
        super().__init__(exports, name)
        self._written = functools.lru_cache(2)(lambda point, _: self._volume.written_since(point))

    @property
    def size(self) -> int:
        return self._volume.size

    @property
    def lane(self) -> Lane | None:
        exports = self.exports
        return None if exports.recording or exports.after_write or exports.refusing else self._volume.lane

    def read_many(self, ranges: Sequence[tuple[int, int]]) -> list[memoryview]:
        exports = self.exports
        exports.check_open()
        found = self._volume.read_many(ranges)
        if exports.recording:
            exports.recording.add(Op.READ, ranges)
        return found

    def write_many(self, writes: Sequence[tuple[int, Bytes]]) -> None:
        exports = self.exports
        exports.check_open()
        self._volume.write_many(writes)
        if exports.recording:
            exports.recording.add(Op.WRITE, [(offset, len(data)) for offset, data in writes])
        for hook in exports.after_write:
            hook()

    def compare_and_write(self, offset: int, expected: bytes, data: bytes) -> bytes:
        with self._volume.writer.lock:
            found = bytes(self.read_many([(offset, len(expected))])[0])
            if found != expected:
                return found
            self._volume.write(offset, data)
        self._done(Op.WRITE, offset, len(data), self.exports.after_write)
        return found

    def zero(self, offset: int, length: int) -> None:
        self.exports.check_open()
        self._volume.zero(offset, length)
        self._done(Op.TRIM, offset, length, self.exports.after_write)

    def flush(self) -> None:
        """Covers every connection's writes. It works even as the server stops, so that clients can leave cleanly."""
        self._volume.flush()
        self._done(Op.FLUSH, 0, 0, self.exports.after_flush)

    def occupied(self, first: int, end: int) -> Extents:
        with self.exports.searching:
            return self._volume.occupied(first, end)

    def written_since(self, point: int) -> Extents:
        with self.exports.searching:
            # A client may ask once for each extent, so the answer is kept until the disk changes.
            return self._written(point, (self._volume.bytes_written, self._volume.writer.next_point))

    def _done(self, op: Op, offset: int, length: int, hooks: list[Callable[[], None]]) -> None:
        if recording := self.exports.recording:
            recording.add(op, [(offset, length)])
        for hook in hooks:
            hook()


class PastExport(Export):
    """Borrows its view for each request, so that memory does not grow with the number of clients."""

    def __init__(self, exports: Exports, name: str) -> None:
        super().__init__(exports, name)
        when, time_us = name[1:], time_of(name[1:])
        view = exports.view(self._volume.find(when).id) if time_us is None else self._volume.view(when)
        self.at: int | float = view.point.id if view.instant is None else view.instant
        self._point, self._size, self._digest = view.point, view.size, view.digest
        self.stable = when in (str(view.point.id), view.point.name)

    @property
    def size(self) -> int:
        return self._size

    @property
    def description(self) -> str:
        if isinstance(self.at, float):
            return f"the instant {format_time(round(self.at * 1e6))}"
        return _describe(self._point)

    def read_many(self, ranges: Sequence[tuple[int, int]]) -> list[memoryview]:
        self.exports.check_open()
        if any(offset + length > self._size for offset, length in ranges):
            raise InputError(f"That lies past the end of {self.name}.")
        with self.exports.searching:
            try:
                return self._view().read_many(ranges)
            except InputError as error:  # It has been pruned, which is no fault of the request.
                raise BlockprotError(str(error)) from error

    def occupied(self, first: int, end: int) -> Extents:
        with self.exports.searching:
            return self._view().occupied(first, end)

    def follows(self, point: int) -> bool:
        return point <= self._point.id

    def written_since(self, point: int) -> Extents:
        until = self._point.id
        if isinstance(self.at, float):  # All of the instant's interval counts, which errs on the safe side.
            until = next(each.id for each in self._volume.points() if each.id > until)
        with self.exports.searching:
            return self.exports.written(point, until)

    def _view(self) -> View:
        view = self.exports.view(self.at)
        if view.digest != self._digest:
            raise BlockprotError(f"The state that {self.name} stood for has been pruned.")
        return view


def _describe(point: Point) -> str:
    name = f" ({point.name})" if point.name else ""
    return f"point {point.id}{name}, sealed {format_time(round(point.time * 1e6))}"
