"""How good ``blockprot design``'s answers are, how soon they come, and how the paper's baselines compare.

BLOCKPROT_DESIGN_SECONDS sets the budget of each run in the comparison; the paper used 1800.
"""

import json
import os
import statistics
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from blockprot.design.application import Overrides
from blockprot.design.plan import Plan
from blockprot.design.problems import Job, attempt, example_problem
from blockprot.design.shared.budget import Budget
from blockprot.design.single.solve import penalty_map
from blockprot.parallel import parallel_map

SECONDS = float(os.environ.get("BLOCKPROT_DESIGN_SECONDS", 8))
SEEDS = range(3)
PEER_OPTIMUM = 149_259_851
PUBLISHED = {
    "peer-sites": {"human": "1.5", "random": "1.5", "genetic": "1"},
    "four-sites": {"human": "1.9 to 2.6", "random": "1.7 to 1.9", "genetic": "up to 1.2"},
}


def run(benchmark, *args, rounds=1):
    """A whole process, start-up included."""
    command = [sys.executable, "-m", "blockprot", *args, "--json"]
    done = benchmark.pedantic(
        subprocess.run, (command,), {"capture_output": True, "check": True}, rounds=rounds
    )
    return json.loads(done.stdout)


def report(benchmark, plan):
    keys = ("total", "lower_bound", "gap", "gap_above_floor", "above_floor", "evaluations")
    benchmark.extra_info.update({key: plan[key] for key in keys})
    print(benchmark.extra_info)


def test_a_map_of_500_penalty_rates(benchmark):
    rounds = iter(range(1, 100))
    outages, losses = (list(np.geomspace(10, 1e8, points) / 3600) for points in (20, 25))

    def draw():
        # A problem not seen before, so that reading it and costing its designs are timed too.
        return penalty_map(example_problem("cello", Overrides(outage_rate=next(rounds))), outages, losses)

    assert sum(map(len, benchmark.pedantic(draw, rounds=5))) == 500


def test_peer_sites_are_proved(benchmark):
    plan = run(benchmark, "design", "--example", "peer-sites", rounds=3)
    assert plan["optimal"] and round(plan["total"]) == PEER_OPTIMUM


def test_the_papers_search_alone_on_peer_sites(benchmark):
    plan = run(benchmark, "design", "--example", "peer-sites", "--solver", "search")
    report(benchmark, plan)
    assert plan["above_floor"] <= 1.01 * (PEER_OPTIMUM - plan["floor"])


def test_four_sites(benchmark):
    plan = run(benchmark, "design", "--example", "four-sites")
    report(benchmark, plan)
    assert plan["total"] <= 744.7e6 and plan["gap"] <= 0.001


def test_400_applications(benchmark):
    sweep = run(benchmark, "sweep", "--example", "four-sites", "--vary", "applications=400", "--grow")
    plan = sweep["points"][0]["plan"]
    report(benchmark, plan)
    assert len(plan["applications"]) == 400


@pytest.mark.parametrize("example", PUBLISHED)
@pytest.mark.parametrize("unprotected_days", [365, 2], ids=["year", "days"])
def test_ratios_against_the_baselines(benchmark, example, unprotected_days):
    """The paper does not say what damage loses without a backup, and the baselines' costs hang on it."""
    solvers = ["search", "best", *PUBLISHED[example]]
    problem = example_problem(example)
    problem = replace(problem, failures=replace(problem.failures, unprotected_loss=unprotected_days * 86400))
    jobs = [Job(problem, solver, Budget(SECONDS, seed=seed)) for solver in solvers for seed in SEEDS]
    results = iter(benchmark.pedantic(parallel_map, (attempt, jobs), rounds=1))
    plans = {solver: [p for _ in SEEDS if isinstance(p := next(results), Plan)] for solver in solvers}

    def mean(solver, field):
        return statistics.mean(getattr(plan, field) for plan in plans[solver])

    for solver in solvers:
        benchmark.extra_info[solver] = {"runs_with_a_design": len(plans[solver])}
        if plans[solver]:
            benchmark.extra_info[solver] |= {
                "total": round(mean(solver, "total")),
                "ratio": round(mean(solver, "total") / mean("search", "total"), 3),
                "ratio_above_floor": round(mean(solver, "above_floor") / mean("search", "above_floor"), 2),
                "published_ratio": PUBLISHED[example].get(solver),
                "evaluations": round(mean(solver, "evaluations")),
            }
        print(example, solver, benchmark.extra_info[solver])
    assert all(plan.total >= plans["best"][0].lower_bound - 1 for found in plans.values() for plan in found)
