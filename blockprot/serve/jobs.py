"""The periodic jobs that a server's settings call for."""

import time
from collections.abc import Iterator
from functools import partial

from blockprot.history.retention import Retention
from blockprot.progress import Progress
from blockprot.serve.complaints import log
from blockprot.serve.hooks import seal_between_hooks
from blockprot.serve.schedule import Job
from blockprot.serve.settings import Settings
from blockprot.serve.watch import Watch
from blockprot.units import format_count, format_size
from blockprot.volume.filling import fill_image
from blockprot.volume.prune import pruner_of
from blockprot.volume.volume import Volume

_SETTLE_SECONDS = 60.0
_WATCH_SECONDS = 2.0
_PRUNE_SECONDS = 600.0
_LONGEST_LOGGED_INTERVAL_SECONDS = 3600.0


def jobs_of(volume: Volume, settings: Settings, progress: Progress) -> Iterator[Job]:
    yield Job("health check", _WATCH_SECONDS, Watch(volume).look, first_s=0)
    if volume.ledger.state.filling:  # It is tried again until it succeeds, and after that does nothing.
        yield Job("filling", _SETTLE_SECONDS, partial(fill_image, volume, progress), first_s=0)
    # A policy promises a worst case, so nothing of it is put off but hooks, whose file system may not be up yet.
    settle_s = 0.0 if settings.policy else _SETTLE_SECONDS
    if every_s := settings.every_s:
        hooked = settings.before or settings.after
        age_s = volume.status().latest_point_age_s
        first_s = _first_wait(every_s, age_s, _SETTLE_SECONDS if hooked else settle_s)
        yield Job("point", every_s, partial(seal_between_hooks, volume, settings), first_s)
    if every_s := settings.backup_every_s:
        last = max((point.time for point in volume.points() if point.full), default=0.0)
        first_s = _first_wait(every_s, time.time() - last, settle_s)
        yield Job("backup", every_s, partial(_back_up, volume, progress), first_s)
    if settings.retention:
        yield prune_job(volume, settings.retention, settings.every_s, progress)
    if window_s := settings.continuous_s:
        yield Job(
            "thinning", min(window_s, _SETTLE_SECONDS), partial(_thin, volume, window_s, settings.every_s)
        )
    if delay_s := settings.flush_delay_s:
        # Twice as often leaves time for the sync itself. With nothing to flush it does no I/O.
        yield Job("flush", delay_s / 2, volume.flush)


def prune_job(volume: Volume, retention: Retention, point_every_s: float | None, progress: Progress) -> Job:
    every_s = min(point_every_s or _SETTLE_SECONDS, _PRUNE_SECONDS)
    return Job("prune", every_s, partial(_prune, volume, retention, progress), every_s / 2)


def _first_wait(every_s: float, since_last_s: float, settle_s: float) -> float:
    """A period runs from the last time, so that a server that is often restarted still does the job."""
    return min(every_s, max(every_s - since_last_s, settle_s))


def _back_up(volume: Volume, progress: Progress) -> None:
    log.info("Stored point %d in full.", volume.backup(progress=progress).id)


def _prune(volume: Volume, retention: Retention, progress: Progress) -> None:
    pruned = volume.prune(retention, progress=progress)
    if count := len(pruned.plan.drop) - len(pruned.no_room):
        log.info("Pruned %s, which freed %s.", format_count(count, "point"), format_size(pruned.freed_bytes))
    if pruned.no_room:
        log.warning("There was no room to prune %s.", format_count(len(pruned.no_room), "point"))


def _thin(volume: Volume, window_s: float, every_s: float | None) -> None:
    """Writes leave the window an interval at a time, so with no schedule of points this seals its own."""
    status = volume.status()
    overdue = status.latest_point_age_s > min(window_s, _LONGEST_LOGGED_INTERVAL_SECONDS)
    if not every_s and overdue and status.unsealed and not status.waiting_points:
        volume.point()
    pruner_of(volume).expire_logs()
