"""A full disk, under the volume or the repository: simulated, and a real small one under the real server."""

import errno
import itertools
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from blockprot import Repository, Volume
from blockprot.storage.disk import is_disk_full
from blockprot.volume.check import check_volume
from tests.crash.campaign import Judge, power_cuts
from tests.crash.life import RESTORED, VOLUME, Life, Setting
from tests.support import nbd
from tests.support.mounts import loop_device, make_ext4, mounted, need_mounts
from tests.support.serving import serving, wait_until
from tests.support.simulated_disk import SECTOR
from tests.support.volumes import BLOCK, noise


@contextmanager
def refused():
    with pytest.raises(OSError) as caught:
        yield
    assert is_disk_full(caught.value), caught.value


@pytest.mark.parametrize("room", [0, 9, 30])
@pytest.mark.parametrize(("mode", "full", "elsewhere"), [("cup", "main", "spare"), ("cow", "spare", "main")])
def test_a_simulated_disk_fills_and_is_given_room(mode, full, elsewhere, room):
    life = Life(Setting(mode, "apart"), f"{full} has room for {room}")
    life.start(points=1)
    disk, volume = life.disk, life.volume
    assert not volume.status().warnings
    disk.capacity[full] = disk.used(full) + room * SECTOR
    assert f"free under the {'volume' if full == 'main' else 'repository'}" in volume.status().warnings[0]

    with refused():
        for _ in range(100):
            life.write(length=BLOCK)
            life.point()
            disk.capacity[full] -= 3 * SECTOR
    disk.capacity[full] = 0
    with refused():
        for _ in range(100):  # until what the journal has room for is used up
            life.write(length=BLOCK)
    assert volume.read(0, volume.size) == life.content
    life.flush()

    crashed = disk.after_kill()
    crashed.capacity = dict(disk.capacity)
    assert check_volume(VOLUME, disk=crashed).sound
    assert len(Repository.open(life.setting.history, disk=crashed).points()) >= len(life.promise.sealed)
    with Volume.open(VOLUME, read_only=True, disk=crashed) as reader:
        reader.restore(1, target := Path("/", elsewhere, RESTORED.name))
    assert crashed.read(target) == life.promise.sealed[1]
    reopened = Volume.open(VOLUME, background=False, disk=crashed)
    assert reopened.read(0, reopened.size) == life.content

    disk.capacity.clear()
    life.take_stock()
    life.record()
    life.write()
    life.point()
    assert not volume.status().warnings
    Judge(life.setting).cut(power_cuts(life.moments[-1])[0])


@contextmanager
def small_ext4(folder):
    with (folder / "ext4.img").open("wb") as file:
        file.truncate(16 << 20)
    with loop_device(folder / "ext4.img") as device:
        make_ext4(device, "-m", "0")
        with mounted(device) as mount:
            yield mount


def fill_up(path):
    with path.open("ab", buffering=0) as file:
        for size in (1 << 20, 4096):
            with suppress(OSError):
                while file.write(bytes(size)):
                    pass


@pytest.mark.parametrize("full", ["volume", "repository"])
def test_a_real_disk_fills_under_the_server_and_is_given_room(full, tmp_path, need, cli):
    need_mounts(need)
    size = 1 << 20
    with small_ext4(tmp_path) as small:
        volume, history = (
            small / name if name == full else tmp_path / name for name in ("volume", "repository")
        )
        (tmp_path / "start.raw").write_bytes(content := bytearray(noise(size)))
        cli("init", volume, "--from", tmp_path / "start.raw", "--repo", history)
        (small / "ballast").write_bytes(bytes(6 << 20))

        with serving(volume, "--every", "0.1s") as served, nbd.Client(served.socket) as client:
            assert client.write(0, content[:4096]) == 0
            assert f"free under the {full}" in " ".join(cli("status", volume, "--json").json["warnings"])

            seeds = itertools.count(1)

            def write():
                data = noise(size // 4, next(seeds))
                if not (error := client.write(0, data)):
                    content[: len(data)] = data
                return error

            assert wait_until(write, "the disk to fill") == errno.ENOSPC
            fill_up(small / "ballast")
            assert client.read(0, size) == content and client.flush() == 0
            points = cli("log", volume, "--json").json["points"]
            cli("check", volume)
            served.kill()

        fill_up(small / "ballast")
        assert cli("log", volume, "--json").json["points"][: len(points)] == points
        cli("check", volume)
        cli("restore", volume, "--at", 0, "--to", tmp_path / "0.raw", "--via", "undo")
        assert (tmp_path / "0.raw").read_bytes() == noise(size)

        with serving(volume) as served, nbd.Client(served.socket) as client:
            assert client.read(0, size) == content
            assert wait_until(write, "a refusal") == errno.ENOSPC
            (small / "ballast").unlink()
            wait_until(lambda: not write(), "writing to resume")
            cli("point", volume)
        cli("restore", history, "--at", "latest", "--to", tmp_path / "latest.raw")
        assert (tmp_path / "latest.raw").read_bytes() == content
        cli("check", volume)
