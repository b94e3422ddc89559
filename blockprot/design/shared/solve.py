"""Runs a solver on a shared problem, and says how good its answer is proved to be."""

import math
import random
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from blockprot.design.plan import Plan, meets
from blockprot.design.shared import baselines, blocked, polish
from blockprot.design.shared.bound import Bounds
from blockprot.design.shared.budget import Budget, Judge, Spent
from blockprot.design.shared.describe import describe
from blockprot.design.shared.firstfit import CAUTIOUS, THRIFTY, first_fit
from blockprot.design.shared.problem import SharedProblem
from blockprot.design.shared.relaxation import MOST_OPTIONS, Form, Relaxation, count_options
from blockprot.design.shared.search import Search
from blockprot.design.shared.space import Choice, Placement, Space
from blockprot.design.shared.usage import Usage
from blockprot.errors import InfeasibleError, InputError
from blockprot.progress import Progress, silent

_PROGRAM_SHARE = 0.85
_MOST_ENUMERATED = 20_000

_SIMPLE_BOUND = "The bound only charges each application its own penalties and its share of the hardware"
_CONTENTION = (
    "The bound does not cover contention: it charges each rebuild as if it ran alone on idle hardware. "
    "Rebuilds matter in this problem, so a gap may remain even if this design is the best."
)


@dataclass
class _Run:
    judge: Judge
    bounds: Bounds
    rng: random.Random
    lower_bound: float
    notes: list[str] = field(default_factory=list)
    contention_matters: bool = False

    @property
    def ceiling(self) -> float:
        return self.judge.best.total if self.judge.best else math.inf

    @property
    def proved(self) -> bool:
        return self.judge.best is not None and meets(self.ceiling, self.lower_bound)


def solve_shared(problem: SharedProblem, solver: str, budget: Budget, progress: Progress = silent) -> Plan:
    """Raises ``InfeasibleError``, naming the limit that blocks, if there is no design."""
    if min(budget.seconds, budget.evaluations) == math.inf:
        raise InputError("A search needs a budget, in time or in evaluations.")
    space = Space(problem)
    judge = Judge(space, budget, progress)
    bounds = Bounds(space)
    run = _Run(judge, bounds, random.Random(budget.seed), bounds.total)
    if problem.pins:
        solver = "fixed"
        _cost_pinned(run)
    else:
        blocked.check_each_alone(bounds)
        with suppress(Spent):
            SOLVERS[solver](run)
    if judge.best is None:
        raise blocked.none_found(judge)
    if not run.proved and solver not in ("best", "milp"):
        run.notes.append(f"{_SIMPLE_BOUND}. The integer program proves a closer one.")
    elif not run.proved and (run.contention_matters or _rebuilds(space, judge.best.placement)):
        run.notes.append(_CONTENTION)
    return describe(space, judge.best, solver, judge.evaluations, run.lower_bound, run.notes)


def _best(run: _Run) -> None:
    _integer_program(run, _PROGRAM_SHARE)
    if run.proved:
        return
    if polish.count_designs(run.bounds, run.ceiling) <= _MOST_ENUMERATED:
        _exhaustive(run)
        return
    polish.descend(run.judge, run.bounds, run.rng)
    search = Search(run.judge, run.bounds, run.rng)
    if best := run.judge.best:
        search.refit((best.total, best.placement))
    search.run()


def _integer_program(run: _Run, share: float = 1.0) -> None:
    judge, bounds = run.judge, run.bounds
    _finish(run, judge.space.empty)
    for form, part in ((Form.NARROW, 0.2), (Form.SKETCH, 0.35), (Form.FULL, share)):
        options = count_options(bounds, form, run.ceiling)
        if options <= MOST_OPTIONS and judge.seconds_left > 0 and not run.proved:
            _relax(run, form, part)
    if run.proved or run.lower_bound > bounds.total:
        return
    if options > MOST_OPTIONS:
        run.notes.append(
            f"With {options:,} ways to place its kinds of application, this problem is too large for the "
            f"integer program, which takes {MOST_OPTIONS:,}. {_SIMPLE_BOUND}."
        )
    else:
        run.notes.append(f"The integer program proved nothing more within the budget. {_SIMPLE_BOUND}.")


def _relax(run: _Run, form: Form, share: float) -> None:
    judge = run.judge
    relaxation = Relaxation(run.bounds, form, run.ceiling)
    if form is Form.NARROW and judge.best:
        relaxation.keep_to(len(Usage(judge.space, judge.best.placement).open_sites()))
    placement, bound = relaxation.solve(replace(judge.budget, seconds=share * judge.seconds_left), judge.tick)
    if bound == math.inf and judge.best is None:
        raise blocked.proved_infeasible(judge, run.bounds)
    if placement:
        judge.consider(placement)
    # A bound above a design in hand can only be numerical trouble, and proves nothing.
    if bound < math.inf and meets(bound, run.ceiling):
        run.lower_bound = max(run.lower_bound, bound)
    if form is Form.FULL and placement and _rebuilds(judge.space, placement):
        run.contention_matters = True


def _exhaustive(run: _Run) -> None:
    for placement in polish.every_design(run.bounds, run.ceiling):
        run.judge.cost(placement)
    if run.judge.best is None:
        raise InfeasibleError(f"No design meets the limits. Most break {run.judge.commonest_breach()}.")
    if not run.proved:
        run.notes.append("Every placement that could be cheaper was costed, and none is.")


def _search(run: _Run) -> None:
    search = Search(run.judge, run.bounds, run.rng)
    try:
        search.run()
    finally:
        if run.judge.best is None:
            _finish(run, search.unfinished)
            run.notes.append("The greedy stage did not finish, so a plain first fit placed the rest.")


def _finish(run: _Run, start: Placement) -> None:
    for style in (*THRIFTY, *CAUTIOUS):
        if run.judge.best is None or (style in THRIFTY and run.judge.seconds_left > 0):
            run.judge.consider(first_fit(run.bounds, start, style))


def _cost_pinned(run: _Run) -> None:
    space = run.judge.space
    placement = []
    for application, (found, pin) in enumerate(zip(space.protections, space.problem.pins, strict=True)):
        among = [index for index, one in enumerate(found) if one.technique == pin.technique]
        # The window search starts from the settings likeliest to fit, among those that can meet the limits.
        costs = run.bounds.least_costs[application]
        lightest = min(among, key=lambda i: (costs[i] == math.inf, found[i].link, found[i].primary.rate))
        primary, mirror = pin.primary, pin.mirror
        away = space.arrays_at[mirror[0]][mirror[1]] if mirror else None
        placement.append(Choice(lightest, space.arrays_at[primary[0]][primary[1]], away))
    polish.tune_windows(run.judge, tuple(placement))
    if run.judge.best is None:
        raise InfeasibleError(f"The fixed design breaks {run.judge.commonest_breach()}.")


def _rebuilds(space: Space, placement: Placement) -> bool:
    chosen = zip(space.protections, placement, strict=True)
    return any(choice and not found[choice.protection].technique.failover for found, choice in chosen)


SOLVERS: dict[str, Callable[[_Run], None]] = {
    "best": _best,
    "milp": _integer_program,
    "search": _search,
    "human": lambda run: baselines.by_rule(run.judge, run.rng),
    "random": lambda run: baselines.by_chance(run.judge, run.rng),
    "genetic": lambda run: baselines.by_evolution(run.judge, run.rng),
}
