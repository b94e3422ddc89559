"""Random lives of a volume, against a plain byte array."""

import itertools
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from blockprot import Repository, Volume
from blockprot.history.retention import Retention
from blockprot.recovery.copy import copy
from blockprot.volume.clone import clone
from blockprot.volume.filling import fill_image
from blockprot.volume.prune import pruner_of
from tests.support.volumes import BLOCK, MODES, make_volume, noise, prose, restored

LARGEST = 24 * BLOCK
offsets = st.one_of(st.integers(0, LARGEST), st.integers(0, 24).map(lambda block: block * BLOCK))
lengths = st.one_of(st.integers(0, 3 * BLOCK), st.integers(1, 8).map(lambda blocks: blocks * BLOCK))
fillers = st.sampled_from([noise, prose, lambda size, seed: bytes(size), lambda size, seed: b"x" * size])
seeds = st.integers(0, 3)
picks = st.integers(0, 1000)


class VolumeModel(RuleBasedStateMachine):
    """`disk` is what the volume should hold, and `points` and `instants` what its past should."""

    mode = "cup"

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.ticks = itertools.count(1_800_000_000)
        self.disk = bytearray(noise(8 * BLOCK) + bytes(4 * BLOCK) + prose(4 * BLOCK + 100))
        self.volume = make_volume(self.folder, self.disk, mode=self.mode, clock=self.clock)
        self.points = {0: bytes(self.disk)}
        self.instants = {}
        self.copied = {}

    def clock(self):
        return float(next(self.ticks))

    def teardown(self):
        try:
            fill_image(self.volume)
            self.volume.close()
            assert (self.volume.path / "image.raw").read_bytes() == self.disk
            assert not list((self.volume.path / "history").glob("unfinished"))
            with Volume.open(self.volume.path, read_only=True) as volume:
                for point in self.points:
                    self.assert_restores(volume, point)
        finally:
            shutil.rmtree(self.folder)

    def assert_restores(self, volume, point):
        if self.mode != "incremental" and not volume.ledger.state.filling:
            assert restored(volume, point, self.folder, via="undo") == self.points[point]
        if self.mode != "cow":
            assert (
                restored(Repository.open(volume.path / "history"), point, self.folder) == self.points[point]
            )

    def pick(self, choices, number):
        return sorted(choices)[number % len(choices)]

    def span(self, offset, length):
        offset = min(offset, len(self.disk))
        return offset, min(length, len(self.disk) - offset)

    def sealed(self, point, before=None):
        """Notes a new point, and the one that was sealed on the way to it, if any."""
        if before is not None and point.id - 1 > max(self.points):
            self.points[point.id - 1] = before
        self.points[point.id] = bytes(self.disk)

    def written(self):
        if self.volume.ledger.state.continuous_s:
            self.instants[self.clock()] = bytes(self.disk)

    @rule(writes=st.lists(st.tuples(offsets, lengths, fillers, seeds), min_size=1, max_size=3))
    def write(self, writes):
        batch = []
        for offset, length, filler, seed in writes:
            offset, length = self.span(offset, length)
            batch.append((offset, filler(length, seed)))
            self.disk[offset : offset + length] = batch[-1][1]
        self.volume.write_many(batch)
        self.written()

    @rule(offset=offsets, length=st.one_of(lengths, st.just(LARGEST)))
    def zero(self, offset, length):
        offset, length = self.span(offset, length)
        self.volume.zero(offset, length)
        self.disk[offset : offset + length] = bytes(length)
        self.written()

    @rule()
    def destage(self):
        self.volume.writer.drain()

    @rule(full=st.sampled_from([False, False, True]))
    def seal(self, full):
        self.sealed(self.volume.backup() if full else self.volume.point())

    @rule(clean=st.booleans())
    def reopen(self, clean):
        self.volume.close(drain=clean)
        with Volume.open(self.volume.path, read_only=True) as reader:
            assert reader.read(0, reader.size) == self.disk
        self.volume = Volume.open(self.volume.path, background=False, clock=self.clock)

    @rule(number=picks)
    def roll_back(self, number):
        point, before = self.pick(self.points, number), bytes(self.disk)
        self.disk = bytearray(self.points[point])
        self.sealed(self.volume.rollback(point), before)

    @rule(offset=offsets, length=lengths, filler=fillers)
    def ingest(self, offset, length, filler):
        (offset, length), before = self.span(offset, length), bytes(self.disk)
        self.disk[offset : offset + length] = filler(length, 7)
        (self.folder / "next.raw").write_bytes(self.disk)
        point = self.volume.ingest(self.folder / "next.raw")
        self.sealed(point, before)
        assert point.blocks == len(differing(before, self.disk))

    @rule(size=st.integers(1, LARGEST))
    def resize(self, size):
        before, self.disk = bytes(self.disk), self.disk[:size].ljust(size, b"\0")
        self.sealed(self.volume.resize(size), before)

    @rule(on=st.sampled_from([True, True, False]))
    def keep_continuous(self, on):
        expected = self.volume.writer.next_point
        self.volume.keep_continuous(1e6 if on else None)
        if self.volume.writer.next_point > expected:
            self.sealed(self.volume.wait_for(expected))

    @precondition(lambda self: self.instants)
    @rule(number=picks, roll_back=st.booleans())
    def go_to_an_instant(self, number, roll_back):
        when = self.pick(self.instants, number)
        assert restored(self.volume, when, self.folder) == self.instants[when]
        if (latest := self.volume.find("latest")).id > max(self.points):
            self.sealed(latest)
        if roll_back:
            before, self.disk = bytes(self.disk), bytearray(self.instants[when])
            self.sealed(self.volume.rollback(when), before)

    @rule(number=picks, offset=offsets, length=lengths)
    def view(self, number, offset, length):
        point = self.pick(self.points, number)
        expected = self.points[point][offset : offset + length]
        assert self.volume.view(point).read(min(offset, len(self.points[point])), len(expected)) == expected
        self.assert_restores(self.volume, point)

    @rule(last=st.integers(1, 3), pin=st.none() | picks)
    def prune(self, last, pin):
        pruner, points = pruner_of(self.volume, self.clock), self.volume.points()
        wanted = {point.id for point in points[-last:]} | {point.id for point in points if point.pinned}
        wanted |= {p.id for pair in itertools.pairwise(points) if pair[1].continuous for p in pair}
        if pin is not None:
            wanted.add(pruner.pin(self.pick(self.points, pin)).id)
        pruner.prune(Retention(last=last))
        assert {point.id for point in self.volume.points()} == wanted
        self.points = {point: self.points[point] for point in wanted}
        # A time that fell after the last logged write names a point, which may be gone.
        for when in list(self.instants):
            if not next((point.continuous for point in points if point.time > when), True):
                del self.instants[when]

    @precondition(lambda self: len(self.points) > 2)
    @rule(number=picks)
    def move_to_a_clone(self, number):
        point, old = self.pick(self.points, number), self.volume
        path = self.folder / f"clone-{self.clock()}"
        clone(old, point, path)
        old.close(drain=False)
        shutil.rmtree(old.path)
        self.volume = Volume.open(path, background=False, clock=self.clock)
        self.disk, self.instants, self.copied = bytearray(self.points[point]), {}, {}
        self.points = {kept.id: self.points[kept.id] for kept in self.volume.points()}

    @precondition(lambda self: len(self.points) > 1)
    @rule(last=st.sampled_from([None, 2]))
    def copy(self, last):
        vault = self.volume.path.with_name(f"{self.volume.path.name}-vault")
        assert not copy(self.volume, vault, retention=last and Retention(last=last), clock=self.clock).damage
        self.copied |= self.points
        past = Repository.open(vault)
        assert past.find("latest").id == max(self.points)
        for point in past.points():
            if self.mode != "cow" or point.full:
                assert past.view(point).read(0, point.size) == self.copied[point.id]

    @rule(a=picks, b=picks)
    def diff(self, a, b):
        a, b = self.pick(self.points, a), self.pick(self.points, b)
        assert blocks_of(self.volume.diff(a, b)) == differing(self.points[a], self.points[b])
        assert blocks_of(self.volume.written_since(a)) >= differing(self.points[a], self.disk)

    @invariant()
    def holds_what_was_written(self):
        assert self.volume.read(0, self.volume.size) == self.disk
        assert blocks_of(self.volume.occupied(0, LARGEST)) >= differing(self.disk, b"")


def blocks_of(extents):
    return {first + n for first, count in extents for n in range(count)}


def differing(a, b):
    a, b = (bytes(disk).ljust(LARGEST, b"\0") for disk in (a, b))
    return {at // BLOCK for at in range(0, LARGEST, BLOCK) if a[at : at + BLOCK] != b[at : at + BLOCK]}


@pytest.mark.parametrize("mode", MODES)
def test_a_volume_behaves_as_a_byte_array_with_a_past(mode, monkeypatch):
    monkeypatch.setattr("blockprot.volume.clone.FILLED_AT_ONCE_BYTES", 0)
    machine = type("Machine", (VolumeModel,), {"mode": mode})
    run_state_machine_as_test(machine, settings=settings(max_examples=20, stateful_step_count=25))
