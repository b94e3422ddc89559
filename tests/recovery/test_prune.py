import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from blockprot import DamageError, Repository, Secret
from blockprot.history import pack_writer
from blockprot.history.retention import Retention
from blockprot.recovery.prune import Pruner
from blockprot.recovery.timeline import RepositorySource
from blockprot.storage.disk import Space
from blockprot.volume.prune import pruner_of
from blockprot.volume.repair import repair_volume
from tests.support.damage import Story, contents
from tests.support.volumes import BLOCK, MODES, flip, make_volume, noise, pack_files, prose, restored

SEEDS = 6
BLOCKS = 12
PALETTE = [bytes(BLOCK), noise(BLOCK, 1), noise(BLOCK, 2), noise(BLOCK, 3), prose(BLOCK, 1), prose(BLOCK, 2)]


def live_a_life(folder, mode, rng, unsealed):
    """Few distinct contents, so that luck is common. Returns the volume, and each point's blocks."""
    disk = [rng.choice(PALETTE) for _ in range(BLOCKS)] if rng.random() < 0.8 else [PALETTE[0]] * BLOCKS
    volume = make_volume(folder, b"".join(disk), mode=mode, backup=rng.random() < 0.7)
    points = {0: list(disk)}
    for number in range(1, 8 + unsealed):
        for block in rng.sample(range(BLOCKS), rng.randint(1, 4)):
            disk[block] = rng.choice(PALETTE)
            volume.write(block * BLOCK, disk[block])
        if number < 8:
            points[(volume.backup() if rng.random() < 0.15 else volume.point()).id] = list(disk)
    volume.writer.drain()
    return volume, points


def refusals(volume, points):
    """By point and route, the blocks that cannot be read. The others have to be right."""
    found = {}
    for point in volume.points():
        for via in ("undo", "redo", "auto"):
            got = volume.view(point, via=via).recover(np.arange(BLOCKS))
            for block in np.flatnonzero(got.ok):
                assert got.blocks[block].tobytes() == points[point.id][block]
            found[point.id, via] = set(np.flatnonzero(~got.ok)), set(np.flatnonzero(~got.known))
    return found


@pytest.mark.parametrize("mode", [*MODES, "none"])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_kept_block_becomes_less_recoverable_by_any_route(tmp_path, mode, seed):
    rng = random.Random(seed)
    volume, points = live_a_life(tmp_path, mode, rng, unsealed=seed % 2)
    with volume:
        pruner = pruner_of(volume) if seed % 2 else Pruner(RepositorySource(volume.catalogue))
        pins = rng.sample(range(7), rng.randint(0, 3))
        for point in pins:
            pruner.pin(point)
        before = refusals(volume, points)
        for last in (rng.randint(2, 5), 1):
            done = pruner.prune(Retention(last=last))
            assert [point.id for point in volume.points()] == [kept.point.id for kept in done.plan.keep]
            after = refusals(volume, points)
            for key, (refused, unknown) in after.items():
                assert refused <= before[key][0] and unknown <= before[key][1], key
            before = after
        if mode in ("cup", "incremental") or (mode == "cow" and seed % 2):
            assert {point.id for point in volume.points()} == {*pins, 7}


def prune(story, *pins, last=1):
    with story.open() as volume:
        for point in pins:
            pruner_of(volume).pin(point)
        done = pruner_of(volume).prune(Retention(last=last))
    story.points = {kept.point.id: story.points[kept.point.id] for kept in done.plan.keep}
    return done


def test_only_the_files_of_kept_points_remain(tmp_path):
    story = Story(tmp_path, points=70)  # more deltas than are composed at once
    done = prune(story, 1)
    manifests = Repository.open(story.path / "history").catalogue.manifests()
    assert [(m.id, m.parent, m.full is not None) for m in manifests] == [(1, None, True), (70, 1, False)]
    assert {f.name for f in (story.path / "history/packs").iterdir()} == {
        r.id for m in manifests for r in m.packs
    }
    assert len(list((story.path / "history/points").iterdir())) == 4
    assert done.freed_bytes > 0 and not any(m.spares for m in manifests)
    story.assert_whole()


