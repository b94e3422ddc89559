"""Stores sample volumes in the current format: python -m tests.public.samples

Run it once for each new format version. The samples of a released one must never be made again.
"""

import hashlib
import itertools
import json
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

from blockprot import Retention, Secret, Volume, clone, copy
from blockprot.storage.document import FORMAT
from blockprot.volume import transaction
from blockprot.volume.image import Image
from tests.support.volumes import noise, prose

PASSPHRASE = "a sample, and no secret"
KEY = bytes(range(32))
START_TIME = 1_790_000_000


class Sample:
    """A volume, and beside it a plain copy of the disk from which the expected hashes are taken."""

    def __init__(self, folder, block_size=4096, **options):
        self.folder, self.unit, self.now = folder, block_size, START_TIME
        self.disk = bytearray(noise(2 * block_size) + prose(4 * block_size) + bytes(2 * block_size) + b"tail")
        self.states = {"0": self.hash()}
        self._seeds = itertools.count(1)
        (folder / "start.raw").write_bytes(self.disk)
        self.volume = Volume.create(
            folder / "vol",
            source=folder / "start.raw",
            block_size=block_size,
            background=False,
            clock=lambda: self.now,
            **options,
        )
        (folder / "start.raw").unlink()

    def hash(self):
        return hashlib.sha256(self.disk).hexdigest()

    def write(self, offset, data):
        self.now += 1
        self.volume.write(offset, data)
        self.disk[offset : offset + len(data)] = data

    def edit(self):
        """One change for each form of record."""
        seed, unit = next(self._seeds), self.unit
        self.write(0, noise(unit, seed))
        self.write(2 * unit + 9, noise(5, seed))
        self.write(3 * unit, prose(unit, seed))
        self.write(4 * unit, bytes(self.disk[4 * unit : 5 * unit]))
        self.write((5 + seed % 2) * unit, bytes(unit))
        self.write((6 - seed % 2) * unit, prose(unit, seed + 100))

    def seal(self, how, *arguments):
        self.now += 1
        self.states[str(how(*arguments).id)] = self.hash()

    def live(self):
        """Points of every kind: named, pinned, in full, resized, and composed by a prune."""
        volume = self.volume
        for how, name in ((volume.point, "monday"), (volume.point, None), (volume.backup, None)):
            self.edit()
            self.seal(how, name)
        self.disk += bytes(self.unit)
        self.seal(volume.resize, len(self.disk))
        self.edit()
        self.seal(volume.point, "friday")
        volume.pin(0), volume.pin("monday")
        volume.prune(Retention(last=3))
        del self.states["2"]
        self.edit()
        return self


def closed(folder, **options):
    sample = Sample(folder, **options).live()
    sample.volume.close()
    return sample


def with_key_file(folder):
    (folder / "key").write_bytes(KEY)
    return closed(folder, secret=Secret.key_file(folder / "key"))


def continuous(folder):
    sample = Sample(folder)
    sample.volume.keep_continuous(1e10)
    for _ in range(3):
        for _ in range(2):
            sample.edit()
            sample.states[str(sample.now + 0.5)] = sample.hash()
        sample.seal(sample.volume.point)
    sample.volume.close()
    return sample


def crashed(folder):
    """Killed with the image half overwritten, a point not yet in the repository, and more in the journal."""
    sample, write = Sample(folder).live(), Image.write

    def write_half(image, lbas, sums, blocks):
        write(image, lbas[:2], sums[:2], blocks[:2])
        raise KeyboardInterrupt("as if killed")

    sample.states[str(sample.volume.mark("unpublished"))] = sample.hash()
    sample.edit()
    with mock.patch.object(Image, "write", write_half), suppress(KeyboardInterrupt):
        sample.volume.writer.drain()
    assert sample.volume.ledger.state.applying
    sample.volume.close(drain=False)
    return sample


def crashed_in_ingest(folder):
    """Killed once the change was committed, and before any of it was applied."""
    sample = Sample(folder).live()
    sample.seal(sample.volume.point)
    sample.disk[: sample.unit] = block = noise(sample.unit, 99)
    content = [(np.array([0]), np.frombuffer(block, np.uint8).reshape(1, -1))]
    with sample.volume.exclusively():
        transaction.stage(sample.volume, content, len(sample.disk), seal=True, name="ingested", digest=None)
    sample.states["ingested"] = sample.hash()
    sample.volume.close(drain=False)
    return sample


def unfilled_clone(folder):
    sample = Sample(folder)
    sample.edit()
    sample.seal(sample.volume.point)
    with mock.patch("blockprot.volume.clone.FILLED_AT_ONCE_BYTES", 0):
        clone(sample.volume, "latest", folder / "clone")
    sample.volume.close()
    (folder / "vol").rename(folder.with_suffix(".source"))
    (folder / "clone").rename(folder / "vol")
    return sample


def vault(folder):
    """A repository with no volume."""
    sample = Sample(folder).live()
    copy(sample.volume, folder / "repo")
    sample.volume.close()
    (folder / "vol").rename(folder.with_suffix(".source"))
    return sample


def unprotected(folder):
    sample = Sample(folder, mode="none")
    sample.edit()
    sample.seal(sample.volume.backup)
    sample.edit()
    sample.volume.close()
    return sample


SAMPLES = {
    "cup": closed,
    "cow": lambda folder: closed(folder, mode="cow"),
    "incremental": lambda folder: closed(folder, mode="incremental"),
    "none": unprotected,
    "small-blocks": lambda folder: closed(folder, block_size=512),
    "passphrase": lambda folder: closed(folder, secret=Secret.passphrase(PASSPHRASE)),
    "key-file": with_key_file,
    "continuous": continuous,
    "crashed": crashed,
    "crashed-in-ingest": crashed_in_ingest,
    "unfilled-clone": unfilled_clone,
    "vault": vault,
}


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=START_TIME, deep=False)


def main():
    target = Path(__file__).with_name(f"format-{FORMAT}")
    target.mkdir()
    expected = {}
    for name, make in SAMPLES.items():
        with tempfile.TemporaryDirectory() as scratch:
            (folder := Path(scratch, name)).mkdir()
            sample = make(folder)
            expected[name] = {"states": sample.states, "live": sample.hash()}
            with tarfile.open(target / f"{name}.tar.xz", "w:xz") as archive:
                archive.add(folder, ".", filter=anonymous)
    (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
