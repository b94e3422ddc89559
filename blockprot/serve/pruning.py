"""``prune`` and ``pin``, on a volume whether or not it is being served, or on a repository alone."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from blockprot.history.manifest import Point
from blockprot.history.prune_plan import PrunePlan, plan_cut, plan_prune
from blockprot.history.retention import Retention
from blockprot.progress import Progress
from blockprot.recovery.prune import Pruned, Pruner
from blockprot.serve.control import operation
from blockprot.storage.posix import POSIX
from blockprot.volume.locations import repository_at, volume_at
from blockprot.volume.prune import pruner_of
from blockprot.volume.state import load_state
from blockprot.volume.volume import Volume


def plan(location: str, retention: Retention) -> PrunePlan:
    """Takes no lock, and writes nothing."""
    path = volume_at(location)
    window_s = load_state(POSIX, path).continuous_s if path else None
    catalogue = repository_at(location).catalogue
    return plan_prune(catalogue, retention, now=time.time(), window_s=window_s, live=path is not None)


def prune(location: str, retention: Retention, progress: Progress) -> Pruned:
    if path := volume_at(location):
        return prune_volume(path, retention, progress)
    with _locked(location) as pruner:
        return pruner.prune(retention, progress)


def plan_before(location: str, at: str) -> PrunePlan:
    return plan_cut(repository_at(location).catalogue, at)


def cut_before(location: str, at: str, progress: Progress) -> Pruned:
    if path := volume_at(location):
        return cut_in_volume(path, at, progress)
    with _locked(location) as pruner:
        return pruner.cut_before(at, progress)


def pin(location: str, at: str, pinned: bool) -> Point:
    if path := volume_at(location):
        return pin_in_volume(path, at, pinned)
    with _locked(location) as pruner:
        return pruner.pin(at, pinned=pinned)


@operation(writes=True)
def prune_volume(volume: Volume, retention: Retention, progress: Progress) -> Pruned:
    return volume.prune(retention, progress=progress)


@operation(writes=True)
def cut_in_volume(volume: Volume, at: str, progress: Progress) -> Pruned:
    return pruner_of(volume).cut_before(at, progress)


@operation(writes=True)
def pin_in_volume(volume: Volume, at: str, pinned: bool) -> Point:
    return volume.pin(at, pinned=pinned)


@contextmanager
def _locked(location: str) -> Iterator[Pruner]:
    repository = repository_at(location)
    with ExitStack() as stack:
        if not repository.catalogue.store.remote:  # whose lock the catalogue takes by itself
            stack.callback(repository.catalogue.store.lock())
        yield Pruner(repository.source)
