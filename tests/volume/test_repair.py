import errno
import random
import shutil
from pathlib import Path

import pytest
from msgspec.structs import replace

from blockprot import BusyError, DamageError, InputError, Repository, Secret, Volume
from blockprot.history.retention import Retention
from blockprot.recovery.prune import Pruner
from blockprot.recovery.repair import repair_repository
from blockprot.volume import transaction
from blockprot.volume.check import check_volume
from blockprot.volume.destage import Destage
from blockprot.volume.repair import Choices, repair_open, repair_volume
from tests.support.damage import HARMS, Story, blocks_of, contents, listed_losses, spoil
from tests.support.simulated_disk import KEEP, LOSE, TEAR, SimulatedDisk
from tests.support.volumes import BLOCK, flip, make_volume, noise, pack_files, restored

A, B, C = (noise(8 * BLOCK, seed) for seed in (1, 2, 3))


def block(content, number):
    return content[number * BLOCK : (number + 1) * BLOCK]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return Story(tmp_path_factory.mktemp("story"), points=2)


@pytest.fixture
def story(original, tmp_path):
    return original.copy(tmp_path / "copy")


def rewritten(folder, *contents, **options):
    """A story in which each point replaces the whole disk with random bytes, so that packs hold them plainly."""
    story = Story(folder, points=0, **options)
    shutil.rmtree(story.path)
    with make_volume(folder, contents[0], **options) as volume:
        for content in contents[1:]:
            volume.write(0, content)
            volume.point()
    story.points, story.live = dict(enumerate(contents)), bytearray(contents[-1])
    return story


def assert_heals(story, routes=("undo", "redo"), **choices):
    assert not story.check().sound
    result = repair_volume(story.path, Choices(**choices), secret=story.secret)
    assert (result.sound, result.given_up) == (True, []) and result.repaired
    story.assert_whole(routes)
    return result


def test_a_sound_volume_is_left_untouched(story):
    before = contents(story.path)
    assert repair_volume(story.path).repaired == []
    assert contents(story.path) == before


@pytest.mark.parametrize("harm", ["deleted", "byte 20"])
def test_any_one_file_is_rebuilt(original, tmp_path, harm):
    for file in original.files():
        if not file.name.startswith("journal"):
            story = original.copy(tmp_path / "copy")
            HARMS[harm](story.path / file.relative_to(original.path))
            assert_heals(story)


@pytest.mark.parametrize("harm", ["emptied", "halved", "extended", "zeroed", "garbled"])
@pytest.mark.parametrize("name", ["image.raw", "checksums"])
def test_the_image_and_its_table_are_rebuilt(story, name, harm):
    HARMS[harm](story.path / name)
    assert repair_volume(story.path).sound
    story.assert_whole(["undo"])


@pytest.mark.parametrize(
    "lost",
    [
        ["image.raw", "checksums", "journal", "state", "staging"],
        ["staging"],
        ["history/config", "history/config.copy"],
        ["state", "state.copy", "checksums"],
    ],
)
def test_several_files_are_rebuilt_together(story, lost):
    for name in lost:
        shutil.rmtree(story.path / name) if name == "staging" else (story.path / name).unlink()
    assert_heals(story)


def test_damage_to_different_blocks_of_every_file_heals_and_spares_the_rest(tmp_path):
    story = rewritten(tmp_path, A, B, C, C[::-1])
    spoil(story.packs(0, "full")[0], block(A, 1))
    flip(story.packs(1)[0], 8 + 3 * BLOCK)
    flip(story.packs(2)[0], 8 + 5 * BLOCK)
    flip(story.image, 7 * BLOCK)
    untouched = story.packs(3)
    assert listed_losses(story.check(), "redo") == {0: {1}, 1: {1, 3}, 2: {1, 3, 5}, 3: {1, 3, 5}}
    assert story.refused("auto") == {}
    assert_heals(story)
    assert story.packs(3) == untouched
    assert len(list((story.path / "history/packs").iterdir())) == 5


