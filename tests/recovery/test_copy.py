import random
import shutil

import pytest
from msgspec.structs import replace

from blockprot import Repository, Volume
from blockprot.errors import BusyError, InputError
from blockprot.history.keys import NO_SECRET, Secret
from blockprot.history.retention import Retention
from blockprot.recovery.copy import copy
from blockprot.volume.prune import pruner_of
from tests.support.volumes import BLOCK, MODES, make_volume, noise, pack_files, prose, restored

KEY, OTHER_KEY = (Secret(noise(32, seed), is_key_file=True) for seed in (1, 2))


class Story:
    """A volume, and what each of its points held."""

    def __init__(self, folder, seed=0, **options):
        self.folder, self.vault, self.rng = folder, folder / "vault", random.Random(seed)
        self.volume = make_volume(folder, prose(24 * BLOCK + 100), **options)
        self.states = {0: self.volume.read(0, self.volume.size)}

    def seal(self, count=1, how="point"):
        for _ in range(count):
            for block in self.rng.sample(range(self.volume.size // BLOCK), 3):
                content = self.rng.choice([noise, prose, lambda size, seed: bytes(size)])
                self.volume.write(block * BLOCK, content(BLOCK, self.rng.random()))
            self.note(getattr(self.volume, how)())

    def note(self, point):
        self.states[point.id] = self.volume.read(0, self.volume.size)

    def copy(self, **options):
        return copy(Repository.open(self.volume.path / "history"), self.vault, **options)

    def held(self, **options):
        """The vault's points, each of which has to restore."""
        vault = Repository.open(self.vault, **options)
        for point in vault.points():
            assert restored(vault, point.id, self.folder) == self.states[point.id]
        return [point.id for point in vault.points()]


@pytest.fixture
def story(tmp_path):
    story = Story(tmp_path)
    with story.volume:
        yield story


def files(folder):
    return {path: path.stat().st_ino for path in folder.rglob("*") if path.is_file()}


def test_only_new_points_are_copied_and_no_file_is_shared(story, cli):
    story.seal(2)
    assert [point.id for point in story.copy().copied] == [0, 1, 2]
    before = files(story.vault)
    assert story.copy().stored_bytes == 0 and files(story.vault) == before
    story.seal(how="backup")
    story.note(story.volume.resize(10 * BLOCK))
    done = cli("copy", story.volume.path, story.vault, "--json").json
    assert [(point["id"], point["full"]) for point in done["copied"]] == [(3, True), (4, False)]
    assert before.items() <= files(story.vault).items()
    assert not set(files(story.vault).values()) & set(files(story.volume.path).values())
    assert story.held() == [0, 1, 2, 3, 4]
    cli("check", story.vault)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", range(2))
def test_it_goes_on_however_the_two_sides_are_pruned(tmp_path, cli, mode, seed):
    story = Story(tmp_path, seed, mode=mode)
    rng = story.rng
    with story.volume as volume:
        pruner_of(volume).pin(0, pinned=seed == 0)
        for _ in range(6):
            story.seal(rng.randint(1, 3))
            if rng.random() < 0.3:
                story.note(volume.resize(rng.randint(8, 30) * BLOCK + 7))
            story.seal(how="backup" if mode == "cow" else "point")
            if rng.random() < 0.7:
                pruner_of(volume).prune(Retention(last=rng.randint(1, 2)))
            done = story.copy(retention=rng.choice([None, Retention(last=3)]))
            assert not done.damage and not done.warnings
            assert story.held()[-1] == max(story.states) == done.latest
    cli("check", story.vault)


def test_a_source_that_keeps_one_point_still_costs_only_its_changes(story):
    story.copy()
    story.seal(2)
    pruner_of(story.volume).prune(Retention(last=1))
    (point,) = story.copy().copied
    assert not point.full and point.blocks <= 6
    assert story.held() == [0, 2]


def test_a_prune_of_the_source_during_a_copy_is_not_damage(story):
    story.seal(4)
    calls = []

    def prune_once(task, done, total):
        calls.append(done)
        if len(calls) == 2:
            pruner_of(story.volume).prune(Retention(last=2))

    assert not story.copy(progress=prune_once).damage
    assert story.held() == [0, 1, 3, 4]


def test_an_interrupted_copy_is_taken_up_again(story, cli):
    story.seal(3)

    def interrupt(task, done, total):
        if done > 28:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        story.copy(progress=interrupt)
    assert story.held() == [0, 1]
    (story.vault / "points/0000000001-0.copy").unlink()
    (story.vault / "config.copy").unlink()
    assert [point.id for point in story.copy().copied] == [2, 3]
    cli("check", story.vault)


def test_instants_pins_and_a_late_full_backup_follow(tmp_path):
    now = [2e9]
    with make_volume(tmp_path, bytes(4 * BLOCK), clock=lambda: now[0]) as volume:
        volume.keep_continuous(3600)
        for letter in (b"a", b"b"):
            now[0] += 10
            volume.write(0, letter)
        volume.backup()
        manifest = volume.catalogue.manifests()[-1]
        volume.catalogue.revise(replace(manifest, full=None))
        copy(volume, tmp_path / "vault")
        volume.catalogue.revise(replace(manifest, revision=manifest.revision + 1, pinned=True))
        copy(volume, tmp_path / "vault")
    vault = Repository.open(tmp_path / "vault")
    assert vault.view(2e9 + 15).read(0, 1) == b"a"
    assert vault.find(1).full and vault.find(1).pinned


@pytest.mark.parametrize("pruned", [False, True])
def test_a_diverged_destination_is_refused(story, tmp_path, pruned):
    story.seal()
    story.volume.close()
    shutil.copytree(story.volume.path, tmp_path / "twin")
    with Volume.open(story.volume.path) as volume:
        volume.write(0, b"ours")
        volume.point()
    story.copy()
    before = files(story.vault)
    with Volume.open(tmp_path / "twin") as twin:
        with pytest.raises(InputError, match="the source ends at 1"):
            copy(twin, story.vault)
        for _ in range(2):
            twin.write(BLOCK, b"theirs")
            twin.point()
        if pruned:
            pruner_of(twin).pin(1, pinned=True)
            pruner_of(twin).prune(Retention(last=1))
        with pytest.raises(InputError, match="has diverged"):
            copy(twin, story.vault)
    assert files(story.vault) == before


def test_other_places_are_refused_and_left_alone(story, cli, tmp_path):
    make_volume(tmp_path / "other", noise(BLOCK)).close()
    before = files(tmp_path)
    for place, complaint in {
        tmp_path / "other/vol/history": "another volume",
        tmp_path / "other": "neither empty nor",
        tmp_path / "start.raw": "is a file",
        story.volume.path / "history": "the source itself",
        "ftp://127.0.0.1/vault": "ftp:// is neither",
        "": "cannot be empty",
    }.items():
        assert complaint in cli("copy", story.volume.path, place, code=2).output
    assert files(tmp_path) == before


def test_two_copies_cannot_write_one_destination(story):
    def rival(task, done, total):
        story.copy()

    with pytest.raises(BusyError):
        story.copy(progress=rival)


@pytest.mark.parametrize(("later_backup", "held"), [(True, [0, 1, 2, 3, 4]), (False, [0, 1])])
def test_damage_is_reported_and_never_copied(story, cli, later_backup, held):
    story.seal(3)
    story.seal(how="backup" if later_backup else "point")
    for pack in pack_files(story.volume.path, 2):
        pack.write_bytes(bytes(pack.stat().st_size))
    output = cli("copy", story.volume.path, story.vault, "--keep-last", 1, code=3).output
    assert "is damaged" in output and "Nothing was pruned" in output
    assert story.held() == held
    cli("check", story.vault)


@pytest.mark.parametrize(("lost", "held"), [(1, [0, 2, 3]), (3, [0, 1, 2])])
def test_a_lost_manifest_is_not_passed_over_in_silence(story, lost, held):
    story.seal()
    story.seal(how="backup")
    story.seal()
    for manifest in (story.volume.path / "history/points").glob(f"{lost:010}-*"):
        manifest.write_bytes(b"")
    assert f"manifest of point {lost}" in story.copy().damage[0]
    assert story.held() == held


def test_a_delta_that_misses_its_digest_is_caught(story):
    story.seal()
    catalogue = story.volume.catalogue
    catalogue.revise(replace(catalogue.manifests()[-1], digest="1" * 32))
    assert "does not match its digest" in story.copy().damage[0]
    assert story.held() == [0]


def test_a_copy_that_cannot_stand_alone_says_so(tmp_path):
    with make_volume(tmp_path, noise(BLOCK), backup=False) as volume:
        assert "no full backup" in copy(volume, tmp_path / "vault").warnings[0]
        copy(volume, tmp_path / "stranded")
        volume.backup()
        assert not copy(volume, tmp_path / "vault").warnings
        pruner_of(volume).prune(Retention(last=1))
        with pytest.raises(InputError, match="copy to a new place"):
            copy(volume, tmp_path / "stranded")


def test_each_side_has_its_own_key_and_plaintext_must_be_asked_for(tmp_path, cli, monkeypatch):
    story = Story(tmp_path, secret=KEY)
    with story.volume as volume:
        story.seal()
        with pytest.raises(InputError, match="key file is needed"):
            copy(volume, story.vault)
    for name, key in {"BLOCKPROT_KEY_FILE": KEY, "BLOCKPROT_DEST_KEY_FILE": OTHER_KEY}.items():
        (tmp_path / name).write_bytes(key.material)
        monkeypatch.setenv(name, str(tmp_path / name))
    cli("copy", volume.path, story.vault)
    assert story.held(secret=OTHER_KEY) == [0, 1]
    monkeypatch.delenv("BLOCKPROT_DEST_KEY_FILE")
    assert "set BLOCKPROT_DEST_KEY_FILE" in cli("copy", volume.path, story.vault, code=2).output

    story.vault = tmp_path / "same-key"
    cli("copy", volume.path, story.vault)
    assert story.held(secret=KEY) == [0, 1]

    story.vault = tmp_path / "plain"
    cli("copy", volume.path, story.vault, "--no-encrypt")
    assert story.held(secret=NO_SECRET) == [0, 1]
    assert "--no-encrypt" in cli("copy", volume.path, story.vault, code=2).output
