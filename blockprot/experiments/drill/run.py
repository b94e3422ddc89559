"""Running a drill, and judging it by the objectives."""

import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from blockprot.errors import DamageError, InputError, UnreachableError
from blockprot.experiments.drill.results import Drill, Recovery, Verdict
from blockprot.experiments.drill.sources import THIS_STANDBY, Offer, Source, Sources
from blockprot.experiments.drill.windows import stretched
from blockprot.models.equipment import Scope
from blockprot.models.policy import SCOPES, Objective, Policy
from blockprot.models.policyfile import read_policy
from blockprot.models.tomlfile import parse_toml
from blockprot.progress import Progress, silent
from blockprot.serve.policy_record import load_record
from blockprot.serve.rehearsal import Rehearsal
from blockprot.storage.disk import is_disk_full
from blockprot.storage.locate import is_url
from blockprot.storage.posix import POSIX
from blockprot.units import format_duration
from blockprot.volume.state import State, load_state

_ATTEMPTS = 3
_LEAST_SAMPLED_BYTES = 64 << 20
"""Below this a probe measures latency, and says little about a rate."""
_FAILURES = (DamageError, InputError, UnreachableError, OSError)


def drill(
    path: Path, policy: Policy | None = None, scratch: Path | None = None, progress: Progress = silent
) -> Drill:
    """Without a policy it takes the one that the volume last ran, if any. Nothing but scratch is written."""
    state = load_state(POSIX, path)
    stated = policy or _remembered(path, state)
    policy = (stated or Policy()).on_volume(state.config.mode, remote=is_url(state.repository))
    sources = Sources(path, policy)
    places = _local_places(path, state, policy)
    notes = (
        [] if stated else ["There is no policy, so this drills the volume's own history, with no objectives."]
    )
    parent = _scratch_parent(scratch, [path, *places.values()])
    with tempfile.TemporaryDirectory(prefix="blockprot-drill-", dir=parent) as folder:
        if os.geteuid() == 0:
            with suppress(OSError):
                os.chown(folder, path.stat().st_uid, -1)  # The volume's server writes here too.
        tried = [_recover(source, Path(folder), progress) for source in sources]
    recoveries = list(_with_bounds(tried, sources, policy))
    notes += [offer.note for _, offer in tried if offer and offer.note]
    notes += filter(None, (_shared_disk(r, places.get(r.source), path / state.image) for r in recoveries))
    failures = {s.value: _judge(s, policy.objectives.get(s, Objective()), recoveries) for s in SCOPES}
    notes += _cautions(recoveries, failures)
    found = Drill(str(path), stated.source if stated else None, True, failures, recoveries, notes)
    return replace(found, passed=not found.problems)


def _remembered(path: Path, state: State) -> Policy | None:
    record = load_record(path, state.config.id)
    return read_policy(parse_toml(record.text, record.source)) if record else None


def _local_places(path: Path, state: State, policy: Policy) -> dict[str, Path]:
    places = {"repository": state.repository_of(path)} | {copy.name: copy.to for copy in policy.copies}
    places |= {"split mirror": str(policy.splits.files[0])} if policy.splits else {}
    return {name: Path(place) for name, place in places.items() if not is_url(place)}


def _scratch_parent(scratch: Path | None, taken: Sequence[Path]) -> Path:
    parent = (scratch or Path(tempfile.gettempdir())).resolve()
    if not parent.is_dir():
        raise InputError(f"{scratch} is not a directory; --scratch needs one that exists.")
    if any(parent.is_relative_to(place.resolve()) for place in taken):
        raise InputError(f"{parent} belongs to the volume or its history; name another place with --scratch.")
    return parent


def _recover(source: Source, scratch: Path, progress: Progress) -> tuple[Recovery, Offer | None]:
    try:
        offer, done = _rehearse(source, scratch, progress)
    except _FAILURES as error:
        if is_disk_full(error):
            raise
        return Recovery(source.scope.value, source.name, error=" ".join(str(error).splitlines())), None
    recovery = Recovery(source.scope.value, source.name, offer.point, data_loss_s=offer.loss_s)
    if done:
        recovery = replace(
            recovery,
            via=done.via,
            verified=True,
            recovery_time_s=done.seconds,
            predicted_recovery_time_s=done.rates.recovery_time_s,
            rates=done.rates,
        )
    return recovery, offer