@pytest.mark.parametrize("harm", ["deleted", "garbled"])
@pytest.mark.parametrize("point", [0, 1, 2])
def test_a_point_that_lost_both_manifests_is_worked_out(story, point, harm):
    for file in story.manifests(point):
        HARMS[harm](file)
    assert_heals(story)
    assert not list(story.path.rglob("*.kept"))


def test_a_lost_point_of_unknown_size_is_dropped_rather_than_guessed(story):
    with story.open() as volume:
        volume.resize(len(story.live) + BLOCK)
    story.live += bytes(BLOCK)
    story.points[3] = bytes(story.live)
    for file in story.manifests(2):
        file.unlink()
    assert "Point 2" in repair_volume(story.path).given_up[0]
    del story.points[2]
    story.assert_whole()


def test_the_packs_of_a_point_that_cannot_be_worked_out_are_kept(tmp_path):
    story = rewritten(tmp_path, A, B, mode="cow", backup=False)
    only_copy = story.packs(1)[0].read_bytes()
    for file in story.manifests(1):
        file.unlink()
    assert not repair_volume(story.path).sound
    assert only_copy in contents(story.path).values()
    assert restored(Repository.open(story.path / "history"), "latest", tmp_path) == B


def test_writes_after_the_last_point_survive_the_loss_of_the_state(story):
    with story.open() as volume:
        story.scribble(volume)
    for name in ("state", "state.copy"):
        HARMS["garbled"](story.path / name)
    story.points[3] = bytes(story.live)
    assert_heals(story)


def test_a_volume_that_lost_its_state_must_be_told_where_things_are(tmp_path):
    story = Story(tmp_path, points=1, adopt=True, repository=tmp_path / "repo")
    with pytest.raises(InputError, match="still has its state"):
        repair_volume(story.path, Choices(repository=str(tmp_path / "repo")))
    for name in ("state", "state.copy"):
        (story.path / name).unlink()
    with pytest.raises(InputError, match="--repo"):
        repair_volume(story.path)
    with pytest.raises(InputError, match="--image"):
        repair_volume(story.path, Choices(repository=str(tmp_path / "repo")))
    assert_heals(story, repository=str(tmp_path / "repo"), image=str(story.image))


def test_a_lost_repository_starts_again_from_the_image(story):
    shutil.rmtree(story.path / "history")
    assert "points 0-1" in repair_volume(story.path).given_up[0]
    story.points = {2: story.points[2]}
    story.assert_whole()


def test_a_repository_that_is_away_or_another_volumes_is_not_written_to(tmp_path):
    story = Story(tmp_path, points=0, repository=tmp_path / "repo")
    shutil.rmtree(tmp_path / "repo")
    assert "mounted" in repair_volume(story.path).advice[0]
    assert not (tmp_path / "repo").exists()
    Volume.create(tmp_path / "other", 4096, repository=tmp_path / "repo").close()
    before = contents(tmp_path)
    assert "another volume" in repair_volume(story.path).advice[0]
    assert contents(tmp_path) == before


def test_an_encrypted_and_pruned_history_heals(tmp_path):
    pytest.importorskip("cryptography")
    original = Story(tmp_path / "story", points=4, secret=Secret(noise(32), is_key_file=True))
    with original.open() as volume:
        Pruner(volume.ledger).prune(Retention(last=3))
    del original.points[0], original.points[1]
    for point, part, harm in ((2, "full", "deleted"), (3, "delta", "byte 20"), (4, "delta", "last byte")):
        story = original.copy(tmp_path / "copy")
        HARMS[harm](story.packs(point, part)[0])
        assert harm == "deleted" or "fails authentication" in story.check().faults[0].problem
        assert_heals(story)


@pytest.mark.parametrize("alone", [True, False])
def test_unfinished_maintenance_does_not_hide_a_missing_copy_from_a_repair(story, alone):
    (story.path / "history/unfinished").touch()
    story.manifests(1)[1].unlink()
    assert (repair_repository(story.path / "history") if alone else repair_volume(story.path)).sound
    assert len(story.manifests(1)) == 2 and not (story.path / "history/unfinished").exists()


