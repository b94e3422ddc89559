"""A volume's life on the simulated disk, with a record of what had been promised at every I/O step."""

import random
import secrets
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from blockprot import Volume
from blockprot.volume.state import load_state, save_state
from tests.support.simulated_disk import SimulatedDisk
from tests.support.volumes import BLOCK, noise, prose

VOLUME = Path("/main/disks/vol")
IMAGE = Path("/spare/disk.raw")
INPUT = Path("/spare/input.raw")
RESTORED = Path("/spare/restored.raw")
START_TIME = 1_800_000_000
JOURNAL_SIZE = 32 * BLOCK
"""Far less than users may choose, so that a few writes wrap it."""

MODES = ("cup", "cow", "incremental", "none")
LAYOUTS = ("together", "apart", "adopted")
"""The repository inside the volume, or on another file system, or the image on another."""


def scenario(*modes):
    """Marks a function of a `Life` as a scenario: for these modes, or all."""

    def mark(function):
        function.modes = modes or MODES
        return function

    return mark


class Setting(NamedTuple):
    mode: str
    layout: str = "together"
    seed: int = 0

    @property
    def image(self):
        return IMAGE if self.layout == "adopted" else VOLUME / "image.raw"

    @property
    def history(self):
        return Path("/spare/history") if self.layout == "apart" else VOLUME / "history"

    def create(self, disk, content, **options):
        disk.plant(IMAGE if self.layout == "adopted" else INPUT, content)
        options |= {"adopt": IMAGE} if self.layout == "adopted" else {"source": INPUT}
        options |= {"repository": self.history} if self.layout == "apart" else {}
        return Volume.create(VOLUME, mode=self.mode, block_size=BLOCK, background=False, disk=disk, **options)


@dataclass(frozen=True)
class Promise:
    """What must be found after a crash."""

    since_flush: tuple = ()
    """Versions of the disk. After a power cut, each block is as in one of them."""
    since_answer: tuple = ()
    """The same, after a kill."""
    whole: tuple | None = None
    """A point's number and content: the disk may instead be exactly this, and then that point exists.

    The number is None for a change that seals no point.
    """
    sealed: dict = field(default_factory=dict)
    """Points that exist, and their content."""
    possible: dict = field(default_factory=dict)
    """Points that may exist, each with the contents that it may have. There are no others."""
    full: frozenset = frozenset()
    """Points that have a full backup."""
    instants: tuple = ()
    """(time, the point that follows it, content) for continuous history."""
    may_be_missing: bool = False
    """The volume is still being made."""
    first: tuple = ()
    """Functions of the disk and the setting, which check what lies outside the volume, or repair it."""
    again: Callable | None = None
    """What the next `Life` does first, to finish what was interrupted."""


class Moment(NamedTuple):
    label: str
    disk: SimulatedDisk
    promise: Promise
    time: int


@contextmanager
def seeded(seed):
    """Makes the engine's random names and salts repeat."""
    rng, real = random.Random(seed), (secrets.token_hex, secrets.randbits)
    secrets.token_hex, secrets.randbits = lambda size: rng.randbytes(size).hex(), rng.getrandbits
    try:
        yield
    finally:
        secrets.token_hex, secrets.randbits = real


