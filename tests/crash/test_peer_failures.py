"""Failures that users have reported against other tools. docs/guarantees.md lists the rest, with their tests."""

import os
from pathlib import Path

import pytest
from msgspec.structs import replace

from blockprot import Repository, UnrecoverableError, Volume
from tests.support.mounts import loop_device, need_mounts
from tests.support.volumes import BLOCK, MODES, make_volume, noise, restored


def test_a_restore_is_proved_against_the_digest_though_every_file_is_sound(tmp_path):
    with make_volume(tmp_path, noise(8 * BLOCK)) as volume:
        volume.write(BLOCK, b"changed")
        volume.point()
        volume.catalogue.write_manifest(replace(volume.catalogue.manifests()[1], delta=()), mend=True)
    with pytest.raises(UnrecoverableError):
        Repository.open(volume.path / "history").restore(1, tmp_path / "out.raw")
    assert not (tmp_path / "out.raw").exists()


@pytest.mark.parametrize("mode", MODES)
def test_new_holes_are_changes(mode, tmp_path):
    with make_volume(tmp_path, content := noise(8 * BLOCK), mode=mode) as volume:
        volume.trim(0, 2 * BLOCK)
        volume.zero(6 * BLOCK, 2 * BLOCK)
        assert volume.point().blocks == 4
        assert restored(volume, 1, tmp_path) == bytes(2 * BLOCK) + content[2 * BLOCK : 6 * BLOCK] + bytes(
            2 * BLOCK
        )
        assert restored(volume, 0, tmp_path, via="redo" if mode == "incremental" else "undo") == content


def test_the_point_after_a_crash_holds_only_what_changed(tmp_path):
    volume = make_volume(tmp_path, noise(64 * BLOCK))
    volume.write(BLOCK, b"destaged")
    volume.writer.drain()
    volume.write(9 * BLOCK, b"in the journal")
    volume.close(drain=False)
    with Volume.open(volume.path) as volume:
        assert volume.point().blocks == 2
        assert list(volume.written(0, 1)) == [(1, 1), (9, 1)]


@pytest.mark.parametrize("size", [1, BLOCK - 1, 3 * BLOCK + 1])
def test_a_partial_last_block_is_kept_exactly(size, tmp_path):
    with make_volume(tmp_path, content := noise(size)) as volume:
        volume.write(size - 1, b"!")
        volume.point()
        assert restored(volume, 0, tmp_path, via="undo") == content
        assert restored(volume, 1, tmp_path, via="redo") == content[:-1] + b"!"


def sparse_volume(folder):
    volume = Volume.create(folder / "vol", (4 << 20) + 100, background=False)
    volume.write(1 << 20, noise(8192))
    volume.write(volume.size - 50, noise(50))
    volume.point()
    return volume


def test_a_restored_file_stays_sparse(tmp_path):
    with sparse_volume(tmp_path) as volume:
        assert restored(volume, 1, tmp_path) == volume.read(0, volume.size)
    with (tmp_path / "restored.raw").open("rb") as file:
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) > 0


def test_a_larger_dirty_device_gets_zeros_for_holes_and_keeps_its_tail(tmp_path, need, cli):
    need_mounts(need)
    with sparse_volume(tmp_path) as volume:
        content = volume.read(0, volume.size)
    (tmp_path / "backing").write_bytes(dirt := b"\xdd" * (5 << 20))
    with loop_device(tmp_path / "backing") as device:
        cli("restore", volume.path, "--at", 1, "--to", device, code=2)
        assert Path(device).read_bytes() == dirt
        cli("restore", volume.path, "--at", 1, "--to", device, "--force")
    assert (tmp_path / "backing").read_bytes() == content + dirt[len(content) :]
