"""Writes a chosen design as a policy that ``serve`` can run."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

from blockprot.design.application import Application
from blockprot.design.plan import ApplicationPlan, Settings
from blockprot.models import quantities as q
from blockprot.models.policyfile import read_policy
from blockprot.models.tomlfile import parse_toml, quote
from blockprot.units import format_duration

_DURATIONS = {"s": 1, "min": 60, "h": q.HOUR, "days": q.DAY}


@dataclass(frozen=True)
class PolicyText:
    text: str
    notes: tuple[str, ...]
    """What the policy cannot express, and what its user must fill in."""


def policy_text(plan: ApplicationPlan, application: Application) -> PolicyText:
    body = "\n".join([*_protection(plan), *_judging(application)])
    notes = (*_notes(plan), *_looser_bounds(plan, body))
    comments = [f"# {line}" for note in notes for line in textwrap.wrap(note, 100)]
    return PolicyText("\n".join(["# Run: blockprot serve VOL --policy FILE", *comments, "", body]), notes)


def _time(seconds: float) -> str:
    return quote(q.exact(seconds, _DURATIONS))


def _protocol(settings: Settings) -> str | None:
    """An asynchronous mirror with a window sends each window's updates together."""
    return "batch" if settings.mirror == "async" and settings.mirror_window_s else settings.mirror


def _copy_interval(plan: ApplicationPlan) -> float | None:
    vaulted = any(outcome.source == "vault" for outcome in plan.failures.values())
    return plan.settings.vault_interval_s or (plan.settings.full_interval_s if vaulted else None)


def _protection(plan: ApplicationPlan) -> Iterator[str]:
    settings = plan.settings
    yield f"name = {quote(plan.name)}"
    if settings.layer and settings.point_interval_s:
        yield f"mode = {quote(settings.layer)}  # make the volume with: blockprot init --mode {settings.layer}"
        yield f"\n[points]\nevery = {_time(settings.point_interval_s)}"
    if settings.full_interval_s:
        yield f"\n[backups]\nevery = {_time(settings.full_interval_s)}"
        yield from [f"within = {_time(settings.full_window_s)}"] if settings.full_window_s else []
    if settings.retention_s:
        yield f"\n[keep]\nwithin = {_time(settings.retention_s)}"
    elif _protocol(settings) == "batch":
        yield "\n[keep]\nlast = 10  # each batch is a point"
    if every := _copy_interval(plan):
        yield f'\n[[copy]]\nname = "vault"\nto = "vault"  # EDIT\nevery = {_time(every)}'
    if protocol := _protocol(settings):
        yield f'\n[mirror]\nto = "standby.invalid:10810"  # EDIT\nmode = "{protocol}"'
        if protocol == "batch" and settings.mirror_window_s:
            yield f"every = {_time(settings.mirror_window_s)}"
    remote = any(outcome.source == "repository" for outcome in plan.failures.values())
    yield f'\n[repository]\nplace = "{"other" if remote else "same"} site"'


def _judging(application: Application) -> Iterator[str]:
    limits = {"recovery_time": application.rto, "data_loss": application.rpo}
    if stated := [f"{key} = {_time(limit)}" for key, limit in limits.items() if math.isfinite(limit)]:
        yield "\n".join(["\n[objectives]", *stated])
    yield "\n[penalty]"
    for key, rate in (("outage", application.rates.outage), ("loss", application.rates.loss)):
        yield f'{key} = "${rate * q.HOUR:,.2f}/h"'
    yield f"\n{application.workload.to_toml()}"


def _notes(plan: ApplicationPlan) -> Iterator[str]:
    settings = plan.settings
    if settings.mirror or _copy_interval(plan):
        yield "A design names no addresses, so fill in each line marked EDIT."
    yield "The policy leaves out the design's hardware, spares and prices, so evaluate assumes its own."
    if settings.recovery == "failover":
        yield "blockprot never fails over by itself: run 'blockprot promote' on the standby."
    if settings.incrementals:
        yield "Cumulative incrementals become points, which each hold only what changed since the last."
    if plan.technique == "tape" or _copy_interval(plan):
        yield "blockprot drives no tapes or couriers: a library becomes the repository, and a vault a copy."


def _looser_bounds(plan: ApplicationPlan, body: str) -> Iterator[str]:
    policy = read_policy(parse_toml(body, plan.name))
    bounds = [
        cadence.worst for cadence in (policy.storing, policy.standby and policy.standby.cadence) if cadence
    ]
    if (outcome := plan.failures.get("array")) and bounds and min(bounds) > outcome.data_loss_s:
        yield (
            f"An array failure loses {format_duration(outcome.data_loss_s)} in the design, but up to "
            f"{format_duration(min(bounds))} under this policy; 'within' states how long each job may take."
        )
