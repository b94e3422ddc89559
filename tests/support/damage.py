"""Volumes with a known past, and ways to harm their files."""

import random
import shutil
from pathlib import Path

from blockprot import Repository, Volume
from blockprot.recovery.check import check_repository
from blockprot.volume.check import check_volume
from tests.support.volumes import BLOCK, flip, noise, prose, refused_blocks


class Story:
    """A closed volume, with the bytes of each of its points and of the live disk."""

    def __init__(self, folder, *, blocks=24, points=3, seed=0, adopt=False, continuous=False, **options):
        """Its writes are a mix that gives every form of record. The last block is partial."""
        self.folder, self.path, self.rng = folder, folder / "vol", random.Random(seed)
        self.secret = options.get("secret")
        self.live = bytearray(noise(blocks // 2 * BLOCK, seed) + prose(blocks // 4 * BLOCK, seed))
        self.live += bytes(blocks * BLOCK - 100 - len(self.live))
        self.points = {0: bytes(self.live)}
        folder.mkdir(exist_ok=True)
        start = folder / "start.raw"
        start.write_bytes(self.live)
        self.image = start if adopt else self.path / "image.raw"
        options |= {"adopt" if adopt else "source": start, "block_size": BLOCK, "background": False}
        with Volume.create(self.path, **options) as volume:
            if continuous:
                volume.keep_continuous(3600)
            for _ in range(points):
                self.scribble(volume)
                self.seal(volume)

    def copy(self, folder):
        twin = object.__new__(Story)
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(self.path, folder / "vol")
        twin.__dict__ = self.__dict__ | {"folder": folder, "path": folder / "vol", "rng": random.Random(1)}
        twin.image, twin.points, twin.live = twin.path / "image.raw", dict(self.points), bytearray(self.live)
        return twin

    def open(self, **options):
        return Volume.open(self.path, secret=self.secret, **{"background": False, **options})

    def write(self, volume, offset, data):
        data = data[: len(self.live) - offset]
        volume.write(offset, data)
        self.live[offset : offset + len(data)] = data

    def scribble(self, volume):
        for make, size in (
            (noise, 2 * BLOCK),
            (prose, 2 * BLOCK),
            (noise, 9),
            (lambda n, _: bytes(n), BLOCK),
        ):
            offset = self.rng.randrange(len(self.live) // BLOCK + 1) * BLOCK
            self.write(volume, offset, make(size, self.rng.random()))

    def seal(self, volume):
        self.points[volume.point().id] = bytes(self.live)

    def crash(self):
        """Leaves a run in staging, and flushed writes in the journal."""
        volume = self.open()
        self.scribble(volume)
        with volume.writer.lock:
            volume.writer.drain()
        self.scribble(volume)
        volume.flush()
        volume.close(drain=False)
        return self

    def files(self):
        """In an order that does not depend on the packs' random names."""
        found = (file for file in self.path.rglob("*") if file.is_file() and file.stat().st_size)
        return sorted(
            found, key=lambda f: (f.parent, f"{f.stat().st_size:09}" if "packs" in f.parts else f.name)
        )

    def packs(self, point, part="delta"):
        catalogue = Repository.open(self.path / "history", secret=self.secret).catalogue
        manifest = next(m for m in catalogue.manifests() if m.id == point)
        return [self.path / "history" / ref.name for ref in getattr(manifest, part)]

    def manifests(self, point):
        return sorted((self.path / "history/points").glob(f"{point:010}-*"))

    def check(self):
        return check_volume(self.path, secret=self.secret)

    def refused(self, via):
        """For each point that is listed and not wholly recovered, the blocks that a restore refuses."""
        with self.open(read_only=True) as volume:
            listed = self.points.keys() & {point.id for point in volume.points()}
            found = {n: refused_blocks(volume, n, self.points[n], self.folder, via=via) for n in listed}
        return {point: blocks for point, blocks in found.items() if blocks}

    def assert_whole(self, routes=("undo", "redo")):
        """All is sound, every point recovers, and so does one more."""
        assert self.check().faults == []
        with self.open() as volume:
            assert bytes(volume.read(0, volume.size)) == self.live
            assert {point.id for point in volume.points()} >= self.points.keys()
            self.scribble(volume)
            self.seal(volume)
        assert self.image.read_bytes() == self.live
        assert [self.refused(via) for via in routes] == [{}] * len(routes)
        if (self.path / "history").exists():
            assert check_repository(self.path / "history", secret=self.secret).sound


def rewrite(file, change):
    file.write_bytes(change(file.read_bytes()))


HARMS = {
    "deleted": Path.unlink,
    "emptied": lambda file: rewrite(file, lambda data: b""),
    "halved": lambda file: rewrite(file, lambda data: data[: len(data) // 2]),
    "extended": lambda file: rewrite(file, lambda data: data + b"more"),
    "zeroed": lambda file: rewrite(file, lambda data: bytes(len(data))),
    "garbled": lambda file: rewrite(file, lambda data: noise(len(data), 99)),
    "first byte": lambda file: flip(file, 0),
    "byte 20": lambda file: flip(file, 20 % file.stat().st_size),
    "last byte": lambda file: flip(file, -1),
}


def spoil(file, content):
    """Changes one byte of a block that the file holds uncompressed."""
    flip(file, file.read_bytes().index(content) + 7)


def blocks_of(ranges):
    return {first + n for first, count in ranges for n in range(count)}


def listed_losses(checked, via):
    found = (loss for loss in checked.unrecoverable if loss.via == via)
    return {point: blocks_of(loss.blocks) for loss in found for point in loss.points}


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