def test_an_altered_config_is_put_back_from_the_volume(story):
    catalogue = Repository.open(story.path / "history").catalogue
    catalogue.config = replace(catalogue.config, mode="cow")
    catalogue.write_config(mend=True)
    assert [fault.problem for fault in story.check().faults] == ["was altered"] * 2
    assert_heals(story)


def test_only_the_lost_pack_of_a_large_delta_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setattr("blockprot.history.records._CHUNK_BYTES", 2 * BLOCK)
    monkeypatch.setattr("blockprot.history.pack_writer._PACK_BYTES", 2 * BLOCK)
    story = rewritten(tmp_path, A, B, C)
    before = story.packs(1)
    for file in (story.packs(0, "full")[0], before[1], story.packs(2)[2], before[3]):
        file.unlink()
    result = repair_volume(story.path)
    assert result.sound
    assert [old == new for old, new in zip(before, story.packs(1), strict=True)] == [True, False, True, False]
    story.assert_whole()


@pytest.mark.parametrize(("mode", "point", "route"), [("cow", 1, "undo"), ("incremental", 2, "redo")])
def test_other_modes_heal_what_the_surviving_copies_allow(tmp_path, mode, point, route):
    story = rewritten(tmp_path, A, B, C, mode=mode)
    story.packs(point)[0].unlink()
    assert_heals(story, [route])


def test_luck_heals_a_block_that_had_the_same_content_at_another_time(tmp_path):
    story = rewritten(tmp_path, A, B, A, C, mode="incremental")
    spoil(story.packs(2)[0], block(A, 4))
    assert repair_repository(story.path / "history").sound
    story.assert_whole(["redo"])


def test_a_repository_alone_heals_between_two_full_backups(story):
    with story.open() as volume:
        story.points[volume.backup().id] = bytes(story.live)
        with pytest.raises(BusyError):
            repair_repository(story.path / "history")
    story.packs(1)[0].unlink()
    story.manifests(2)[0].unlink()
    assert repair_repository(story.path / "history").sound
    story.assert_whole()


def test_what_cannot_be_healed_is_listed_and_later_points_are_sound(tmp_path):
    story = rewritten(tmp_path, A, B, C)
    spoil(story.packs(0, "full")[0], block(A, 2))
    spoil(story.packs(0, "full")[0], block(A, 6))
    flip(story.packs(1)[0], 8 + 2 * BLOCK)
    damaged = story.packs(0, "full")[0].read_bytes()
    result = repair_volume(story.path)
    assert not result.sound
    assert listed_losses(result, "auto") == story.refused("auto") == {0: {2}}
    assert damaged in contents(story.path).values()
    assert repair_volume(story.path).repaired == []
    with story.open() as volume:
        story.scribble(volume)
        story.seal(volume)
        assert restored(volume, "latest", tmp_path, via="redo") == story.live
        Pruner(volume.ledger).prune(Retention(last=2))
    del story.points[0], story.points[1]
    story.assert_whole()


def test_lost_live_blocks_go_on_failing_until_the_loss_is_accepted(tmp_path):
    story = rewritten(tmp_path, A, B, mode="cow")
    flip(story.image, 3 * BLOCK)
    assert blocks_of(repair_volume(story.path).live_unrecoverable) == {3}
    with story.open() as volume, pytest.raises(DamageError):
        volume.read(3 * BLOCK, 1)
    result = repair_volume(story.path, Choices(accept_loss=True))
    assert result.live_unrecoverable == [] and "1 block (3)" in result.given_up[0]
    story.live[3 * BLOCK] ^= 0x55
    story.points[2] = bytes(story.live)
    assert story.refused("auto") == {1: {3}}


def test_an_image_that_cannot_be_proved_gets_no_new_table_unless_accepted(tmp_path):
    story = rewritten(tmp_path, A, backup=False)
    flip(story.image, 0)
    (story.path / "checksums").unlink()
    assert "--accept-loss" in repair_volume(story.path).advice[0]
    assert not (story.path / "checksums").exists()
    assert repair_volume(story.path, Choices(accept_loss=True)).given_up
    with story.open() as volume:
        assert restored(volume, "latest", tmp_path, via="redo") == story.image.read_bytes() != A


