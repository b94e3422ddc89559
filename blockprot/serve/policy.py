"""Running a policy: the settings that it stands for, and the jobs that only a policy can ask for."""

import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from blockprot.errors import DamageError, InputError
from blockprot.history.retention import Retention
from blockprot.models.policy import Cadence, Copy, Keep, Policy, Splits, Standby
from blockprot.models.policyfile import read_policy
from blockprot.models.tomlfile import read_toml
from blockprot.progress import Progress
from blockprot.recovery.copy import copy
from blockprot.recovery.split import split
from blockprot.serve.addresses import Address
from blockprot.serve.complaints import log
from blockprot.serve.mirror.settings import MirrorSettings
from blockprot.serve.policy_record import Recorder, Turn, sound_record
from blockprot.serve.schedule import Job
from blockprot.serve.settings import Settings
from blockprot.storage.locate import is_url, open_store
from blockprot.units import format_count, format_duration
from blockprot.volume.volume import Volume

if TYPE_CHECKING:
    from blockprot.serve.server import Server

_FLAGS = {
    "every_s": "--every",
    "before": "--before",
    "after": "--after",
    "hook_timeout_s": "--hook-timeout",
    "backup_every_s": "--backup-every",
    "retention": "a --keep rule",
    "continuous_s": "--continuous",
    "flush_delay_s": "--flush-delay",
    "mirror": "--mirror",
}


def with_policy(settings: Settings, path: Path) -> Settings:
    """The file is the whole policy, since it is what the models and the drill judge. No flag may add to it."""
    for name, flag in _FLAGS.items():
        if getattr(settings, name) != getattr(Settings(), name):
            raise InputError(f"--policy cannot be combined with {flag}; put that in {path}.")
    policy = read_policy(read_toml(path))
    if points := policy.points:
        settings = replace(
            settings,
            every_s=points.cadence.every,
            before=points.before,
            after=points.after,
            hook_timeout_s=points.hook_timeout,
            continuous_s=points.continuous,
        )
    return replace(
        settings,
        policy=policy,
        backup_every_s=policy.backups.every if policy.backups else None,
        retention=_retention(policy.keep),
        flush_delay_s=policy.flush_delay,
        mirror=_mirror(policy.standby) if policy.standby else None,
    )


def start_policy(server: "Server") -> None:
    volume, policy, progress = server.volume, server.settings.policy, server.schedule.progress
    if not policy:
        if record := sound_record(volume.path, volume.catalogue.config.id):
            log.warning("The policy %s is not being run; --policy runs it.", record.source)
        return
    _check(volume, policy)
    recorder = Recorder(volume, policy)
    for each in policy.copies:
        run = partial(_copy, volume, each, recorder, progress)
        server.jobs.append(_job(f"copy to {each.to}", each.cadence, run, recorder.time_of(each.to)))
    if splits := policy.splits:
        last = max(recorder.time_of(str(file)) for file in splits.files)
        server.jobs.append(
            _job("split", splits.cadence, partial(_split, volume, splits, recorder, progress), last)
        )


def _retention(keep: Keep | None) -> Retention | None:
    return Retention(**keep.counts, within_s=keep.within, time_zone=keep.time_zone) if keep else None


def _mirror(standby: Standby) -> MirrorSettings:
    return MirrorSettings(
        Address.parse(standby.to),
        standby.protocol,
        interval_s=standby.cadence.every or MirrorSettings.interval_s,
        lag_bytes=standby.lag_bytes,
        bytes_per_second=standby.bytes_per_second,
        degrade=standby.degrade,
        timeout_s=standby.timeout,
    )


def _check(volume: Volume, policy: Policy) -> None:
    """Refuses at the start what would otherwise fail on every turn."""
    policy.on_volume(volume.mode, remote=volume.catalogue.store.remote)
    for each in policy.copies:
        open_store(each.to, volume.disk)
        if not is_url(each.to):
            volume.check_target(Path(each.to))
    for file in policy.splits.files if policy.splits else ():
        volume.check_target(file)
        if not file.parent.is_dir():
            raise InputError(f"{file} cannot be written: there is no directory {file.parent}.")
        if os.path.lexists(file) and not os.path.lexists(f"{file}.split"):
            raise InputError(f"{file} exists, and is not a split mirror; move it, or name another file.")


def _job(name: str, cadence: Cadence, run: partial[None], last: float) -> Job:
    def watched() -> None:
        began = time.monotonic()
        run()
        if (took := time.monotonic() - began) > cadence.within:
            allowed = format_duration(cadence.within)
            log.warning("The %s took %s, and the policy allows %s.", name, format_duration(took), allowed)

    return Job(name, cadence.every, watched, min(max(last + cadence.every - time.time(), 0), cadence.every))


def _copy(volume: Volume, wanted: Copy, recorder: Recorder, progress: Progress) -> None:
    began = time.time()
    done = copy(
        volume, wanted.to, encrypt=wanted.encrypt, retention=_retention(wanted.keep), progress=progress
    )
    for warning in done.warnings:
        log.warning("%s", warning)
    if done.damage:
        raise DamageError(" ".join(done.damage))
    recorder.note(wanted.to, Turn(began))
    log.info("Copied %s to %s.", format_count(len(done.copied), "point"), wanted.to)


def _split(volume: Volume, splits: Splits, recorder: Recorder, progress: Progress) -> None:
    """Takes the stalest file, which after a failure is the same one again, so the others stay whole."""
    file = min(splits.files, key=lambda each: recorder.point_of(str(each)))
    point = volume.point()
    recorder.note(str(file), None)
    split(volume, point, file, progress=progress)
    recorder.note(str(file), Turn(point.time, point))
    log.info("Split off point %d as %s.", point.id, file)
