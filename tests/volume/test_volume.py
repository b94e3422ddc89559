import random
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from blockprot import BusyError, InputError, Repository, Volume, kernels
from tests.support.volumes import MODES, make_volume, noise, prose, restored

MIB = 1 << 20


@pytest.mark.parametrize("mode", MODES)
def test_threads_write_and_read_while_the_journal_wraps_and_points_are_viewed(tmp_path, mode):
    disk = bytearray(noise(4 * MIB))
    stop = threading.Event()

    def work(quarter):
        rng = random.Random(quarter)
        for step in range(150):
            offset, length = quarter * MIB + rng.randrange(MIB - 40_000), rng.randrange(40_000)
            assert volume.read(offset, length) == disk[offset : offset + length]
            disk[offset : offset + length] = rng.randbytes(length)
            volume.write(offset, disk[offset : offset + length])
            if step % 50 == 0:
                volume.flush()
                volume.mark()

    def watch(view, expected):
        while not stop.is_set():
            assert view.read(0, view.size) == expected

    with make_volume(tmp_path, disk, mode=mode, block_size=4096, journal_size=MIB, background=True) as volume:
        with ThreadPoolExecutor(5) as pool:
            watcher = pool.submit(
                watch, volume.view(0, via="undo" if mode != "incremental" else "redo"), bytes(disk)
            )
            try:
                list(pool.map(work, range(4)))
            finally:
                stop.set()
            watcher.result()
        assert restored(volume, volume.point(), tmp_path) == disk
    assert (volume.path / "image.raw").read_bytes() == disk
    assert (volume.path / "journal").stat().st_size <= MIB


@pytest.mark.parametrize("mode", [*MODES, "none"])
def test_a_backup_taken_during_writes_holds_its_point(tmp_path, mode):
    with make_volume(
        tmp_path, noise(12 * MIB), mode=mode, block_size=4096, backup=False, background=True
    ) as volume:

        def write_meanwhile(task, done, total):
            volume.write(12 * MIB - 4096, noise(4096, done))
            volume.mark()

        point = volume.backup(progress=write_meanwhile)
    assert restored(Repository.open(volume.path / "history"), point, tmp_path) == noise(12 * MIB)


def test_runs_of_an_open_interval_are_composed_so_that_staging_stays_small(tmp_path):
    with make_volume(tmp_path, noise(4096)) as volume:
        for seed in range(40):
            volume.write(0, noise(4096, seed + 1))
            volume.writer.drain()
            volume.writer.publishing.wait_until(lambda: len(volume.ledger.state.runs) < 16)
            assert len(list((volume.path / "staging/packs").iterdir())) < 16
        assert volume.point().blocks == 8
        assert not list((volume.path / "staging/packs").iterdir())
        assert restored(volume, 0, tmp_path, via="undo") == noise(4096)


def test_a_pause_that_begins_during_a_destage_does_it_no_harm(tmp_path, monkeypatch):
    with make_volume(tmp_path, noise(4096)) as volume:
        volume.write(0, b"new")
        destage, claim = volume.writer.destage, volume.ledger.claim
        with monkeypatch.context() as patch:
            patch.setattr(volume.ledger, "claim", lambda: (claim(), setattr(destage, "pause_after", -1)))
            volume.writer.drain()
        destage.pause_after = None
        assert volume.point().blocks == 1


def test_a_delta_of_many_packs_is_recovered_both_ways(tmp_path):
    before, after = prose(10 * MIB), bytearray(noise(10 * MIB))
    with make_volume(tmp_path, before, journal_size=4 * MIB) as volume:
        volume.write(0, after)
        volume.write(MIB, before[:MIB])
        after[MIB : 2 * MIB] = before[:MIB]
        assert volume.point().blocks == 20480
        assert len(volume.catalogue.manifests()[1].delta) > 1
        assert restored(volume, 0, tmp_path, via="undo") == before
        assert restored(volume, 1, tmp_path, via="redo") == after


def test_a_huge_sparse_volume_stays_sparse_and_trims_at_once(tmp_path):
    size = 8 << 40
    with Volume.create(tmp_path / "vol", size) as volume:
        volume.write(size - 3, b"end")
        volume.write(1 << 40, b"middle")
        volume.point()
        volume.trim(0, size)
        assert volume.point().blocks == 2
        assert not volume.occupied(0, volume.block_count)
        volume.restore(1, tmp_path / "out", via="undo")
    with (tmp_path / "out").open("rb") as file:
        assert file.seek(-3, 2) == size - 3
        assert file.read() == b"end"
    assert sum(path.stat().st_blocks for path in tmp_path.rglob("*")) * 512 < MIB


@pytest.mark.parametrize("mode", MODES)
def test_equal_checksums_never_drop_a_write(tmp_path, monkeypatch, mode):
    monkeypatch.setattr(kernels, "checksums", lambda blocks: blocks.any(axis=1).astype(np.uint64))
    with make_volume(tmp_path, b"a" * 512, mode=mode) as volume:
        volume.write(0, b"b" * 512)
        volume.point()
        (tmp_path / "next.raw").write_bytes(b"c" * 512)
        volume.ingest(tmp_path / "next.raw")
        assert [restored(volume, point, tmp_path)[:1] for point in range(3)] == [b"a", b"b", b"c"]
        volume.rollback(1)
        assert volume.read(0, 1) == b"b"


def test_a_killed_writer_loses_nothing_and_leaves_no_lock(tmp_path):
    Volume.create(tmp_path / "vol", MIB).close()
    code = (
        "import sys, blockprot; v = blockprot.Volume.open(sys.argv[1]); v.write(7, b'kept'); print(); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", code, tmp_path / "vol"], **pipes) as child:
        child.stdout.readline()
        with pytest.raises(BusyError):
            Volume.open(tmp_path / "vol")
        child.send_signal(signal.SIGKILL)
    with Volume.open(tmp_path / "vol") as volume:
        assert volume.read(7, 4) == b"kept"
    assert (tmp_path / "vol/image.raw").read_bytes()[7:11] == b"kept"


def test_requests_outside_the_disk_and_on_a_closed_or_read_only_volume_are_refused(tmp_path):
    with Volume.create(tmp_path / "vol", 1000) as volume:
        for call in (
            lambda: volume.read(999, 2),
            lambda: volume.read(0, -1),
            lambda: volume.write(-1, b"x"),
            lambda: volume.write_many([(0, b"x"), (1000, b"x")]),
            lambda: volume.zero(1, 1000),
        ):
            with pytest.raises(InputError, match="do not lie within"):
                call()
        assert volume.read(0, 1000) == bytes(1000)
    with pytest.raises(InputError, match="closed"):
        volume.read(0, 1)
    with Volume.open(volume.path, read_only=True) as volume, pytest.raises(InputError, match="read-only"):
        volume.write(0, b"x")


def test_a_stale_copy_of_a_volume_cannot_write_into_the_same_history(tmp_path):
    Volume.create(tmp_path / "a", 4096, repository=tmp_path / "repo").close()
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    with Volume.open(tmp_path / "a") as first:
        first.write(0, b"first")
        first.point()
    with (
        pytest.raises(BusyError, match="Another writer"),
        Volume.open(tmp_path / "b", background=False) as second,
    ):
        second.write(0, b"second")
        second.point()
    assert Repository.open(tmp_path / "repo").view(1).read(0, 5) == b"first"