def test_history_is_sound_and_can_be_pruned_again_once_a_gap_is_cut_off(cli, tmp_path):
    story = rewritten(tmp_path, A, backup=False)
    cli("pin", story.path, 0)
    flip(story.image, 0)
    (story.path / "checksums").unlink()
    cli("check", story.path, "--accept-loss", code=3)
    full = cli("log", story.path, "--json").json["points"][-1]["id"]
    later = cli("point", story.path, "--json").json["id"]
    assert "--cut-before" in cli("prune", story.path, "--keep-last", 1, code=3).stderr

    assert "has no full backup" in cli("prune", story.path, "--cut-before", later, code=2).stderr
    assert "Point 0 is pinned" in cli("prune", story.path, "--cut-before", full, code=2).stderr
    cli("pin", story.path, 0, "--remove")
    (pack,) = pack_files(story.path, full, "full")
    flip(pack, 100)
    assert "is damaged" in cli("prune", story.path, "--cut-before", full, code=3).stderr
    flip(pack, 100)
    planned = cli("prune", story.path, "--cut-before", full, "--dry-run", "--json").json
    assert planned["removed"][0] == cli("log", story.path, "--json").json["points"][0]["id"] == 0

    assert cli("prune", story.path, "--cut-before", full, "--json").json["kept"] == [full, later]
    assert story.check().sound
    assert [file.name for file in (story.path / "history/packs").iterdir()] == [pack.name]
    assert cli("prune", story.path, "--keep-last", 1, "--json").json["kept"] == [later]
    with story.open() as volume:
        assert restored(volume, later, tmp_path, via="redo") == story.image.read_bytes()


@pytest.mark.parametrize("harm", ["deleted", "byte 20", "last byte"])
def test_a_staged_run_is_rebuilt(story, harm):
    story.crash()
    HARMS[harm](next((story.path / "staging/packs").iterdir()))
    assert_heals(story)


def test_a_run_that_cannot_be_rebuilt_does_not_stop_later_points(tmp_path):
    story = rewritten(tmp_path, A, mode="cow", backup=False)
    with story.open() as volume:
        story.write(volume, 0, B)
    next((story.path / "staging/packs").iterdir()).unlink()
    assert "since the last point" in repair_volume(story.path).given_up[0]
    with story.open() as volume:
        story.scribble(volume)
        story.seal(volume)
    assert story.refused("undo") == {0: set(range(8))}


def test_a_half_applied_change_whose_blocks_are_lost_is_taken_back(tmp_path, monkeypatch):
    story = rewritten(tmp_path, A)
    (tmp_path / "new.raw").write_bytes(B)

    def half_apply(volume, progress):
        volume.write(0, block(B, 0))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(transaction, "apply", half_apply)
        (volume := story.open()).ingest(tmp_path / "new.raw")
    volume.close(drain=False)
    assert story.check().sound
    spoil(next((story.path / "staging/packs").iterdir()), block(B, 5))
    assert "interrupted ingest" in repair_volume(story.path).given_up[0]
    story.assert_whole()


def test_a_damaged_journal_keeps_the_writes_before_the_damage(story):
    volume = story.open()
    story.write(volume, 0, block(A, 0))
    volume.write(5 * BLOCK, block(B, 0))
    volume.write(9 * BLOCK, block(C, 0))
    volume.flush()
    volume.close(drain=False)
    spoil(story.path / "journal", block(B, 0))
    result = repair_volume(story.path)
    assert result.sound and "2 blocks (5, 9)" in result.given_up[0]
    story.assert_whole()


@pytest.mark.parametrize("clean", [True, False])
def test_a_missing_journal_loses_only_what_was_not_in_the_image(story, clean):
    volume = story.open()
    story.write(volume, 0, A) if clean else volume.write(0, A)
    volume.close(drain=clean)
    (story.path / "journal").unlink()
    assert len(repair_volume(story.path).given_up) == (not clean)
    story.assert_whole()


