"""Whatever is damaged, a reader gets the right bytes or a clear error."""

import os
import random
import tracemalloc

import pytest

from blockprot import DamageError, UnrecoverableError
from tests.support.damage import HARMS, Story, spoil
from tests.support.volumes import BLOCK, MODES, flip, restored

EVERY_BYTE = bool(os.environ.get("BLOCKPROT_EVERY_BYTE"))
SHARDS = 32 if EVERY_BYTE else 1


def used_block(story, first=0):
    """One that holds random bytes, and that nothing has written since the full backup."""
    spans = (slice(n * BLOCK, (n + 1) * BLOCK) for n in range(first, 12))
    return next(span for span in spans if all(p[span] == story.live[span] for p in story.points.values()))


@pytest.mark.parametrize("mode", MODES)
def test_a_read_heals_a_bad_block(tmp_path, mode):
    story = Story(tmp_path, mode=mode, points=1)
    flip(story.image, used_block(story).start)
    with story.open() as volume:
        assert bytes(volume.read(0, volume.size)) == story.live
        assert volume.status().healed_blocks == 1
    assert story.check().sound


@pytest.mark.parametrize("mode", MODES)
def test_a_block_beyond_healing_fails_alone_until_it_is_overwritten(tmp_path, mode):
    story = Story(tmp_path, mode=mode, points=1, backup=False)
    span = used_block(story)
    flip(story.image, span.start)
    with story.open() as volume:
        for attempt in (lambda: volume.read(span.start, 1), lambda: volume.write(span.start + 1, b"part")):
            with pytest.raises(DamageError):
                attempt()
        assert bytes(volume.read(span.stop, BLOCK)) == story.live[span.stop : span.stop + BLOCK]
        story.write(volume, span.start, b"x" * BLOCK)
        story.seal(volume)
    refused = story.refused("auto")
    assert refused[1] == {span.start // BLOCK} and 2 not in refused


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("name", "harm"), [("image.raw", "garbled"), ("checksums", "garbled"), ("checksums", "zeroed")]
)
def test_a_destage_never_couples_bad_bytes(tmp_path, mode, name, harm):
    story = Story(tmp_path, mode=mode, points=0)
    HARMS[harm](story.path / name)
    with story.open() as volume:
        story.write(volume, 0, story.rng.randbytes(len(story.live)))
        story.seal(volume)
    routes = {"cup": ["undo", "redo"], "cow": ["undo"], "incremental": ["redo"]}[mode]
    assert [story.refused(via) for via in routes] == [{}] * len(routes)


@pytest.mark.parametrize("harm", ["garbled", "zeroed", "emptied"])
def test_reads_are_right_with_a_ruined_table(tmp_path, harm):
    story = Story(tmp_path, points=1)
    HARMS[harm](story.path / "checksums")
    with story.open() as volume:
        assert bytes(volume.read(0, volume.size)) == story.live


def test_auto_routes_around_what_stops_both_undo_and_redo_and_salvage_lists_the_rest(cli, tmp_path):
    story = Story(tmp_path, points=1)
    one = used_block(story)
    other = used_block(story, one.stop // BLOCK)
    flip(story.image, one.start)
    spoil(story.packs(0, "full")[0], story.live[other])
    assert (story.refused("undo")[1], story.refused("redo")[1]) == (
        {one.start // BLOCK},
        {other.start // BLOCK},
    )
    assert story.refused("auto") == {}

    flip(story.image, other.start)
    command = ("restore", story.path, "--at", 1, "--to", tmp_path / "out", "--json")
    cli(*command, code=3)
    assert not (tmp_path / "out").exists()
    assert cli(*command, "--salvage", code=3).json["unrecoverable"] == [[other.start // BLOCK, 1]]
    story.live[other] = bytes(BLOCK)
    assert (tmp_path / "out").read_bytes() == story.live


def places(story):
    """Every byte of every file. Of the zeros that pad the journal and the table, only the first few."""
    for file in story.files():
        content = file.read_bytes()
        if file.name in ("journal", "checksums"):
            content = content[: len(content.rstrip(b"\0")) + 32]
        yield from ((file, at) for at in range(len(content)))


def assert_right_or_refused(story):
    sound = story.check().sound
    with story.open(read_only=True) as volume:
        try:
            assert bytes(volume.read(0, volume.size)) == story.live
        except DamageError:
            assert not sound
        for point, via in ((0, "undo"), (max(story.points), "redo")):
            try:
                assert restored(volume, point, story.folder, via=via) == story.points[point]
            except UnrecoverableError:
                assert not sound
    return sound


@pytest.mark.parametrize("shard", range(SHARDS))
@pytest.mark.parametrize("crashed", [False, True])
def test_no_changed_byte_gives_other_data(tmp_path, crashed, shard):
    """Set BLOCKPROT_EVERY_BYTE to try them all, rather than a sample from each file."""
    story = Story(tmp_path, blocks=2, points=1)
    if crashed:
        story.crash()
    by_file = {}
    for file, at in places(story):
        by_file.setdefault(file, []).append(at)
    rng = random.Random(0)
    print(f"{sum(map(len, by_file.values())):,} bytes in {len(by_file)} files")
    for file, offsets in by_file.items():
        for at in offsets[shard::SHARDS] if EVERY_BYTE else rng.sample(offsets, 3):
            flip(file, at)
            sound = assert_right_or_refused(story)
            assert not sound or file.name.startswith("journal"), (file, at)
            flip(file, at)


def test_lengths_that_are_garbage_allocate_nothing_huge(tmp_path):
    story = Story(tmp_path, blocks=4, points=1).crash()
    tracemalloc.start()
    try:
        for file in story.files():
            content = file.read_bytes()
            file.write_bytes(content[:8] + b"\x7f" * (len(content) - 8))
            assert_right_or_refused(story)
            file.write_bytes(content)
        assert tracemalloc.get_traced_memory()[1] < 32 << 20
    finally:
        tracemalloc.stop()