class Life:
    """Each method does one thing to the volume, and keeps `promise` true before, during and after it."""

    def __init__(self, setting, label, after=None):
        self.setting, self.label = setting, label
        self.disk, self.promise, self.time = after[1:] if after else (SimulatedDisk(), Promise(), START_TIME)
        self.rng = random.Random(label)
        self.volume = None
        self.content = b""
        self.moments, self.steps = [], []
        self.sabotage = lambda number, step: None
        self._recording = False
        self._logged_from = None

    def record(self):
        """What came before only set the scene."""
        self._recording = True
        self.disk.before_step = self._before_step

    def clock(self):
        self.time += 1
        return float(self.time)

    def _before_step(self, step):
        self.steps.append(step)
        self._note(f"before step {len(self.steps) - 1}: {step.kind} {step.path}")
        self.sabotage(len(self.steps) - 1, step)

    def _note(self, what):
        if self._recording:
            self.moments.append(
                Moment(f"{self.label}, {what}", self.disk.after_kill(), self.promise, self.time)
            )

    def expect(self, **changes):
        self.promise = replace(self.promise, **changes)

    def answered(self, what, **changes):
        self.expect(**changes)
        self._note(f"after {what}, {len(self.steps)} steps in")

    def bytes(self, length):
        return self.rng.choice([noise, prose])(length, self.rng.getrandbits(32))

    def create(self, **options):
        content = self.bytes(6 * BLOCK) + bytes(3 * BLOCK) + self.bytes(2 * BLOCK + 100)
        earlier = (*self.promise.sealed.values(), *self.promise.possible.get(0, ()))
        if earlier and self.setting.layout == "adopted":
            content = earlier[0]
        self.expect(sealed={}, possible={0: (content, *earlier)}, may_be_missing=True)
        self.volume = self.setting.create(self.disk, content, clock=self.clock, **options)
        self.became(content, "create", sealed={0: content}, possible={}, may_be_missing=False)

    def start(self, points=0):
        self.create()
        self.volume.close()
        state = load_state(self.disk, VOLUME)
        save_state(self.disk, VOLUME, structs.replace(state, journal_size=JOURNAL_SIZE))
        self.open()
        for _ in range(points):
            self.write(2 * BLOCK, 2 * BLOCK)
            self.write()
            self.point()

    def carry_on(self):
        """Follows a crash: recovery, and enough after it to lean on whatever that took for granted."""
        self.record()
        if self.promise.may_be_missing:
            self.create(force=True)
            return
        if self.promise.again:
            self.promise.again(self)
        self.open()
        self.flush()
        self.write()
        self.point()
        self.close()

    def open(self):
        self.volume = Volume.open(VOLUME, background=False, disk=self.disk, clock=self.clock)
        self.take_stock()

    def take_stock(self):
        """After a crash or an error: whatever the volume shows now is what the client goes on from."""
        promise, found = self.promise, self.volume.read(0, self.volume.size)
        self.content, listed = found, {point.id for point in self.volume.points()}
        possible = {n: texts for n, texts in promise.possible.items() if n < self.volume.writer.next_point}
        sealed = promise.sealed | {n: texts[0] for n, texts in possible.items() if n in listed}
        changed = promise.whole and (promise.whole[0] in possible or promise.whole == (None, found))
        self.expect(
            since_flush=(found,) if changed else (*promise.since_flush, found),
            since_answer=(found,) if changed else (*promise.since_answer, found),
            whole=None,
            sealed=sealed,
            possible=possible,
            instants=tuple(instant for instant in promise.instants if instant[1] in possible | sealed),
        )

    def close(self):
        self.volume.close()
        self.became(self.content, "close")

    def write(self, offset=None, length=None):
        length = length or self.rng.choice([40, BLOCK, BLOCK, 3 * BLOCK])
        if offset is None:
            offset = self.rng.randrange(len(self.content) - length)
            offset -= offset % BLOCK if length >= BLOCK else 0
        data = self.bytes(length)
        self._change(offset, data, lambda: self.volume.write(offset, data))

    def zero(self, offset, length):
        self._change(offset, bytes(length), lambda: self.volume.zero(offset, length))

    def _change(self, offset, data, act):
        new, promise = self.content[:offset] + data + self.content[offset + len(data) :], self.promise
        self.expect(since_flush=(*promise.since_flush, new), since_answer=(*promise.since_answer, new))
        act()
        self.content = new
        self.answered("write", since_answer=(new,))

    def flush(self):
        self.volume.flush()
        self.became(self.content, "flush")

    def note_instant(self):
        """Continuous history holds flushed writes, whichever point comes to seal them."""
        self.flush()
        instant = self.clock(), self.volume.writer.next_point, self.content
        self.expect(instants=(*self.promise.instants, instant))

    def destage(self):
        self.volume.writer.drain()

    def merge_runs(self):
        runs = len(self.volume.ledger.state.runs)
        self.volume.writer.publishing.wait_until(lambda: len(self.volume.ledger.state.runs) < runs)

    def point(self):
        self._seal("point", self.volume.point)

    def backup(self):
        self._seal("backup", self.volume.backup)
        self.answered("backup", full=self.promise.full | {max(self.promise.sealed)})

    def keep_continuous(self, seconds):
        self._may_seal(self.volume.writer.next_point, self.content)
        self.volume.keep_continuous(seconds)

    def ingest(self):
        new = self.bytes(2 * BLOCK) + self.content[2 * BLOCK : 4 * BLOCK] + bytes(BLOCK)
        new += self.bytes(len(self.content) - len(new))
        self.disk.plant(INPUT, new)
        self._replace("ingest", new, lambda: self.volume.ingest(INPUT))

    def rollback(self, point):
        self._replace("rollback", self.promise.sealed[point], lambda: self.volume.rollback(point))

    def resize(self, size):
        self._replace("resize", self.content[:size].ljust(size, b"\0"), lambda: self.volume.resize(size))

    def _seal(self, what, act):
        number = self.volume.writer.next_point
        self._may_seal(number, self.content)
        assert act().id == number
        self.became(self.content, what, sealed=self._all_sealed(), possible={})

    def _replace(self, what, new, act):
        number = self.volume.writer.next_point
        if self.volume.writer.unsealed:
            self._may_seal(number, self.content)
            number += 1
        self._may_seal(number, new)
        self.expect(whole=(number, new))
        assert act().id == number
        self.became(new, what, sealed=self._all_sealed(), possible={})

    def _may_seal(self, number, content):
        self.expect(possible=self.promise.possible | {number: (content,)})

    def _all_sealed(self):
        listed = {point.id for point in self.volume.points()}
        return self.promise.sealed | {
            n: texts[0] for n, texts in self.promise.possible.items() if n in listed
        }

    def became(self, content, what, **changes):
        self.content = content
        self.answered(what, since_flush=(content,), since_answer=(content,), whole=None, **changes)
