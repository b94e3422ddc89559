import random
import threading
from contextlib import closing

import numpy as np
import pytest
from msgspec.structs import replace

from blockprot import Repository, Volume
from blockprot.history.retention import Retention
from blockprot.recovery.check import check_repository
from blockprot.recovery.prune import Pruner
from blockprot.storage.posix import POSIX
from blockprot.volume.check import check_open, check_volume
from blockprot.volume.state import load_state, save_state
from tests.support.damage import HARMS, Story, blocks_of, contents, listed_losses, rewrite, spoil
from tests.support.volumes import BLOCK, flip, noise


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return Story(tmp_path_factory.mktemp("story"))


@pytest.fixture
def story(original, tmp_path):
    return original.copy(tmp_path / "copy")


def files_at_fault(checked):
    return {fault.file for fault in checked.faults}


@pytest.mark.parametrize("mode", ["cup", "cow", "incremental", "none"])
@pytest.mark.parametrize("backup", [True, False])
def test_a_crashed_volume_is_sound_and_is_left_untouched(tmp_path, mode, backup):
    story = Story(tmp_path, mode=mode, backup=backup, continuous=True, points=1).crash()
    before = contents(story.path)
    checked = story.check()
    assert (checked.sound, checked.points, checked.faults) == (True, 2, [])
    assert check_repository(story.path / "history").sound
    assert contents(story.path) == before


@pytest.mark.parametrize("harm", ["deleted", "extended", "first byte", "last byte"])
def test_the_file_at_fault_is_named_and_no_other(original, tmp_path, harm):
    for file in original.files():
        if not file.name.startswith("journal"):  # A closed volume's holds nothing that matters.
            story = original.copy(tmp_path / "copy")
            HARMS[harm](victim := story.path / file.relative_to(original.path))
            assert files_at_fault(story.check()) == {str(victim)}


@pytest.mark.parametrize("seed", range(6))
def test_the_blocks_listed_are_those_that_each_route_refuses(story, seed):
    rng = random.Random(seed)
    victims = [story.image, *story.packs(0, "full"), *(story.packs(point)[0] for point in (1, 2, 3))]
    for file in rng.sample(victims, 2):
        flip(file, rng.randrange(8, file.stat().st_size))
    checked = story.check()
    assert len(checked.faults) == 2
    for via in ("auto", "undo", "redo"):
        assert listed_losses(checked, via) == story.refused(via)


def test_what_a_crash_leaves_is_not_damage(story):
    older = (story.path / "state").read_bytes()
    with story.open() as volume:
        story.scribble(volume)
    (story.path / "state.copy").write_bytes(older)
    (story.path / "journal.synced").unlink()
    for stray in (
        "state.tmp",
        f"staging/packs/{'a' * 32}",
        f"history/packs/{'b' * 32}",
        "history/unfinished",
    ):
        (story.path / stray).write_bytes(b"half")
    story.manifests(1)[1].unlink()
    assert story.check().sound
    (story.path / "history/unfinished").unlink()
    assert [fault.point for fault in story.check().faults] == [1]


@pytest.mark.parametrize("point", [0, 2, 3])
def test_a_point_with_no_manifest_at_all_is_missed(story, point):
    for file in story.manifests(point):
        file.unlink()
    assert {fault.point for fault in story.check().faults} == {point}


def test_a_digest_that_does_not_follow_is_found(story):
    catalogue = Repository.open(story.path / "history").catalogue
    catalogue.write_manifest(replace(catalogue.manifests()[0], digest="1" * 32), mend=True)
    save_state(POSIX, story.path, replace(load_state(POSIX, story.path), digest="2" * 32))
    problems = " ".join(fault.problem for fault in story.check().faults)
    for expected in ("its full backup does", "its delta does", "follow from point 3", "the volume's digest"):
        assert expected in problems


def test_a_block_and_its_entry_that_are_both_zeroed_are_found(story):
    block = next(n for n in range(20) if any(story.live[n * BLOCK : (n + 1) * BLOCK]))
    for file, unit in ((story.image, BLOCK), (story.path / "checksums", 16)):
        with closing(POSIX.open(file, "write")) as opened:
            opened.write(block * unit, bytes(unit))
    assert [blocks_of(fault.blocks) for fault in story.check().faults] == [{block}, {block}]


def test_data_in_what_should_be_a_hole_is_found_in_a_huge_volume(tmp_path):
    with Volume.create(tmp_path / "vol", 8 << 40, background=False) as volume:
        volume.write(5 << 40, noise(8192))
        volume.point()
    checked = check_volume(tmp_path / "vol")
    assert checked.sound and checked.bytes_read < 8 << 20
    flip(tmp_path / "vol/image.raw", 7 << 40)
    assert check_volume(tmp_path / "vol").faults[0].blocks == [((7 << 40) // 4096, 1)]


def test_a_served_volume_is_read_from_the_disk_and_not_from_caches(story):
    with story.open() as volume:
        volume.view(1, via="redo").read(0, volume.size)
        story.write(volume, 0, written := noise(BLOCK, 77))
        volume.flush()
        victims = [*story.packs(1), *story.manifests(2), story.path / "journal"]
        for file in victims[:-1]:
            rewrite(file, lambda data: data[::-1])
        spoil(story.path / "journal", written)
        assert files_at_fault(check_open(volume)) == set(map(str, victims))
        volume.close(drain=False)


def test_writing_sealing_and_pruning_raise_no_false_alarm(tmp_path):
    with Volume.create(tmp_path / "vol", 1 << 20, block_size=BLOCK, journal_size=1 << 20) as volume:
        done, rng = threading.Event(), np.random.default_rng(0)

        def churn():
            try:
                for turn in range(24):
                    for _ in range(6):
                        volume.write(int(rng.integers(900_000)), rng.bytes(50_000))
                    volume.backup() if turn % 8 == 7 else volume.point()
                    if turn % 3 == 2:
                        Pruner(volume.ledger).prune(Retention(last=2))
            finally:
                done.set()

        thread = threading.Thread(target=churn)
        thread.start()
        faults = []
        while not done.is_set():
            faults += check_open(volume).faults + check_repository(tmp_path / "vol/history").faults
        thread.join()
        assert faults == []
        assert [point.id for point in volume.points()] == [23, 24]
