import os
import shutil
from contextlib import closing

import pytest

from blockprot.serve.control import ControlServer
from tests.support.damage import Story, rewrite
from tests.support.volumes import BLOCK, flip, noise

CHANGES = {
    "edited": lambda data: noise(700, 5) + data[700:],
    "grown": lambda data: b"x" + data[1:] + noise(3 * BLOCK + 7, 5),
    "shrunk": lambda data: data[: 5 * BLOCK + 3],
}


def test_damage_is_reported_by_file_point_and_route_and_then_repaired(cli, tmp_path):
    story = Story(tmp_path, points=1)
    assert "All is sound: 2 points" in cli("check", story.path).stdout
    (pack,) = story.packs(1)
    pack.unlink()
    found = cli("check", story.path, code=3)
    assert f"{pack} is missing: point 1" in found.stdout and "--repair" in found.stderr
    found = cli("check", story.path, "--json", code=3).json
    assert [(loss["points"], loss["via"]) for loss in found["unrecoverable"]] == [
        ([0], "undo"),
        ([1], "redo"),
    ]
    assert "repair the volume" in cli("check", story.path / "history", "--repair", code=3).stdout
    assert "Rebuilt" in cli("check", story.path, "--repair").stdout
    assert cli("check", story.path / "history", "--json").json["sound"]


def test_a_served_volume_is_checked_and_repaired_by_its_server(cli, tmp_path):
    story = Story(tmp_path, points=1)
    with story.open(background=True) as volume, closing(ControlServer(volume)):
        story.scribble(volume)
        story.packs(0, "full")[0].unlink()
        assert cli("check", story.path, "--json", code=3).json["faults"][0]["point"] == 0
        assert cli("check", story.path, "--repair", "--json").json["repaired"]
    story.assert_whole()


def test_a_repair_that_gave_up_writes_fails_once(cli, tmp_path):
    story = Story(tmp_path, points=0).crash()
    (story.path / "journal").unlink()
    assert "Given up: The journal's writes" in cli("check", story.path, "--repair", code=3).stdout
    cli("check", story.path)


def test_what_is_left_of_a_volume_or_a_repository_is_recognised(cli, tmp_path):
    story = Story(tmp_path, points=0)
    for name in ("state", "state.copy"):
        (story.path / name).unlink()
    assert "state.copy is missing" in cli("check", story.path, code=3).stdout
    shutil.copytree(story.path / "history", tmp_path / "rest/history")
    cli("check", tmp_path / "rest")
    for name in ("config", "config.copy"):
        (tmp_path / "rest/history" / name).unlink()
    assert "third copy" in cli("check", tmp_path / "rest", "--repair", code=3).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing"], "neither a blockprot volume nor a repository"),
        (["start.raw", "--repair"], "neither a blockprot volume nor a repository"),
        (["vol", "--keep-changes", "--take-back"], "not both"),
        (["vol", "--keep-changes"], "no adopted image"),
        (["vol", "--repo", "x"], "with --repair"),
        (["vol/history", "--accept-loss"], "not a volume"),
    ],
)
def test_bad_arguments_are_refused(cli, tmp_path, monkeypatch, arguments, message):
    Story(tmp_path, points=0)
    monkeypatch.chdir(tmp_path)
    assert message in cli("check", *arguments, code=2).stderr


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("flag", ["--keep-changes", "--take-back", "--repair"])
def test_an_outside_change_is_kept_or_taken_back(cli, tmp_path, change, flag):
    story = Story(tmp_path, points=1, adopt=True)
    rewrite(story.image, CHANGES[change])
    changed = story.image.read_bytes()
    assert "--keep-changes" in cli("point", story.path, code=3).stderr
    assert "--take-back" in cli("check", story.path, code=3).stderr
    assert cli("check", story.path, flag).stderr == ""
    story.points |= {"--keep-changes": {2: changed}, "--repair": {2: changed, 3: story.points[1]}}.get(
        flag, {}
    )
    story.live = bytearray(story.points[max(story.points)])
    assert story.image.read_bytes() == story.live
    assert len(cli("log", story.path, "--json").json["points"]) == len(story.points)
    story.assert_whole()


def test_a_change_is_found_by_reading_where_there_is_no_change_time(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("blockprot.storage.posix.PosixFile.modified", lambda self: 0)
    story = Story(tmp_path, points=0, adopt=True)
    flip(story.image, 2 * BLOCK)
    assert cli("check", story.path, "--json", code=3).json["faults"][0]["blocks"] == [[2, 1]]
    cli("check", story.path, "--take-back")
    assert story.image.read_bytes() == story.live


@pytest.mark.parametrize("flag", ["--take-back", "--repair"])
def test_a_change_that_history_cannot_undo_is_left_alone(cli, tmp_path, flag):
    story = Story(tmp_path, points=0, adopt=True, backup=False)
    flip(story.image, 0)
    changed = story.image.read_bytes()
    assert "cannot be taken back" in cli("check", story.path, flag, code=3).stdout
    cli("check", story.path, "--keep-changes", code=3)  # Point 0 has lost a block for good.
    story.points[1] = changed
    assert story.image.read_bytes() == changed
    assert story.refused("auto") == {0: {0}}


def test_an_adopted_image_is_rebuilt_only_where_it_was(cli, tmp_path):
    story = Story(tmp_path / "disk", points=1, adopt=True)
    story.path = story.path.rename(tmp_path / "vol")
    shutil.rmtree(tmp_path / "disk")
    assert "out of reach" in cli("check", story.path, "--repair", code=3).stdout
    os.mkdir(tmp_path / "disk")
    cli("check", story.path, "--repair")
    story.assert_whole()
