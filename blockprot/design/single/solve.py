"""Finds the cheapest design for one application. There are a few thousand, so every one is costed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from blockprot.design.plan import ApplicationPlan, Plan, RunnerUp, Settings, make_plan
from blockprot.design.single.candidates import Candidates, Family
from blockprot.design.single.problem import Fixed, SingleProblem
from blockprot.design.single.techniques import reload_limit
from blockprot.errors import InfeasibleError, InputError
from blockprot.models.formulas import PenaltyRates
from blockprot.units import format_count, format_duration, format_size


@dataclass(frozen=True)
class Curve:
    """The cost of one family against its number of links or drives."""

    hardware: str
    unit: str
    counts: Sequence[int]
    outlay: Sequence[float]
    total: Sequence[float]


@dataclass(frozen=True)
class Cell:
    """The best design at one pair of penalty rates, which are in dollars a second."""

    outage_rate: float
    loss_rate: float
    technique: str
    settings: Settings
    hardware: str
    total: float


def solve_single(problem: SingleProblem) -> Plan:
    """Raises ``InfeasibleError``, naming the limit that blocks, if there is no design."""
    candidates, application = _feasible(problem), problem.application
    family, member = candidates.cheapest(application.rates)
    is_fixed = problem.fixed != Fixed()
    free = _candidates(replace(problem, fixed=Fixed()))
    rival, rival_member = (free or candidates).cheapest(application.rates)
    least = min(family.totals(application.rates)[member], rival.totals(application.rates)[rival_member])
    note = application.workload.extrapolation_note(*family.scheme.windows)
    return make_plan(
        solver="fixed" if is_fixed else "exact",
        evaluations=candidates.count,
        applications=[
            ApplicationPlan(
                application.name, family.scheme.technique, family.settings, family.outcomes(member)
            )
        ],
        purchases=list(family.purchases(member)),
        lower_bound=float(least),
        runners_up=_runners_up(free, family, member),
        notes=[note] if note else [],
    )


def cost_curve(problem: SingleProblem) -> Curve:
    """For the chosen design, at every count that carries its load."""
    rates = problem.application.rates
    family, _ = _feasible(problem).cheapest(rates)
    family = replace(family, problem=replace(problem, fixed=replace(problem.fixed, units=None)))
    units = family.scheme.units
    return Curve(
        units.name,
        units.unit,
        list(family.count_range),
        family.outlay.tolist(),
        family.totals(rates).tolist(),
    )


def penalty_map(
    problem: SingleProblem, outage_rates: Sequence[float], loss_rates: Sequence[float]
) -> list[list[Cell]]:
    """A row for each outage rate, and in it the best design at each loss rate."""
    candidates = _feasible(problem)

    def cell(rates: PenaltyRates) -> Cell:
        family, member = candidates.cheapest(rates)
        total, hardware = float(family.totals(rates)[member]), _hardware(family, member)
        return Cell(rates.outage, rates.loss, family.scheme.technique, family.settings, hardware, total)

    return [[cell(PenaltyRates(outage, loss)) for loss in loss_rates] for outage in outage_rates]


@lru_cache(maxsize=2)
def _candidates(problem: SingleProblem) -> Candidates:
    """One report asks for the same problem several times, with and without its fixed choices."""
    return Candidates(problem)


def _feasible(problem: SingleProblem) -> Candidates:
    candidates = _candidates(problem)
    if not candidates.offered:
        raise InputError("The fixed choices do not go together: no technique in the catalogue has them all.")
    if not candidates:
        reason = (
            _missed_objective(candidates.families) if candidates.families else _too_slow(candidates.offered)
        )
        raise InfeasibleError(f"No design meets the limits: {reason}.")
    return candidates


def _too_slow(offered: Sequence[Family]) -> str:
    family = min(offered, key=lambda one: one.fewest / max(one.scheme.units.most, 0.5))
    units, problem = family.scheme.units, family.problem
    needs = (
        f"{family.scheme.technique} needs {format_size(family.scheme.demand)}/s, "
        f"or {format_count(family.fewest, f'{units.name} {units.unit}')}"
    )
    if family.fewest > (problem.fixed.units or math.inf):
        return f"{needs}, but units is fixed at {problem.fixed.units}"
    if (problem.fixed.units or 0) > max(units.most, family.fewest):
        needs = f"units is fixed at {problem.fixed.units}"
    by_reload = (units.most + 1) * units.rate > reload_limit(problem)
    limit = "the reload_bandwidth of the array" if by_reload else "max_links"
    return f"{needs}, but {limit} allows {units.most}"


def _missed_objective(families: Sequence[Family]) -> str:
    application = families[0].problem.application
    rto, rpo = (format_duration(min(limit, 1e18)) for limit in (application.rto, application.rpo))
    fresh = [family for family in families if family.worst_loss <= application.rpo]
    if not fresh:
        least = min(family.worst_loss for family in families)
        return f"the rpo is {rpo}, and the least that any design loses is {format_duration(least)}"
    fastest = format_duration(min(family.worst_time.min() for family in fresh))
    within = f" within the rpo of {rpo}" if len(fresh) < len(families) else ""
    return f"the rto is {rto}, and the fastest recovery{within} takes {fastest}"


def _hardware(family: Family, member: int) -> str:
    return format_count(int(family.counts[member]), f"{family.scheme.units.name} {family.scheme.units.unit}")


def _runners_up(candidates: Candidates, winner: Family, winning_member: int) -> list[RunnerUp]:
    """For each technique and recovery option, the best design that is allowed, or else the best."""
    best: dict[tuple[str, str], tuple[tuple[bool, float], Family, int]] = {}
    for rank, family, member in _family_bests(candidates):
        key = family.scheme.technique, family.recovery
        if key not in best or rank < best[key][0]:
            best[key] = rank, family, member
    found = [_runner_up(family, member) for _, family, member in sorted(best.values(), key=lambda b: b[0][1])]
    chosen = _runner_up(winner, winning_member)
    return [one for one in found if one != chosen]


def _family_bests(candidates: Candidates) -> Iterator[tuple[tuple[bool, float], Family, int]]:
    for family in candidates.families:
        totals, allowed = family.totals(family.problem.application.rates), family.allowed
        member = int(np.argmin(np.where(allowed, totals, np.inf) if allowed.any() else totals))
        yield (not allowed[member], float(totals[member])), family, member


def _runner_up(family: Family, member: int) -> RunnerUp:
    application = family.problem.application
    breach = None
    if family.worst_loss > application.rpo:
        breach = f"loses {format_duration(family.worst_loss)}, past the RPO"
    elif family.worst_time[member] > application.rto:
        breach = f"takes {format_duration(family.worst_time[member])}, past the RTO"
    return RunnerUp(
        technique=family.scheme.technique,
        settings=family.settings,
        hardware=_hardware(family, member),
        total=float(family.totals(application.rates)[member]),
        outlay=float(family.outlay[member]),
        outage_penalty=float(application.rates.outage * family.outage[member]),
        loss_penalty=application.rates.loss * family.loss,
        breach=breach,
    )
