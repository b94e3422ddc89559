"""A volume: a live disk and its past."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

from blockprot.errors import BlockprotError, InputError, UnreachableError
from blockprot.history.catalogue import new_config
from blockprot.history.extents import END, Extents
from blockprot.history.keys import Secret
from blockprot.history.manifest import Point
from blockprot.history.naming import When, check_name, resolve, time_of
from blockprot.history.retention import Retention
from blockprot.layers import COUPLED, OLD
from blockprot.progress import Progress, silent
from blockprot.recovery.changes import written
from blockprot.recovery.findings import Checked
from blockprot.recovery.full import store_full
from blockprot.recovery.prune import Pruned
from blockprot.recovery.recoverer import Via
from blockprot.recovery.repository import Location, Past
from blockprot.recovery.timeline import NOW, position_of
from blockprot.recovery.view import View
from blockprot.storage.disk import Disk
from blockprot.storage.posix import POSIX
from blockprot.volume import lifecycle, transaction
from blockprot.volume.check import check_open
from blockprot.volume.create import check_size, create, new_state
from blockprot.volume.live import LiveDisk
from blockprot.volume.opening import Opened, lock_volume, open_parts
from blockprot.volume.prune import pruner_of
from blockprot.volume.sources import ImageSource, open_image, read_image
from blockprot.volume.state import IMAGE
from blockprot.volume.status import Status, status


class Volume(LiveDisk, Past):
    """Made by ``create`` or ``open``. Safe to share between threads; close it, or use it in a ``with``."""

    def __init__(
        self, opened: Opened, files: ExitStack, *, read_only: bool, clock: Callable[[], float]
    ) -> None:
        LiveDisk.__init__(self, opened, read_only=read_only, clock=clock)
        Past.__init__(self, opened.ledger, opened.ledger.disk)
        self._files = files
        self._naming = threading.RLock()

    @classmethod
    def create(
        cls,
        path: Location,
        size: int | None = None,
        *,
        source: ImageSource | None = None,
        adopt: Location | None = None,
        mode: str = "cup",
        repository: Location | None = None,
        block_size: int = 4096,
        journal_size: int | None = None,
        secret: Secret | None = None,
        backup: bool = True,
        raw: bool = False,
        force: bool = False,
        progress: Progress = silent,
        clock: Callable[[], float] = time.time,
        background: bool = True,
        disk: Disk = POSIX,
    ) -> Self:
        """Makes a volume of zeros, or a copy of ``source``, or one that protects ``adopt`` in place.

        It seals point 0, stores that in full unless told not to, and returns the volume open.
        With a ``secret``, the repository is encrypted.
        """
        path, origin = Path(path), source if adopt is None else adopt
        if [size, source, adopt].count(None) != 2:
            raise InputError("Give exactly one of a size, an image to copy, and an image to adopt.")
        if isinstance(origin, str | os.PathLike) and Path(origin).resolve() == (path / IMAGE).resolve():
            raise InputError(
                f"{origin} is where the new volume keeps its own image; move it elsewhere first."
            )
        config = new_config(mode, block_size, secret)
        with ExitStack() as stack:
            image = None if origin is None else stack.enter_context(open_image(disk, origin, raw=raw))
            state = new_state(
                config,
                image.size() if image else size or 0,
                repository=None if repository is None else os.fspath(repository),
                adopt=None if adopt is None else Path(adopt),
                journal_size=journal_size,
            )
            content = read_image(image, block_size, progress) if image else ()
            create(
                disk,
                path,
                state,
                content,
                secret=secret,
                time_us=round(clock() * 1e6),
                backup=backup,
                force=force,
            )
        return cls.open(path, secret=secret, clock=clock, background=background, disk=disk)

    @classmethod
    def open(
        cls,
        path: Location,
        *,
        read_only: bool = False,
        secret: Secret | None = None,
        clock: Callable[[], float] = time.time,
        background: bool = True,
        disk: Disk = POSIX,
    ) -> Self:
        """Opens a volume, and recovers it if it was not closed cleanly. Raises ``BusyError`` if it is in use.

        ``read_only`` writes nothing, and works even when the image is lost. Without ``background`` there are
        no workers, and the destage runs whenever a caller would otherwise wait for it.
        """
        path = Path(path)
        with ExitStack() as files:
            state = lock_volume(disk, path, files, shared=read_only)
            opened = open_parts(disk, path, state, "read" if read_only else "write", files, secret)
            volume = cls(opened, files, read_only=read_only, clock=clock)
            if not read_only:
                lifecycle.start(volume, files, background=background)
            volume._files = files.pop_all()
        return volume

    def close(self, *, drain: bool = True) -> None:
        """Leaves the whole disk in the image. Without ``drain`` it only lets go, as a crash would."""
        try:
            if drain and self._writer and (self.ledger.claimed or not self.ledger.state.clean):
                lifecycle.drain(self)
        finally:
            self._files.close()
            self._reader = self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with suppress(*(OSError, BlockprotError) if error else ()):
            self.close()

    def point(self, name: str | None = None) -> Point:
        """Seals a point, and returns once it is durable in the repository."""
        return self.wait_for(self.mark(name))

    def mark(self, name: str | None = None) -> int:
        """Fixes the moment of a point and returns its number at once. The rest happens in the background."""
        with self._naming:
            self.check_unused(name)
            with self.writer.lock:
                return self.writer.mark(name, self.size)

    def wait_for(self, point: int) -> Point:
        """Waits until a marked point is durable in the repository."""
        writer, ledger = self.writer, self.ledger
        if point >= writer.next_point:
            raise InputError(f"Point {point} has not been marked.")
        writer.destaging.wait_until(lambda: ledger.state.next_point > point)
        try:
            writer.publishing.wait_until(lambda: ledger.state.published >= point)
        except UnreachableError as error:
            raise UnreachableError(
                f"{error} Point {point} is kept in the volume, and will follow."
            ) from error
        recent = next((m for m in reversed(writer.recent_points.copy()) if m.id == point), None)
        return recent.point if recent else self.find(point)

    def backup(self, name: str | None = None, *, progress: Progress = silent) -> Point:
        """Seals a point and stores it in full."""
        writer = self.writer
        with self.ledger.health.guarding(), self.catalogue.maintenance(), ExitStack() as pause:
            with self._naming, writer.lock:
                if self.catalogue.layer.keeps not in (OLD, COUPLED):
                    # Such a layer could not undo what later writes do to the image.
                    pause.enter_context(writer.destage_paused(after=writer.next_point))
                number = self.mark(name)
            return store_full(self.view(self.wait_for(number)), self.catalogue, progress).point

    def ingest(
        self, image: ImageSource, name: str | None = None, *, raw: bool = False, progress: Progress = silent
    ) -> Point:
        """Writes the blocks that differ from an image of the same size, and seals a point. All or nothing."""
        with open_image(self.disk, image, raw=raw) as file, self.exclusively():
            if file.size() != self.size:
                raise InputError(
                    f"The image holds {file.size():,} bytes and the volume {self.size:,}; if the disk has "
                    "changed its size, run 'blockprot resize' first."
                )
            content = read_image(file, self.block_size, progress, also=self.occupied(0, END))
            return self._change(content, self.size, name, None, progress)

    def rollback(self, to: When, name: str | None = None, *, progress: Progress = silent) -> Point:
        """Returns the disk to an earlier state, as a new point, so that it can be taken back. All or nothing."""
        with self.exclusively():
            view = self.view(to)
            content = transaction.content_of(self, view, self.written_since, progress)
            return self._change(content, view.size, name, view.digest, progress)

    def resize(self, size: int, name: str | None = None, *, progress: Progress = silent) -> Point:
        """Changes the size, as a new point. Earlier points keep theirs, and all that they held."""
        check_size(size)
        with self.exclusively():
            return self._change(transaction.cut_tail(self, size), size, name, None, progress)

    def prune(self, retention: Retention, *, progress: Progress = silent) -> Pruned:
        """Removes the points that no rule keeps. Other threads may go on writing."""
        return pruner_of(self).prune(retention, progress)

    def pin(self, at: When, *, pinned: bool = True) -> Point:
        """A pinned point is kept by every prune."""
        return pruner_of(self).pin(at, pinned=pinned)

    def keep_continuous(self, seconds: float | None) -> None:
        """Starts keeping every write, for ``seconds``, or with None stops. The volume remembers this."""
        with self.exclusively():
            if seconds != self.ledger.state.continuous_s:
                if self.writer.unsealed and None in (seconds, self.ledger.state.continuous_s):
                    self.mark()  # An interval is logged whole or not at all.
                self.writer.drain()
                self.ledger.commit(continuous_s=seconds)

    def view(self, at: When, *, via: Via = "auto") -> View:
        state, time_us = self.ledger.state, time_of(at)
        if state.continuous_s and time_us is not None and time_us > state.published_us:
            if self.read_only and (state.runs or not state.clean):
                raise InputError(
                    "That instant is after the last point; seal one with 'blockprot point' first."
                )
            if not self.read_only:
                self.wait_for(self.mark() if self.writer.unsealed else self.writer.next_point - 1)
        return super().view(at, via=via)

    def written_since(self, at: When) -> Extents:
        """The blocks written since a point, up to this moment."""
        # In this order, a block that is destaged meanwhile is seen in one or the other.
        recent = self.backlog.within(0, END) if self.backlog else ()
        with self.ledger.lock:
            timeline = self.ledger.timeline()
            earlier = written(timeline, position_of(resolve(timeline.manifests, at).id), NOW)
        return Extents.union([earlier, *map(Extents.of, recent)])

    def check(self, *, progress: Progress = silent) -> Checked:
        """Reads everything, and changes nothing."""
        return check_open(self, progress)

    def status(self) -> Status:
        return status(self)

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """Holds off other threads' writes and points."""
        with self._naming, self.writer.lock, self.ledger.health.guarding():
            yield

    def _change(
        self,
        content: transaction.Content,
        size: int,
        name: str | None,
        digest: str | None,
        progress: Progress,
    ) -> Point:
        self.check_primary()
        self.check_unused(name)
        if self.writer.unsealed:
            self.mark()  # Otherwise what was written since the last point could not be had back.
        transaction.stage(self, content, size, seal=True, name=name, digest=digest)
        number = transaction.apply(self, progress)
        assert number is not None
        return self.wait_for(number)

    def check_unused(self, name: str | None) -> None:
        if name is None:
            return
        check_name(name)
        assert self.backlog
        marks = [batch.mark for batch in self.backlog.batches if batch.mark] + list(self.ledger.state.marks)
        taken = {m.name: m.id for m in self.catalogue.manifests()} | {m.name: m.id for m in marks}
        if name in taken:
            raise InputError(f"Point {taken[name]} is already named {name!r}; choose another name.")

    def _own_places(self) -> list[Path]:
        return [*super()._own_places(), self.path, self.path / self.ledger.state.image]
