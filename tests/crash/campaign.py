"""Running a scenario once, and cutting the power at each of its steps."""

import errno
import os
import random
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import replace

from blockprot import BlockprotError, StoppedError
from tests.crash.inspection import inspect, judge
from tests.crash.life import LAYOUTS, VOLUME, Life, Setting, seeded
from tests.crash.scenarios import SCENARIOS
from tests.support.simulated_disk import KEEP, LOSE, ONLY_LAST, ONLY_REMOVALS, TEAR


class BrokenPromiseError(AssertionError):
    pass


@contextmanager
def blaming(label):
    try:
        yield
    except BrokenPromiseError:
        raise
    except Exception as error:
        raise BrokenPromiseError(f"{label}: {error!r}") from error


def live(name, setting, sabotage=None):
    life = Life(setting, f"{name} {setting.mode} {setting.layout} {setting.seed}")
    life.sabotage = sabotage or life.sabotage
    with seeded(life.label), blaming(life.label), suppress(*(OSError, BlockprotError) if sabotage else ()):
        SCENARIOS[name](life)
    return life


def live_again(setting, moment):
    """The next process, on the disk as the moment has it."""
    life = Life(setting, f"{moment.label}, then recovery", moment._replace(disk=moment.disk.after_kill()))
    with seeded(life.label), blaming(life.label):
        life.carry_on()
    return life


def power_cuts(moment):
    """The disks that a cut could leave. The first has lost all that was unsynced."""
    dirty, rng = moment.disk.dirty_nodes(), random.Random(moment.label)
    fates = {"losing everything": lambda node: LOSE}
    if len(dirty) > 1:
        for lost, path in dirty.items():
            fates[f"losing {path} ({lost})"] = lambda node, lost=lost: LOSE if node == lost else KEEP
    if dirty:
        fates["losing all but removals"] = lambda node: ONLY_REMOVALS
        fates["losing all but the last changes"] = lambda node: ONLY_LAST
        fates["tearing everything"] = lambda node: TEAR
        fates["by chance"] = lambda node: rng.choice([LOSE, KEEP, TEAR, TEAR])
    # Whoever comes after the cut, and is then killed, owes only what was flushed.
    moment = moment._replace(promise=replace(moment.promise, since_answer=moment.promise.since_flush))
    return [
        moment._replace(label=f"{moment.label}, cut {how}", disk=moment.disk.after_power_cut(fate, rng))
        for how, fate in fates.items()
    ]


def worst_kills(life):
    """The moments just before a sync, when the next process sees most that is not durable."""
    return [
        m for m in life.moments if ": sync" in m.label[len(life.label) :] and not m.label.endswith(".tmp")
    ]


class Judge:
    """Crashes that leave the same files are recovered once, and each is held to its own promise."""

    def __init__(self, setting):
        self.setting = setting
        self.counts = Counter()
        self._findings = {}

    def cut(self, moment):
        self._examine(moment, "power cuts")

    def kill(self, moment):
        self._examine(moment._replace(label=f"{moment.label}, killed"), "kills")

    def every_crash(self, moments):
        for moment in moments:
            self.kill(moment)
            for cut in power_cuts(moment):
                self.cut(cut)

    def some_cuts(self, moments, count, rng):
        """The last moment with everything unsynced lost, and others at random."""
        self.cut(power_cuts(moments[-1])[0])
        for moment in rng.choices(moments, k=count - 1):
            self.cut(rng.choice(power_cuts(moment)))

    def _examine(self, moment, kind):
        promise = moment.promise
        key = moment.disk.fingerprint(), promise.first, promise.instants, promise.may_be_missing
        self.counts[kind] += 1
        with blaming(moment.label):
            if key not in self._findings:
                self.counts["distinct disks"] += 1
                self._findings[key] = inspect(moment.disk.after_kill(), self.setting, promise)
            judge(self._findings[key], promise, killed=kind == "kills")


def fail_step(name, setting, number, code):
    """Runs a scenario with one step failing, and goes on as a client would. Returns the lives that followed."""

    def sabotage(at, step):
        if at == number:
            raise OSError(code, os.strerror(code), step.path)

    life = live(name, setting, sabotage)
    step, volume = life.steps[number], life.volume
    life.label += f", {errno.errorcode[code]} at step {number}: {step.kind} {step.path}"
    life.moments = []
    with seeded(life.label), blaming(life.label):
        if volume and not life.promise.may_be_missing and volume._writer:
            _go_on(life, step, code)
        life.answered("the failure")
    return life, live_again(setting, life.moments[-1])


def _go_on(life, step, code):
    volume, doubtful = life.volume, code == errno.EIO or step.kind.startswith("sync")
    ours = step.path.startswith((str(VOLUME), str(life.setting.history), str(life.setting.image)))
    exempt = not ours or step.path.endswith("journal.synced")  # Nothing relies on that being written.
    if volume.ledger.health.failure or (doubtful and not exempt):
        steps = len(life.steps)
        for attempt in (
            lambda: volume.write(0, b"x"),
            volume.flush,
            volume.point,
            volume.backup,
            volume.close,
        ):
            with suppress(StoppedError):
                attempt()
                assert attempt == volume.close, "the volume carried on after a failure of doubtful outcome"
        assert life.steps[steps:] == [], "the volume wrote after a failure of doubtful outcome"
    else:
        life.take_stock()
        life.destage()
        life.write()
        life.flush()
        life.point()
        life.close()


def settings(seed):
    """Every scenario in each of its modes. Three seeds in a row give each of those every layout."""
    pairs = [(name, mode) for name, function in SCENARIOS.items() for mode in function.modes]
    return [
        (name, Setting(mode, LAYOUTS[(n + seed) % len(LAYOUTS)], seed))
        for n, (name, mode) in enumerate(pairs)
    ]


def thoroughly(name, setting):
    """Every step of a scenario, every step of two recoveries, and samples of other recoveries and of errors."""
    life, judge = live(name, setting), Judge(setting)
    rng = random.Random(life.label)
    judge.every_crash(life.moments)
    for crash in (rng.choice(life.moments), rng.choice(power_cuts(rng.choice(life.moments)))):
        judge.every_crash(recovery_of(live_again(setting, crash)))
    for kill in worst_kills(life):
        judge.some_cuts(live_again(setting, kill).moments, 4, rng)
    for code in (errno.EIO, errno.ENOSPC) * 2:
        judge.counts["failed steps"] += 1
        for after in fail_step(name, setting, rng.randrange(len(life.steps)), code):
            judge.some_cuts(after.moments, 2, rng)
    return judge.counts


def recovery_of(life):
    """The moments of a second life until its first flush has returned."""
    flushed = (
        n for n, moment in enumerate(life.moments, 1) if "after flush" in moment.label[len(life.label) :]
    )
    return life.moments[: next(flushed, None)]