def test_a_destage_is_finished_from_its_run_when_the_journal_is_damaged(story, monkeypatch):
    volume = story.open()
    for number in range(4):
        story.write(volume, number * BLOCK, block(B, number))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError), volume.writer.lock:
        patch.setattr(Destage, "_overwrite", lambda *_: 1 / 0)
        volume.writer.drain()
    volume.close(drain=False)
    assert story.check().sound
    spoil(story.path / "journal", block(B, 2))
    assert_heals(story)


@pytest.mark.parametrize("harm", ["deleted", "byte 20"])
def test_a_damaged_log_costs_only_instants(tmp_path, harm):
    story = rewritten(tmp_path, A)
    now = [2e9]
    with story.open(clock=lambda: now[0]) as volume:
        volume.keep_continuous(1e9)
        for interval in ((B, C), (A, B)):
            for content in interval:
                now[0] += 10
                story.write(volume, 0, content)
            story.seal(volume)
    HARMS[harm](story.packs(1, "log")[0])
    result = repair_volume(story.path)
    assert result.sound and len(result.given_up) == 1
    with story.open() as volume:
        assert restored(volume, 2e9 + 35, tmp_path) == A
        if harm == "deleted":
            assert volume.view(2e9 + 15).instant is None
        else:
            assert bytes(volume.view(2e9 + 15).read(BLOCK, BLOCK)) == block(B, 1)
            with pytest.raises(DamageError):
                volume.view(2e9 + 15).read(0, 1)
    story.assert_whole()


def test_an_open_volume_is_repaired_as_far_as_is_safe(story):
    with story.open(background=True) as volume:
        volume.points()
        story.packs(1)[0].unlink()
        for file in (*story.manifests(2), story.path / "state.copy"):
            HARMS["garbled"](file)
        assert repair_open(volume).sound
        flip(story.image, 3 * BLOCK)
        flip(story.path / "checksums", 5 * 16)
        assert repair_open(volume).sound
        (story.path / "journal").unlink()
        assert "stop it" in repair_open(volume).advice[0]
    assert_heals(story)


@pytest.mark.parametrize("lost", ["delta", "image", "manifests", "state"])
def test_a_repair_that_is_cut_short_is_finished_by_the_next(lost):
    disk, path, rng = SimulatedDisk(), Path("/main/vol"), random.Random(0)
    with Volume.create(path, len(A), block_size=BLOCK, background=False, disk=disk) as volume:
        for content in (A, B):
            volume.write(0, content)
            volume.point()
        volume.write(0, C)
        victims = {
            "delta": [f"history/{volume.catalogue.manifests()[1].delta[0].name}"],
            "image": ["image.raw", "checksums"],
            "manifests": ["history/points/0000000002-0", "history/points/0000000002-0.copy"],
            "state": ["state", "state.copy"],
        }[lost]
    for name in victims:
        disk.plant(path / name, None)
    moments = []
    disk.before_step = lambda step: moments.append(disk.after_kill())
    assert repair_volume(path, disk=disk).sound
    for moment in rng.sample(moments, min(len(moments), 8)):
        after = moment.after_power_cut(lambda node: rng.choice([KEEP, LOSE, TEAR]), rng)
        assert repair_volume(path, disk=after).sound
        with Volume.open(path, read_only=True, disk=after) as volume:
            assert bytes(volume.read(0, len(C))) == C
            for via in ("undo", "redo"):
                assert [bytes(volume.view(n, via=via).read(0, len(A))) for n in (1, 2)] == [A, B]


def test_check_needs_no_space_and_a_repair_without_any_loses_nothing():
    disk, path = SimulatedDisk(), Path("/main/vol")
    with Volume.create(path, len(A), block_size=BLOCK, background=False, disk=disk) as volume:
        volume.write(0, A)
        volume.point()
        pack = volume.catalogue.manifests()[1].delta[0]
    disk.plant(path / "history" / pack.name, None)
    disk.capacity["main"] = disk.used("main")
    assert len(check_volume(path, disk=disk).faults) == 1
    with pytest.raises(OSError) as refusal:
        repair_volume(path, disk=disk)
    assert refusal.value.errno == errno.ENOSPC
    del disk.capacity["main"]
    assert repair_volume(path, disk=disk).sound
