"""The simulated disk has to be as treacherous as it claims."""

import errno
import random
from pathlib import Path

import pytest

from blockprot.storage.disk import SyncError, save
from tests.support.simulated_disk import KEEP, SECTOR, TEAR, SimulatedDisk

FOLDER = Path("/main")
FILE = FOLDER / "file"


def outcomes(disk, look):
    rng = random.Random(0)
    return {look(disk.after_power_cut(lambda node: TEAR, rng)) for _ in range(300)}


@pytest.fixture
def disk():
    disk = SimulatedDisk()
    save(disk, FOLDER, {FILE.name: b"a" * 2 * SECTOR})
    return disk


def test_each_sector_keeps_any_version_since_the_sync(disk):
    file = disk.open(FILE, "write")
    file.write(0, b"b" * 2 * SECTOR)
    file.write(0, b"c" * SECTOR)
    assert outcomes(disk.after_kill(), lambda d: d.read(FILE)[::SECTOR]) == {
        b"aa",
        b"ab",
        b"ba",
        b"bb",
        b"ca",
        b"cb",
    }
    file.sync()
    assert outcomes(disk, lambda d: d.read(FILE)[::SECTOR]) == {b"cb"}


def test_a_size_and_its_data_are_lost_separately(disk):
    disk.open(FILE, "write").write(2 * SECTOR, b"b")
    assert outcomes(disk, lambda d: d.read(FILE)[2 * SECTOR :]) == {b"", b"\0", b"b"}


def test_names_are_lost_one_by_one_and_a_rename_whole(disk):
    disk.link(FILE, FOLDER / "link")
    disk.rename(FILE, FOLDER / "moved")
    expected = {("file",), ("moved",), ("file", "link"), ("link", "moved")}
    assert outcomes(disk, lambda d: tuple(d.names(FOLDER))) == expected
    disk.sync_directory(FOLDER)
    disk.remove(FOLDER / "link")
    assert outcomes(disk, lambda d: tuple(d.names(FOLDER))) == {("moved",), ("link", "moved")}


def test_a_failed_sync_drops_data_that_reads_still_show(disk):
    def fail(step):
        raise OSError(errno.EIO, "failed")

    file = disk.open(FILE, "write")
    file.write(0, b"b")
    disk.before_step = fail
    with pytest.raises(SyncError):
        file.sync()
    disk.before_step = None
    file.sync()
    assert disk.after_kill().read(FILE)[:1] == b"b"
    assert disk.after_power_cut(lambda node: KEEP, None).read(FILE)[:1] == b"a"


def test_a_full_disk_takes_what_fits_and_still_allows_overwriting(disk):
    disk.capacity["main"] = 3 * SECTOR
    file = disk.open(FILE, "write")
    with pytest.raises(OSError, match="No space"):
        file.write(SECTOR, b"b" * 3 * SECTOR)
    file.write(0, b"c" * SECTOR)
    assert disk.read(FILE)[::SECTOR] == b"cbb"
    file.zero(0, SECTOR)
    assert disk.space(FOLDER).free == SECTOR
    assert list(file.data_extents(0, 1 << 20)) == [(SECTOR, 3 * SECTOR)]
