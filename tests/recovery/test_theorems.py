"""Xiao and Yang's lemmas and theorems, on the real engine against plain lists of blocks."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blockprot import InputError, Repository, UnrecoverableError, Volume
from tests.support import addition
from tests.support.volumes import BLOCK, make_volume, noise, pack_files, prose, refused_blocks

BLOCKS = 6

# An interval is a list of writes. Each is a block, whether its content changes, and whether a destage follows.
intervals = st.lists(st.tuples(st.integers(0, BLOCKS - 1), st.booleans(), st.booleans()), max_size=6)
two_intervals = st.tuples(intervals, intervals)
quick = settings(max_examples=30)


@pytest.fixture(scope="module", autouse=True)
def addition_layer(tmp_path_factory):
    with pytest.MonkeyPatch.context() as monkeypatch:
        addition.install(tmp_path_factory.mktemp("plugin"), monkeypatch)
        yield


class History:
    """F[i] is the disk at point i, A[i] the write set before it, and changed[i] the substantial write set."""

    def __init__(self, folder, mode, writes, backup=True):
        self.folder = folder
        disk = [noise(BLOCK, block) for block in range(BLOCKS)]
        self.F, self.A, self.changed = [list(disk)], [set()], [set()]
        with make_volume(folder, b"".join(disk), mode=mode, backup=backup) as volume:
            for i, interval in enumerate(writes, start=1):
                for n, (block, changes, destage) in enumerate(interval):
                    if changes:
                        disk[block] = (noise, prose)[n % 2](BLOCK, 100 * i + n)
                    volume.write(block * BLOCK, disk[block])
                    if destage:
                        volume.writer.drain()
                self.A.append({block for block, _, _ in interval})
                self.changed.append({b for b in range(BLOCKS) if disk[b] != self.F[-1][b]})
                self.F.append(list(disk))
                assert volume.point().blocks == len(self.A[i])

    def lacks_without_live(self, point):
        (self.folder / "vol/image.raw").unlink(missing_ok=True)
        return self._lacks(Repository.open(self.folder / "vol/history"), point)

    def lacks_without_backup(self, point):
        for file in pack_files(self.folder / "vol", 0, "full"):
            file.unlink(missing_ok=True)
        with Volume.open(self.folder / "vol", read_only=True) as volume:
            return self._lacks(volume, point)

    def _lacks(self, past, point):
        return refused_blocks(past, point, b"".join(self.F[point]), self.folder)


@quick
@given(two_intervals)
def test_lemma_1_snapshots_always_undo(tmp_path_factory, writes):
    history = History(tmp_path_factory.mktemp("t"), "cow", writes)
    assert [history.lacks_without_backup(point) for point in range(3)] == [set()] * 3


@quick
@given(two_intervals)
def test_lemma_2_incrementals_always_redo(tmp_path_factory, writes):
    history = History(tmp_path_factory.mktemp("t"), "incremental", writes)
    assert [history.lacks_without_live(point) for point in range(3)] == [set()] * 3


@quick
@given(two_intervals)
def test_theorem_1_snapshots_redo_all_but_what_the_next_interval_left_alone(tmp_path_factory, writes):
    history = History(tmp_path_factory.mktemp("t"), "cow", writes)
    assert history.lacks_without_live(1) == history.changed[1] - history.A[2]


@quick
@given(two_intervals)
def test_theorem_2_incrementals_undo_all_but_what_the_interval_before_left_alone(tmp_path_factory, writes):
    history = History(tmp_path_factory.mktemp("t"), "incremental", writes)
    assert history.lacks_without_backup(1) == history.changed[2] - history.A[1]


@quick
@given(two_intervals)
@pytest.mark.parametrize("mode", ["cup", "addition"])
@pytest.mark.parametrize("lacks", [History.lacks_without_live, History.lacks_without_backup])
def test_theorem_3_an_invertible_coupling_recovers_from_either_end(tmp_path_factory, mode, lacks, writes):
    history = History(tmp_path_factory.mktemp("t"), mode, writes)
    assert [lacks(history, point) for point in range(3)] == [set()] * 3


def test_theorem_3_takes_the_space_of_either_of_the_others(tmp_path):
    stored = {}
    for mode in ("cow", "incremental", "cup", "addition"):
        with make_volume(tmp_path / mode, noise(1 << 20), mode=mode, block_size=4096) as volume:
            volume.write(0, noise(1 << 20, 1))
            stored[mode] = volume.point().stored_bytes
    assert max(stored.values()) < 1.001 * min(stored.values())
    assert 1 << 20 < stored["cup"] < 1.01 * (1 << 20)


def test_theorem_3_needs_one_end(tmp_path):
    history = History(tmp_path, "cup", [[(0, True, False)], [(0, True, False)]])
    history.lacks_without_backup(1)
    assert history.lacks_without_live(1) == set(range(BLOCKS))


@quick
@given(st.lists(intervals, min_size=3, max_size=5))
@pytest.mark.parametrize("mode", ["cow", "incremental"])
def test_over_many_points_a_version_is_recoverable_just_when_something_holds_it(
    tmp_path_factory, mode, writes
):
    h = History(tmp_path_factory.mktemp("t"), mode, writes)
    cow = mode == "cow"
    held = set(h.F[0 if cow else -1]) | {h.F[i - cow][b] for i in range(1, len(h.F)) for b in h.A[i]}
    for point, disk in enumerate(h.F):
        lacks = h.lacks_without_live(point) if cow else h.lacks_without_backup(point)
        assert lacks == {block for block in range(BLOCKS) if disk[block] not in held}


@pytest.mark.parametrize(
    ("mode", "without_live", "without_backup"),
    [("cow", {0, 1}, set()), ("incremental", set(), {4}), ("cup", set(), set()), ("none", {0, 1, 3}, {3, 4})],
)
def test_the_worked_example(tmp_path, mode, without_live, without_backup):
    writes = [[(block, True, False) for block in blocks] for blocks in ((0, 1, 3), (3, 4))]
    assert History(tmp_path / "a", mode, writes).lacks_without_live(1) == without_live
    assert History(tmp_path / "b", mode, writes).lacks_without_backup(1) == without_backup


def test_a_block_known_to_have_been_zeros_needs_no_record(tmp_path):
    with make_volume(tmp_path, noise(BLOCK) + bytes(BLOCK), mode="incremental", backup=False) as volume:
        volume.write(BLOCK, noise(BLOCK, 1))
        volume.point()
        assert refused_blocks(volume, 0, noise(BLOCK) + bytes(BLOCK), tmp_path, via="undo") == set()


def test_a_refusal_names_the_blocks_and_leaves_no_file(tmp_path):
    History(tmp_path, "cow", [[(0, True, False), (1, True, False)]])
    with pytest.raises(UnrecoverableError, match=r"Point 1 cannot be redone: 2 blocks \(0-1\)"):
        Repository.open(tmp_path / "vol/history").restore(1, tmp_path / "out", via="redo")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["start.raw", "vol"]


@pytest.mark.parametrize(("mode", "message"), [("unfinished", "protocol"), ("xor", "addition, cow, cup")])
def test_an_unusable_mode_is_refused(tmp_path, mode, message):
    with pytest.raises(InputError, match=message):
        Volume.create(tmp_path / "vol", 4096, mode=mode)
