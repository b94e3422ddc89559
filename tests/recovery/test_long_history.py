import pytest

from blockprot import Volume
from tests.support import addition
from tests.support.volumes import BLOCK, flip, make_volume, noise, pack_files

POINTS = 40


def version(point):
    return noise(BLOCK, min(point, 7) if point < 9 else point)  # Point 8 rewrites the same bytes.


@pytest.fixture(params=["cup", "addition"])
def path(request, tmp_path, monkeypatch):
    """Block 1 is written in every point."""
    addition.install(tmp_path, monkeypatch)
    with make_volume(tmp_path, noise(BLOCK, 99) + version(0), mode=request.param) as volume:
        for point in range(1, POINTS + 1):
            volume.write_many([(0, bytes([point])), (BLOCK, version(point))])
            volume.point()
    return volume.path


def test_a_block_that_changed_in_every_point_is_read_from_either_end(path):
    with Volume.open(path, read_only=True) as volume:
        for via in ("undo", "redo"):
            for point in (0, 3, 20, 37, POINTS):
                assert volume.view(point, via=via).read(BLOCK, BLOCK) == version(point)


def test_a_long_route_that_meets_damage_gives_way_to_the_other(path):
    for point, missing in ((5, False), (6, True)):
        (pack,) = pack_files(path, point)
        pack.unlink() if missing else flip(pack, 100)
        with Volume.open(path, read_only=True) as volume:
            assert volume.view(19).read(BLOCK, BLOCK) == version(19)


def test_a_recent_point_opens_only_the_packs_after_it(path, monkeypatch):
    with Volume.open(path, read_only=True) as volume:
        store, opened = volume.catalogue.store, set()
        read = store.read
        monkeypatch.setattr(store, "read", lambda name, *span: opened.add(name) or read(name, *span))
        assert volume.view(POINTS - 2).read(BLOCK, BLOCK) == version(POINTS - 2)
        assert len(opened) == 2
