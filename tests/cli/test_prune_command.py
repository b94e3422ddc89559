import errno
import itertools
import subprocess
from contextlib import suppress

import pytest

from blockprot import Repository, Volume
from blockprot.volume.prune import pruner_of
from tests.support.damage import Story, contents
from tests.support.nbd import Client
from tests.support.serving import run, serving
from tests.support.volumes import noise, restored

MIB = 1 << 20


def listed(cli, location):
    return [point["id"] for point in cli("log", location, "--json").json["points"]]


def test_a_dry_run_gives_reasons_changes_nothing_and_is_what_then_happens(cli, tmp_path):
    story = Story(tmp_path, points=5)
    assert cli("pin", story.path, 1, "--json").json["pinned"]
    before = contents(story.path)
    plan = cli("prune", story.path, "--keep-last", 2, "--dry-run", "--json").json
    assert plan["reasons"] == {"1": ["pinned"], "4": ["last"], "5": ["last", "newest"]}
    assert "keep: pinned" in cli("prune", story.path, "--keep-last", 2, "--dry-run").stdout
    assert contents(story.path) == before

    done = cli("prune", story.path, "--keep-last", 2, "--json").json
    assert done["removed"] == plan["removed"] == [0, 2, 3] and done["kept"] == listed(cli, story.path)
    cli("pin", story.path / "history", 1, "--remove")
    assert "Removed 2 points" in cli("prune", story.path / "history", "--keep-last", 1).stdout
    story.points = {5: story.points[5]}
    story.assert_whole()


@pytest.mark.parametrize(
    "flags",
    [
        (),
        ("--keep-last", 0),
        ("--keep-last", -1),
        ("--keep-within", "soon"),
        ("--keep-daily", 1, "--time-zone", "X"),
    ],
)
def test_no_rule_or_a_bad_one_is_refused(cli, tmp_path, flags):
    story = Story(tmp_path, points=1)
    cli("prune", story.path, *flags, code=2)
    assert listed(cli, story.path) == [0, 1]


def test_a_served_volume_is_pruned_by_its_server_and_its_repository_by_no_one_else(cli, tmp_path):
    story = Story(tmp_path, points=4)
    with serving(story.path) as server, Client(server.socket, "@2") as client:
        assert "in use" in cli("prune", story.path / "history", "--keep-last", 1, code=1).stderr
        cli("pin", story.path, 2)
        assert cli("prune", story.path, "--keep-last", 1, "--json").json["kept"] == [2, 4]
        assert client.read(0, len(story.live)) == story.points[2]


@pytest.fixture(params=["tmpfs", "ext4"])
def small_disk(request, tmp_path, need):
    need("mount", "umount", "mkfs.ext4", root=True)
    folder, image = tmp_path / "small", tmp_path / "small.img"
    folder.mkdir()
    source = ["-t", "tmpfs", "-o", "size=24M", "tmpfs"]
    if request.param == "ext4":
        run("mkfs.ext4", "-q", "-m0", "-b4096", image, "32M")
        source = ["-o", "loop", image]
    if subprocess.run(["mount", *source, folder], capture_output=True).returncode:
        need("the right to mount")
    yield folder
    run("umount", folder)


def fill_up(folder):
    """Leaves not one block, even once the file system has settled what it delayed."""
    with (folder / "ballast").open("ab", buffering=0) as file:
        for size in (MIB, 4096, 4096):
            with suppress(OSError):
                while True:
                    file.write(bytes(size))
            run("sync", "--file-system", folder)


@pytest.mark.parametrize("alone", [False, True], ids=["volume", "repository"])
def test_a_disk_with_no_free_space_can_be_pruned_again_and_again(cli, small_disk, tmp_path, alone):
    path, seeds, points = small_disk / "vol", itertools.count(1), {}
    (tmp_path / "start.raw").write_bytes(noise(2 * MIB))
    cli("init", path, "--from", tmp_path / "start.raw", "--journal-size", "1M")
    location = path / "history" if alone else path
    for _ in range(2):
        with pytest.raises(OSError) as refused, Volume.open(path, background=False) as volume:
            while True:
                volume.write(next(seeds) % 4 * MIB // 2, noise(MIB // 2, next(seeds)))
                points[volume.point().id] = volume.read(0, volume.size)
        assert refused.value.errno == errno.ENOSPC
        fill_up(small_disk)
        cli("pin", location, pinned := listed(cli, path)[-4])
        fill_up(small_disk)
        done = cli("prune", location, "--keep-last", 1, "--json").json
        assert done["kept"] == listed(cli, path)[:2] and done["freed_bytes"] > 2 * MIB
        assert (path / "history/reserve").stat().st_blocks * 512 >= 2 * MIB
        assert restored(Repository.open(path / "history"), pinned, tmp_path) == points[pinned]
        cli("pin", location, pinned, "--remove")
        cli("point", path)
        cli("check", path)
        (small_disk / "ballast").unlink()


def test_the_destage_is_paused_before_the_reserve_is_released(tmp_path, monkeypatch):
    with Volume.create(tmp_path / "vol", MIB) as volume:
        paused = []
        monkeypatch.setattr(
            "blockprot.recovery.prune.release_reserve",
            lambda store: paused.append(volume.writer.destage.pause_after is not None),
        )
        with pruner_of(volume)._on_reserve():
            assert paused == [True]


def test_a_served_volume_on_a_full_disk_takes_writes_again_after_a_prune(cli, small_disk):
    path = small_disk / "vol"
    cli("init", path, "--size", "1M", "--journal-size", "1M")
    with serving(path) as server, Client(server.socket) as client:
        for seed in range(6):
            client.write(0, noise(MIB, seed))
            cli("point", path)
        fill_up(small_disk)
        client.write(0, noise(MIB // 2, 7))
        cli("point", path, code=1)
        assert cli("prune", path, "--keep-last", 1, "--json").json["kept"] == [6]
        cli("point", path)
        client.write(MIB // 2, noise(MIB // 2, 8))
        assert client.read(0, MIB) == noise(MIB // 2, 7) + noise(MIB // 2, 8)
    cli("check", path)


def test_with_its_reserve_gone_a_full_disk_is_reported_and_loses_nothing(cli, small_disk):
    story = Story(small_disk)
    (story.path / "history/reserve").unlink()
    fill_up(small_disk)
    assert cli("prune", story.path, "--keep-last", 1, "--json", code=1).json["no_room"] == [0, 1, 2]
    (small_disk / "ballast").unlink()
    story.assert_whole()