def test_a_full_backup_moves_without_the_live_disk_and_rewrites_only_packs_that_changed(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(pack_writer, "PACK_RECORDS", 64)
    disk = bytearray(noise(4 * 64 * 65536))
    with make_volume(tmp_path, disk, block_size=65536) as volume:
        disk[70 * 65536] ^= 1
        volume.write(70 * 65536, disk[70 * 65536 :][:1])
        volume.point()
        before = pack_files(volume.path, 0, "full")
        monkeypatch.setattr(volume.ledger.live.image, "read", None)
        pruner_of(volume).prune(Retention(last=1))
    assert [old == new for old, new in zip(before, pack_files(volume.path, 1, "full"), strict=True)] == [
        True,
        False,
        True,
        True,
    ]
    assert restored(Repository.open(volume.path / "history"), 1, tmp_path) == disk


def test_under_cow_a_repository_alone_keeps_the_point_whose_full_backup_cannot_move(tmp_path):
    story = Story(tmp_path, mode="cow")
    plan = Pruner(Repository.open(story.path / "history").source).prune(Retention(last=1)).plan
    assert [(kept.point.id, kept.reasons) for kept in plan.keep] == [
        (0, ["full backup"]),
        (3, ["last", "newest"]),
    ]
    prune(story)
    assert restored(Repository.open(story.path / "history"), 3, tmp_path) == story.points[3]


HARMS_THAT_STOP_A_PRUNE = {
    "a delta that would be composed": lambda story: story.packs(3)[0].unlink(),
    "the backup that would move": lambda story: story.packs(0, "full")[0].unlink(),
    "the backup that would stand in for another": lambda story: flip(story.packs(5, "full")[0], 20),
    "a manifest": lambda story: [file.unlink() for file in story.manifests(2)],
}


@pytest.mark.parametrize("harm", HARMS_THAT_STOP_A_PRUNE)
def test_damage_that_would_cost_a_kept_point_stops_the_prune_with_nothing_changed(tmp_path, harm):
    story = Story(tmp_path)
    with story.open() as volume:
        volume.backup(), volume.backup(), pruner_of(volume).pin(1)
    if "move" in harm:  # or it would be had from a later one
        for file in story.packs(4, "full") + story.packs(5, "full"):
            file.unlink()
    HARMS_THAT_STOP_A_PRUNE[harm](story)
    before = contents(story.path / "history")
    with pytest.raises(DamageError, match="check --repair"):
        prune(story)
    assert contents(story.path / "history") == before


@pytest.mark.parametrize("secret", [None, Secret(noise(32), is_key_file=True)], ids=["plain", "encrypted"])
def test_any_one_file_can_still_be_rebuilt_after_pruning(tmp_path, secret):
    story = Story(tmp_path / "whole", points=6, secret=secret)
    prune(story, 1, 3)
    packs = [file for file in story.files() if file.parent.name == "packs"]
    assert len(packs) == 3
    for lost in (*packs, story.image):
        twin = story.copy(tmp_path / "twin")
        (twin.path / lost.relative_to(story.path)).unlink()
        assert not twin.check().sound
        assert repair_volume(twin.path, secret=secret).sound
        twin.assert_whole()


def test_instants_inside_the_window_survive_and_older_ones_thin_to_points(tmp_path):
    now, instants = [1_800_000_000.0], {}
    with make_volume(tmp_path, noise(4 * BLOCK), clock=lambda: now[0]) as volume:
        volume.keep_continuous(25)
        for number in range(10):
            now[0] += 5
            volume.write(number % 4 * BLOCK, noise(BLOCK, number + 1))
            instants[now[0] + 1] = volume.read(0, volume.size)
            if number % 2:
                now[0] += 2
                volume.point()
        pruner = pruner_of(volume, lambda: now[0])
        assert pruner.expire_logs() == [1, 2] and pruner.expire_logs() == []
    # The repository alone knows the window too.
    past = Repository.open(volume.path / "history")
    Pruner(past.source, clock=lambda: now[0]).prune(Retention(last=1))
    assert [(p.id, p.continuous) for p in past.points()] == [(2, False), (3, True), (4, True), (5, True)]
    for when in sorted(instants)[4:]:
        assert restored(past, when, tmp_path) == instants[when]
    Pruner(past.source, clock=lambda: now[0] + 25).prune(Retention(last=2))
    assert [(p.id, p.continuous) for p in past.points()] == [(4, False), (5, False)]


def test_pruning_while_clients_write_and_read_the_past(tmp_path):
    story = Story(tmp_path, points=1)
    with story.open(background=True) as volume, ThreadPoolExecutor(1) as pool:
        pruner_of(volume).pin(1)
        view = volume.view(1)
        for _ in range(12):
            pruning = pool.submit(pruner_of(volume).prune, Retention(last=2))
            story.scribble(volume)
            story.seal(volume)
            assert view.read(0, view.size) == story.points[1]
            pruning.result()
    prune(story, last=2)
    assert list(story.points) == [1, 12, 13]
    story.assert_whole()


@pytest.mark.parametrize("free", [40 << 10, 0])
def test_a_prune_that_may_not_fit_goes_in_parts_and_ends_the_same(tmp_path, monkeypatch, free):
    story = Story(tmp_path, points=9)
    monkeypatch.setattr("blockprot.recovery.prune._AMPLE_BYTES", 1)
    monkeypatch.setattr("blockprot.storage.store.DirectoryStore.space", lambda _: Space(free, 1 << 30))
    assert prune(story, 2, 4, 6).no_room == []
    assert [point.id for point in Repository.open(story.path / "history").points()] == [2, 4, 6, 9]
    story.assert_whole()
