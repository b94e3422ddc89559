"""Solves one problem again and again while one of its inputs changes."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from blockprot.design.application import Application
from blockprot.design.catalogue import positive_count, window, yearly
from blockprot.design.plan import Plan
from blockprot.design.problems import Job, Problem, attempt
from blockprot.design.shared.budget import Budget
from blockprot.design.shared.problem import Model, SharedProblem
from blockprot.design.shared.read import MOST_APPLICATIONS
from blockprot.design.single.problem import SingleProblem
from blockprot.errors import InfeasibleError, InputError
from blockprot.models import quantities as q
from blockprot.parallel import parallel_map
from blockprot.progress import Progress, silent


@dataclass(frozen=True)
class Point:
    """One solver at one value. ``plan`` is None, and ``blocked`` says why, when it found no design."""

    value: float
    solver: str
    plan: Plan | None
    blocked: str | None = None

    @property
    def techniques(self) -> Counter[str]:
        return Counter(one.technique for one in self.plan.applications) if self.plan else Counter()


@dataclass(frozen=True)
class Sweep:
    parameter: str
    points: Sequence[Point]


def _per_year(value: object) -> float:
    return yearly(value) if isinstance(value, str) and any(map(str.isalpha, value)) else q.number(value)


READERS: Mapping[str, q.Reader[float]] = {
    "object-rate": _per_year,
    "array-rate": _per_year,
    "site-rate": _per_year,
    "bandwidth": q.positive(q.number),
    "capacity": q.positive(q.number),
    "applications": positive_count,
    "time": window,
    "evaluations": positive_count,
}
"""What can be varied, and how its values are written."""


def run_sweep(
    problem: Problem,
    parameter: str,
    values: Sequence[float],
    solvers: Sequence[str],
    budget: Budget,
    grow: bool = False,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Sweep:
    """With ``grow``, the limits of the hardware rise in step with the load."""
    if grow and (
        isinstance(problem, SingleProblem) or parameter not in ("bandwidth", "capacity", "applications")
    ):
        raise InputError(
            "The catalogue can grow only with bandwidth, capacity or applications on shared sites."
        )
    jobs = []
    for value in values:
        changed, allowed = problem, budget
        if parameter == "time":
            allowed = Budget(seconds=value, seed=budget.seed)
        elif parameter == "evaluations":
            allowed = Budget(evaluations=value, seed=budget.seed)
        else:
            changed = vary(problem, parameter, value, grow)
        jobs += [Job(changed, solver, allowed) for solver in solvers]
    results = iter(parallel_map(attempt, jobs, scheduler, progress, f"Varying {parameter}"))
    return Sweep(parameter, [_point(value, solver, next(results)) for value in values for solver in solvers])


def vary(problem: Problem, parameter: str, value: float, grow: bool = False) -> Problem:
    if parameter.endswith("-rate"):
        return _with_failure_rate(problem, parameter.removesuffix("-rate"), value)
    if isinstance(problem, SingleProblem):
        if parameter == "applications":
            raise InputError("Only a file with [[application]] tables can vary their number.")
        return replace(problem, application=_SCALERS[parameter](problem.application, value))
    if parameter == "applications":
        factor, changed = value / len(problem.applications), _with_count(problem, int(value))
    else:
        scaled = tuple(_SCALERS[parameter](application, value) for application in problem.applications)
        factor, changed = value, replace(problem, applications=scaled)
    return _grown(changed, math.ceil(factor)) if grow else changed


def _point(value: float, solver: str, result: Plan | InfeasibleError) -> Point:
    return (
        Point(value, solver, result) if isinstance(result, Plan) else Point(value, solver, None, str(result))
    )


def _with_failure_rate(problem: Problem, scope: str, rate: float) -> Problem:
    change: dict[str, Any] = {f"{scope}_rate": rate}
    if isinstance(problem, SharedProblem):
        return replace(problem, failures=replace(problem.failures, **change))
    if scope == "object":
        raise InputError("Only a file with [[application]] tables has object failures.")
    return replace(problem, **change)


def _busier(application: Application, factor: float) -> Application:
    old = application.workload
    new = replace(
        old,
        access_rate=old.access_rate * factor,
        update_rate=old.update_rate * factor,
        unique_update_rates=tuple((length, rate * factor) for length, rate in old.unique_update_rates),
    )
    return replace(application, workload=new)


def _larger(application: Application, factor: float) -> Application:
    return replace(
        application, workload=replace(application.workload, size=application.workload.size * factor)
    )


_SCALERS: Mapping[str, Callable[[Application, float], Application]] = {
    "bandwidth": _busier,
    "capacity": _larger,
}


def _with_count(problem: SharedProblem, count: int) -> SharedProblem:
    """The same mix of applications, in another number."""
    if count > MOST_APPLICATIONS:
        raise InputError(f"There can be at most {MOST_APPLICATIONS:,} applications.")
    picks = [index * len(problem.applications) // count for index in range(count)]
    seen: Counter[int] = Counter()
    applications = []
    for pick in picks:
        seen[pick] += 1
        original = problem.applications[pick]
        applications.append(
            replace(original, name=original.name + (f".{seen[pick]}" if seen[pick] > 1 else ""))
        )
    pins = tuple(problem.pins[pick] for pick in picks) if problem.pins else ()
    return replace(problem, applications=tuple(applications), pins=pins)


def _grown(problem: SharedProblem, factor: int) -> SharedProblem:
    """Each device becomes ``factor`` of them side by side. Disks, drives and links keep their price."""

    def grow(models: tuple[Model, ...]) -> tuple[Model, ...]:
        return tuple(
            replace(
                model,
                price=model.price * factor,
                max_rate=model.max_rate * factor,
                max_units=model.max_units * factor,
                base_capacity=model.base_capacity * factor,
            )
            for model in models
        )

    sites = tuple(
        replace(
            site,
            arrays=grow(site.arrays),
            libraries=grow(site.libraries),
            max_servers=site.max_servers and site.max_servers * factor,
        )
        for site in problem.sites
    )
    routes = tuple(replace(route, networks=grow(route.networks)) for route in problem.routes)
    return replace(problem, sites=sites, routes=routes)
