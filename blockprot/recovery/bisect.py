"""Finding the last state of a disk that passes a check: first among points, then among the writes between two."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from blockprot.errors import InputError
from blockprot.history.extents import distinct
from blockprot.history.manifest import Manifest
from blockprot.history.naming import When, resolve, time_of
from blockprot.history.shelf import Shelf
from blockprot.kernels import Ints
from blockprot.recovery.repository import Past


class Verdict(enum.StrEnum):
    GOOD = "good"
    BAD = "bad"
    SKIP = "skip"


@dataclass(frozen=True)
class Moment:
    """A point, or an instant after it."""

    point: int
    instant: float | None = None

    @property
    def at(self) -> str:
        """As a POINT argument."""
        return str(self.point) if self.instant is None else f"{self.instant:.6f}"

    @property
    def order(self) -> tuple[int, float]:
        return self.point, self.instant or 0.0


@dataclass(frozen=True)
class Trial:
    moment: Moment
    verdict: Verdict


@dataclass(frozen=True)
class Bisected:
    last_good: Moment | None
    first_bad: Moment | None
    undecided: int
    """How many states between those two were skipped."""
    trials: list[Trial]


def bisect(
    past: Past, check: Callable[[Moment], Verdict], *, good: When | None = None, bad: When | None = None
) -> Bisected:
    """Supposes that a disk that has gone bad stays so. ``good`` and ``bad`` are taken on trust."""
    manifests = past.source.timeline().manifests
    search = _Search(check, *(None if at is None else _moment(manifests, at) for at in (good, bad)))
    if search.good and search.bad and search.good.order >= search.bad.order:
        raise InputError(f"The good state ({good}) must be earlier than the bad one ({bad}).")
    if search.bad is None and search.is_open(newest := Moment(manifests[-1].id)):
        search.judge(newest)
    points = [Moment(m.id) for m in manifests if search.is_open(Moment(m.id))]
    search.narrow(len(points), points.__getitem__)

    if search.good:
        last = search.bad.point if search.bad else manifests[-1].id
        logged = [
            m for m in manifests if m.log and m.parent is not None and search.good.point <= m.parent <= last
        ]
        for manifest in logged:
            _search_interval(search, past.catalogue.shelf, manifests, manifest)
    undecided = sum(search.is_open(trial.moment) for trial in search.trials.values())
    return Bisected(search.good, search.bad, undecided, list(search.trials.values()))


class _Search:
    def __init__(self, check: Callable[[Moment], Verdict], good: Moment | None, bad: Moment | None) -> None:
        self._check = check
        self.good = good
        self.bad = bad
        self.trials: dict[Moment, Trial] = {}

    def is_open(self, moment: Moment) -> bool:
        after_good = self.good is None or self.good.order < moment.order
        return after_good and (self.bad is None or moment.order < self.bad.order)

    def judge(self, moment: Moment) -> Verdict:
        if moment not in self.trials:
            self.trials[moment] = Trial(moment, self._check(moment))
        verdict = self.trials[moment].verdict
        if verdict is Verdict.GOOD:
            self.good = moment
        elif verdict is Verdict.BAD:
            self.bad = moment
        return verdict

    def narrow(self, count: int, moment_at: Callable[[int], Moment]) -> None:
        """Takes moments in order, all open. Tries the middle of the longest stretch with no skip in it."""
        stretches = [range(count)]
        while longest := max(stretches, key=len):
            middle = longest[len(longest) // 2]
            verdict = self.judge(moment_at(middle))
            at = stretches.index(longest)
            earlier = [*stretches[:at], range(longest.start, middle)]
            later = [range(middle + 1, longest.stop), *stretches[at + 1 :]]
            stretches = {Verdict.GOOD: later, Verdict.BAD: earlier, Verdict.SKIP: earlier + later}[verdict]


def _moment(manifests: Sequence[Manifest], at: When) -> Moment:
    manifest, time_us = resolve(manifests, at), time_of(at)
    logged = any(m.parent == manifest.id and m.log and m.size == manifest.size for m in manifests)
    between = logged and time_us is not None and time_us > manifest.time_us
    return Moment(manifest.id, time_us / 1e6 if between and time_us else None)


def _search_interval(
    search: _Search, shelf: Shelf, manifests: Sequence[Manifest], following: Manifest
) -> None:
    assert following.parent is not None
    base = resolve(manifests, following.parent)
    if base.size != following.size:
        return
    # A time names the last point at or before it, so after a jump of the clock some writes have no name.
    before_us = min(m.time_us for m in manifests if m.id > base.id)
    times_us = _write_times(shelf, following)[:-1]  # The last write gives the following point.
    instants = times_us[(times_us > base.time_us) & (times_us < before_us)] / 1e6
    is_open = np.fromiter((search.is_open(Moment(base.id, t)) for t in instants), bool, len(instants))
    candidates = instants[is_open]
    search.narrow(len(candidates), lambda at: Moment(base.id, float(candidates[at])))


def _write_times(shelf: Shelf, manifest: Manifest) -> Ints:
    found = (shelf.index(ref).times_us for ref in manifest.log or ())
    return distinct(*(distinct(times_us) for times_us in found if times_us is not None))
