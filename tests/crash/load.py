"""Crashing a real server under load, and checking what it had answered.

Any protocol will do. Give a function that connects to a `Served` and returns a context manager with:

- `write_many(writes)`, which sends every (offset, bytes) and yields the index of each as it is acknowledged;
- `flush()` and `read(offset, length)`.

Each raises `OSError` or `EOFError` if the request fails or the server has gone.
"""

import fcntl
import os
import random
import struct
import threading
from collections import Counter
from contextlib import nullcontext
from functools import partial

import numpy as np

from blockprot import Repository, Volume
from blockprot.volume.check import check_volume
from tests.support import nbd
from tests.support.mounts import loop_device, make_ext4, mounted
from tests.support.serving import serving

SECTOR = 512
SIZE = 8 << 20

_SLOT_SECTORS = 128
_FS_IOC_SHUTDOWN = 0x8004587D
_NO_LOG_FLUSH = 2


class NbdClient(nbd.Client):
    def __init__(self, served):
        super().__init__(served.socket)

    def write_many(self, writes):
        cookies = self.submit(*((nbd.WRITE, offset, data) for offset, data in writes))
        for _ in cookies:
            _, error, cookie = struct.unpack(">IIQ", self.receive(16))
            _raise_if(error)
            yield cookies.index(cookie)

    def flush(self):
        _raise_if(super().flush())


def _raise_if(error):
    if error:
        raise OSError(error, os.strerror(error))


class Load:
    """Each sector holds the serial number of its write, and bytes that follow from that and its address."""

    def __init__(self, seed=0):
        self.rng = random.Random(seed)
        self.counts = Counter()
        self.answered = np.zeros(SIZE // SECTOR, np.uint64)
        self.flushed = self.answered.copy()
        """For each sector, the oldest write that it may hold after a kill, and after a power cut."""
        self._serial = 0
        self._pattern = np.random.default_rng(seed).integers(1 << 62, size=SECTOR // 8, dtype=np.uint64)

    def run(self, client, crash):
        """Writes, and calls `crash` from another thread at some moment."""
        crashing = threading.Event()
        timer = threading.Timer(self.rng.uniform(0.02, 0.4), lambda: (crashing.set(), crash()))
        timer.start()
        try:
            while True:
                self._write_some(client)
                if self.rng.random() < 0.1:
                    client.flush()
                    if not crashing.is_set():  # A file system that is shutting down may say anything.
                        self.flushed = self.answered.copy()
                        self.counts["flushes"] += 1
        except (OSError, EOFError):
            assert crashing.is_set(), "a request failed before the crash"
        finally:
            timer.join()

    def verify(self, client, oldest):
        """Returns the disk."""
        data = client.read(0, SIZE)
        found = np.frombuffer(data, np.uint64).reshape(-1, SECTOR // 8)
        serials = found[:, 0].copy()
        wrong = np.flatnonzero((found != self._content(np.arange(len(found)), serials)).any(axis=1))
        assert not len(wrong), f"sectors {wrong[:5]} hold bytes that were never written there"
        stale = np.flatnonzero(serials < oldest)
        assert not len(stale), f"sectors {stale[:5]} have lost a write"
        self.counts["crashes that lost unflushed writes"] += bool((serials < self.answered).any())
        self.answered = serials
        return data

    def _write_some(self, client):
        spans = []
        for slot in self.rng.sample(range(len(self.answered) // _SLOT_SECTORS), self.rng.choice([1, 16])):
            count = self.rng.choice([1, 8, 8, 8, 13, _SLOT_SECTORS])
            first = slot * _SLOT_SECTORS + self.rng.randrange(_SLOT_SECTORS // count) * count
            spans.append(np.arange(first, first + count))
        self._serial += 1
        writes = [
            (int(s[0]) * SECTOR, self._content(s, np.full(len(s), self._serial, np.uint64))) for s in spans
        ]
        for index in client.write_many([(offset, rows.tobytes()) for offset, rows in writes]):
            self.answered[spans[index]] = self._serial
            self.counts["writes"] += 1

    def _content(self, sectors, serials):
        rows = (serials * (2 * sectors.astype(np.uint64) + 1))[:, None] * self._pattern
        rows[:, 0] = serials
        return rows


def survive_kills(folder, count, *, mode="cup", seed=0, connect=NbdClient, flags=(), progress=lambda: None):
    """Kills the server with SIGKILL. Every acknowledged write must be there when it is back."""
    load = Load(seed)
    rounds = _Rounds(load, lambda: nullcontext(folder), connect, flags, mode)
    return rounds.run(count, lambda served, _: served.kill(), lambda: load.answered, progress)


def survive_power_cuts(
    folder, count, *, mode="cup", seed=0, connect=NbdClient, flags=(), progress=lambda: None
):
    """Stops an ext4 of its own under the server, as a power cut would. Every flushed write must be there."""
    load, backing = Load(seed), folder / "ext4.img"
    with backing.open("xb") as file:
        file.truncate((128 << 20) + count * 4 * SIZE)
    with loop_device(backing) as device:
        make_ext4(device)

        def cut(served, mount):
            _shut_down(mount, device)
            served.kill()

        rounds = _Rounds(load, lambda: mounted(device), connect, flags, mode)
        return rounds.run(count, cut, lambda: load.flushed, progress)


def _shut_down(mount, device):
    fd = os.open(mount, os.O_RDONLY | os.O_DIRECTORY)
    try:
        if os.fstat(fd).st_dev != os.stat(device).st_rdev:
            raise RuntimeError(f"{mount} is not on {device}, and no other file system may be stopped.")
        fcntl.ioctl(fd, _FS_IOC_SHUTDOWN, struct.pack("I", _NO_LOG_FLUSH))
    finally:
        os.close(fd)


class _Rounds:
    def __init__(self, load, place, connect, flags, mode):
        self._load, self._place, self._connect = load, place, connect
        self._flags = ("--every", "0.15s", *flags)
        self._digests = {}
        with place() as folder:
            Volume.create(folder / "vol", SIZE, mode=mode, journal_size=4 << 20).close()

    def run(self, count, crash, oldest, progress):
        for _ in range(count):
            with (
                self._place() as folder,
                serving(folder / "vol", *self._flags) as served,
                self._connect(served) as client,
            ):
                self._load.verify(client, oldest())
                self._note_points(folder)
                self._load.run(client, partial(crash, served, folder))
            self._load.counts["crashes"] += 1
            progress()
        with self._place() as folder:
            with serving(folder / "vol", *self._flags) as served, self._connect(served) as client:
                content = self._load.verify(client, oldest())
            self._finish(folder, content)
        return self._load.counts + Counter(points=len(self._digests))

    def _note_points(self, folder):
        digests = {point.id: point.digest for point in Repository.open(folder / "vol/history").points()}
        assert digests.items() >= self._digests.items(), "a sealed point is gone or has changed"
        self._digests = digests

    def _finish(self, folder, content):
        with Volume.open(folder / "vol") as volume:
            via = "undo" if volume.mode == "cow" else "redo"
            volume.restore(volume.point().id, folder / "last.raw", via=via)
        assert (folder / "last.raw").read_bytes() == content
        self._note_points(folder)
        assert (checked := check_volume(folder / "vol")).sound, checked.faults