def _with_bounds(
    tried: Sequence[tuple[Recovery, Offer | None]], sources: Sources, policy: Policy
) -> Iterator[Recovery]:
    """Every job shares the host, so each bound allows for the slowest that any probe saw."""
    readings = [policy]
    if probed := [r.rates for r, _ in tried if r.rates and r.rates.bytes >= _LEAST_SAMPLED_BYTES]:
        history = sources.history()
        readings += [stretched(policy, history.points(), history.block_size, rates) for rates in probed]
    for recovery, offer in tried:
        # A standby's own history follows the primary's link, and not the policy's schedule.
        bounded = not sources.role.standby or recovery.source == THIS_STANDBY
        bounds = list(map(offer.worst_case, readings)) if offer and bounded else [None]
        worst = None if None in bounds else max(bound or 0.0 for bound in bounds)
        yield replace(recovery, worst_case_loss_s=worst)


def _rehearse(source: Source, scratch: Path, progress: Progress) -> tuple[Offer, Rehearsal | None]:
    """The server goes on pruning and resynchronising, so a source that has moved on is tried again."""
    offer, attempt = source.offer(), 1
    while True:
        try:
            return offer, offer.rehearse(scratch, progress) if offer.rehearse else None
        except _FAILURES:
            tried, offer, attempt = offer, source.offer(), attempt + 1
            if offer.point == tried.point or attempt > _ATTEMPTS:
                raise


def _shared_disk(recovery: Recovery, place: Path | None, image: Path) -> str | None:
    with suppress(OSError):
        if place and recovery.scope != Scope.OBJECT.value and place.stat().st_dev == image.stat().st_dev:
            return f"{place} is on the image's file system, so a real {recovery.scope} failure would take it too."
    return None


def _judge(scope: Scope, objective: Objective, recoveries: Sequence[Recovery]) -> Verdict:
    # Only the volume is asked for the past. Whatever survives a site also survives an array.
    wider = [each.value for each in SCOPES[SCOPES.index(scope) :]]
    fit = [r for r in recoveries if (r.source == "volume" if scope is Scope.OBJECT else r.scope in wider)]
    verdicts = [Verdict(r, objective, list(_misses(scope, objective, r))) for r in fit if not r.error]
    if not verdicts:
        uncovered = [f"Nothing gives the disk back after {scope.value} failure."] * objective.required
        return Verdict(None, objective, uncovered)

    def rank(verdict: Verdict) -> tuple[int, bool, float]:
        assert verdict.recovery
        loss = verdict.recovery.data_loss_s
        return len(verdict.misses), not verdict.recovery.verified, math.inf if loss is None else loss

    return min(verdicts, key=rank)


def _misses(scope: Scope, objective: Objective, recovery: Recovery) -> Iterator[str]:
    if objective.data_loss_s is not None and recovery.data_loss_s is None:
        yield f"After {scope.value} failure the data loss is unknown, so its objective is not shown to be met."
    for what, measured, limit in (
        ("recovery time", recovery.recovery_time_s, objective.recovery_time_s),
        ("data loss", recovery.data_loss_s, objective.data_loss_s),
    ):
        if measured is not None and limit is not None and measured > limit:
            yield (
                f"After {scope.value} failure the {what} is {format_duration(measured)}, and the objective "
                f"is {format_duration(limit)}."
            )


def _cautions(recoveries: Sequence[Recovery], failures: dict[str, Verdict]) -> Iterator[str]:
    for each in recoveries:
        if each.worst_case_loss_s is not None and (each.data_loss_s or 0) > each.worst_case_loss_s:
            yield f"Recovery from {each.source} loses more than the policy allows: it is not being run, or lags."
    for scope, verdict in failures.items():
        worst, limit = verdict.recovery and verdict.recovery.worst_case_loss_s, verdict.objective.data_loss_s
        if worst and limit is not None and worst > limit and not verdict.misses:
            yield f"The loss objective for {scope} failure was met this time, but the worst case would miss it."
