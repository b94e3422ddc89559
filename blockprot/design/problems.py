"""Reads and solves a design problem of either kind."""

from dataclasses import replace
from typing import NamedTuple

from blockprot.design.application import Overrides, WorkloadLoader
from blockprot.design.plan import Plan
from blockprot.design.shared.budget import Budget
from blockprot.design.shared.problem import SharedProblem
from blockprot.design.shared.read import shared_from
from blockprot.design.shared.solve import solve_shared
from blockprot.design.single.problem import SingleProblem
from blockprot.design.single.read import single_from
from blockprot.design.single.solve import solve_single
from blockprot.errors import InfeasibleError, InputError
from blockprot.models.examples import find_example
from blockprot.models.tomlfile import Table
from blockprot.models.workload import Workload
from blockprot.parallel import parallel_map
from blockprot.progress import Progress, silent

Problem = SingleProblem | SharedProblem

DEFAULT_BUDGET = Budget(seconds=40.0)
_AS_WRITTEN = Overrides()


class Job(NamedTuple):
    problem: Problem
    solver: str
    budget: Budget


def _no_loader(name: str, volume: str | None) -> Workload:
    raise InputError(f"{name!r} cannot be measured here; give the workload's figures instead.")


def problem_from(
    top: Table, load: WorkloadLoader = _no_loader, overrides: Overrides = _AS_WRITTEN
) -> Problem:
    """A file with applications, sites or techniques in lists is a shared problem."""
    is_shared = any(key in top for key in ("application", "site", "technique"))
    return (shared_from if is_shared else single_from)(top, load, overrides)


def example_problem(name: str, overrides: Overrides = _AS_WRITTEN) -> Problem:
    return problem_from(find_example(name, "design").table(), overrides=overrides)


def solve(
    problem: Problem, solver: str = "best", budget: Budget = DEFAULT_BUDGET, progress: Progress = silent
) -> Plan:
    if isinstance(problem, SharedProblem):
        return solve_shared(problem, solver, budget, progress)
    if solver != "best":
        raise InputError(
            f"The {solver} solver is for shared sites; one application is always solved exactly."
        )
    return solve_single(problem)


def attempt(job: Job) -> Plan | InfeasibleError:
    """Returns the error rather than raising it, since it is one result among many."""
    try:
        return solve(*job)
    except InfeasibleError as error:
        return error


def best_of(
    problem: Problem,
    solver: str,
    budget: Budget,
    runs: int,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Plan:
    """Independent searches from consecutive seeds, each with the whole budget."""
    if runs == 1 and scheduler is None:
        return solve(problem, solver, budget, progress)
    jobs = [Job(problem, solver, replace(budget, seed=budget.seed + run)) for run in range(runs)]
    results = parallel_map(attempt, jobs, scheduler, progress, "Searching")
    plans = [result for result in results if isinstance(result, Plan)]
    if not plans:
        raise next(result for result in results if isinstance(result, InfeasibleError))
    return replace(
        min(plans, key=lambda plan: plan.total), evaluations=sum(plan.evaluations for plan in plans)
    )
