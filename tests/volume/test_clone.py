import shutil

import pytest

from blockprot import BusyError, DamageError, InputError, Repository, Secret, Volume
from blockprot.history.retention import Retention
from blockprot.volume import clone as cloning
from blockprot.volume.check import check_volume
from blockprot.volume.clone import clone, take_over
from blockprot.volume.filling import fill_image
from blockprot.volume.prune import pruner_of
from tests.support.damage import Story, contents
from tests.support.serving import serving, wait_until
from tests.support.volumes import BLOCK, MODES, flip, noise, restored


@pytest.fixture(autouse=True)
def even_small_clones_fill_later(monkeypatch):
    monkeypatch.setattr(cloning, "FILLED_AT_ONCE_BYTES", 0)


def cloned(story, at, **options):
    with story.open(read_only=True) as volume:
        return clone(volume, at, story.folder / "new", secret=story.secret, **options)


def opened(story):
    return Volume.open(story.folder / "new", background=False, secret=story.secret)


@pytest.mark.parametrize(
    "options", [*({"mode": mode} for mode in MODES), {"secret": Secret(noise(32), is_key_file=True)}], ids=str
)
def test_a_clone_has_a_life_of_its_own_after_its_source_is_deleted(tmp_path, options):
    story = Story(tmp_path, **options)
    made, expected = cloned(story, 2), bytearray(story.points[2])
    assert made.filling == (made.copied_because is None) == (options.get("mode") != "cow")
    shutil.rmtree(story.path)
    assert check_volume(tmp_path / "new", secret=story.secret).sound
    with opened(story) as volume:
        assert (volume.catalogue.config.encryption is None) == (story.secret is None)
        expected[100 : 3 * BLOCK] = noise(3 * BLOCK - 100, 5)
        volume.write(100, expected[100 : 3 * BLOCK])
        assert volume.point().id == 3
        assert restored(volume, 2, tmp_path) == story.points[2]
        pruner_of(volume).prune(Retention(last=1))
        assert volume.read(0, 9 * BLOCK) == expected[: 9 * BLOCK]
        fill_image(volume)
        assert volume.status().healed_blocks == 0 and not volume.ledger.state.filling
    assert (tmp_path / "new/image.raw").read_bytes() == expected
    assert check_volume(tmp_path / "new", secret=story.secret).sound


def test_a_clone_copies_no_block_and_outlasts_a_prune_of_its_source(tmp_path):
    story = Story(tmp_path)
    cloned(story, 2)
    assert not any((tmp_path / "new/image.raw").read_bytes())
    assert [pack.stat().st_nlink for pack in (tmp_path / "new/history/packs").iterdir()] == [2, 2, 2]
    with story.open() as volume:
        pruner_of(volume).prune(Retention(last=1))
    with opened(story) as volume:
        assert volume.read(0, volume.size) == story.points[2]


@pytest.mark.parametrize("mode", MODES)
def test_a_clone_of_an_instant_holds_the_writes_up_to_it(tmp_path, mode):
    story, ticks = Story(tmp_path, points=1, mode=mode), iter(range(2_000_000_000, 2_000_000_100, 10))
    with story.open(clock=ticks.__next__) as volume:
        volume.keep_continuous(1e6)
        story.write(volume, 0, noise(BLOCK, 8))
        expected = bytes(story.live)
        story.write(volume, 100, noise(BLOCK, 9))
        made = clone(volume, 2_000_000_005.0, tmp_path / "new")
    assert (made.source_point, made.instant, made.point.id) == (1, 2_000_000_005, 2)
    with opened(story) as volume:
        assert volume.read(0, volume.size) == restored(volume, 2, tmp_path) == expected


@pytest.mark.parametrize("obstacle", ["no links", "no backup", "a lost pack", "a damaged index"])
def test_where_history_cannot_be_relied_on_the_image_is_copied_and_verified(tmp_path, monkeypatch, obstacle):
    story = Story(tmp_path, backup=obstacle != "no backup")
    if obstacle == "no links":
        monkeypatch.setattr("blockprot.storage.posix.PosixDisk.link", lambda *_: False)
    elif obstacle == "a lost pack":
        story.packs(1)[0].unlink()
    elif obstacle == "a damaged index":
        flip(story.packs(1)[0], -1)
    made = cloned(story, 2)
    assert not made.filling and (tmp_path / "new/image.raw").read_bytes() == story.points[2]
    if obstacle != "a damaged index":
        assert made.copied_because
        assert restored(Repository.open(tmp_path / "new/history"), "latest", tmp_path) == story.points[2]


def test_a_point_that_cannot_be_recovered_leaves_no_volume(tmp_path):
    story = Story(tmp_path, mode="cow")
    with pytest.raises(DamageError, match="No volume was made"):
        clone(Repository.open(story.path / "history"), 3, tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("new", "repository"), [("vol", None), ("vol/inside", None), (".", None), ("new", "vol/history")]
)
def test_not_even_force_lets_a_clone_overwrite_its_source(tmp_path, new, repository):
    story = Story(tmp_path, points=1)
    before = contents(tmp_path)
    with story.open(read_only=True) as volume, pytest.raises(InputError, match="overlaps"):
        clone(volume, 1, tmp_path / new, repository=repository and tmp_path / repository, force=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("at", ["latest", 1])
def test_a_new_volume_takes_over_a_repository_and_continues_its_history(tmp_path, at):
    story = Story(tmp_path, repository=tmp_path / "repo")
    with story.open(), pytest.raises(BusyError):
        take_over(Repository.open(tmp_path / "repo"), tmp_path / "new")
    shutil.rmtree(story.path)
    made = take_over(Repository.open(tmp_path / "repo"), story.path, at)
    story.live = bytearray(story.points[3 if at == "latest" else at])
    assert made.point.id == (3 if at == "latest" else 4)
    with story.open() as volume:
        fill_image(volume)
    story.assert_whole()


def test_the_command_clones_a_served_volume_and_a_repository(cli, tmp_path):
    story = Story(tmp_path)
    with serving(story.path):
        assert cli("clone", story.path, tmp_path / "a", "--at", 1, "--json").json["source_point"] == 1
        cli("clone", story.path, tmp_path / "a", code=2)
        cli("clone", story.path, tmp_path / "b", "--take-over", code=2)
    assert "ready to use" in cli("clone", story.path / "history", tmp_path / "b").stdout
    cli("clone", tmp_path / "b", code=2)
    cli("clone", tmp_path / "b", "--fill")
    cli("clone", story.path, tmp_path / "c", "--fill")
    images = [(tmp_path / name / "image.raw").read_bytes() for name in "abc"]
    assert images == [story.points[1], story.points[3], story.points[3]]


def test_a_server_fills_a_clone_in_the_background(tmp_path):
    story = Story(tmp_path)
    assert cloned(story, 2).filling
    with serving(tmp_path / "new"):
        wait_until(lambda: (tmp_path / "new/image.raw").read_bytes() == story.points[2], seconds=15)
