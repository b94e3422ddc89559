import pytest

from blockprot import Volume
from blockprot.recovery.split import split
from tests.support.volumes import BLOCK, flip, make_volume, noise

START = noise(20 * BLOCK + 7)


@pytest.fixture
def vol(cli, tmp_path):
    """Split at point 1, and changed in three blocks since."""
    make_volume(tmp_path, START).close()
    assert cli("split", tmp_path / "vol", "--to", tmp_path / "copy", "--json").json["blocks"] == 21
    with Volume.open(tmp_path / "vol") as volume:
        volume.write(BLOCK, b"new")
        volume.zero(5 * BLOCK, 2 * BLOCK)
    return tmp_path / "vol"


def resync(cli, vol, *flags):
    result = cli("split", vol, "--to", vol.parent / "copy", "--json", *flags).json
    cli("restore", vol, "--at", result["point"], "--to", vol.parent / "expected", "--force")
    assert (vol.parent / "copy").read_bytes() == (vol.parent / "expected").read_bytes()
    return result["base"], result["blocks"]


def test_a_split_stands_alone_and_is_resynchronised_from_the_write_sets(cli, vol):
    assert (vol.parent / "copy").read_bytes() == START
    assert resync(cli, vol) == (1, 3)
    assert resync(cli, vol, "--at", 0) == (2, 3)


@pytest.mark.parametrize("size", [3 * BLOCK + 1, 40 * BLOCK])
def test_it_follows_a_resize(cli, vol, size):
    cli("resize", vol, size, "--shrink")
    assert resync(cli, vol)[0] == 1


def test_a_copy_that_was_changed_or_whose_point_was_pruned_is_compared_whole(cli, vol):
    flip(vol.parent / "copy", 10 * BLOCK)
    assert resync(cli, vol) == (None, 4)
    cli("point", vol)
    cli("prune", vol, "--keep-last", 1)
    assert resync(cli, vol) == (None, 0)


def test_an_interrupted_resynchronisation_is_finished_by_the_next(cli, vol):
    def interrupt(task, done, total):
        raise KeyboardInterrupt

    with Volume.open(vol) as volume, pytest.raises(KeyboardInterrupt):
        split(volume, volume.point(), vol.parent / "copy", progress=interrupt)
    assert resync(cli, vol, "--at", 1) == (None, 3)


def test_it_overwrites_nothing_else(cli, vol):
    assert "--force" in cli("split", vol, "--to", vol.parent / "start.raw", code=2).stderr
    assert "belongs to" in cli("split", vol, "--to", vol / "image.raw", "--force", code=2).stderr
    assert (vol.parent / "start.raw").read_bytes() == START
