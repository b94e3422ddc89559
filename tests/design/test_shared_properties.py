"""Small random problems, against exhaustive search and against a second costing written from the model."""

import itertools
import math
import random
from collections import Counter

import pytest

from blockprot.design.application import Application
from blockprot.design.problems import Job, attempt
from blockprot.design.shared.budget import Budget
from blockprot.design.shared.configure import Design, configure
from blockprot.design.shared.problem import (
    Backup,
    Failures,
    Mirror,
    Model,
    Route,
    SharedProblem,
    Site,
    Technique,
)
from blockprot.design.shared.space import Space
from blockprot.errors import InfeasibleError
from blockprot.models.formulas import PenaltyRates
from blockprot.models.workload import Workload

HOUR, DAY, GB, MB = 3600, 86400, 1e9, 1e6
SEEDS = range(16)


def random_problem(seed):
    rng = random.Random(seed)

    def spread(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    def model(name, rate, **capacity):
        units = rng.randint(2, 8)
        return Model(
            name, spread(1e3, 1e5), spread(1e3, 5e4), rate, rate * rng.uniform(1.5, units), units, **capacity
        )

    def application(name):
        update = spread(0.5, 8) * MB
        workload = Workload(spread(200, 2000) * GB, update * spread(1, 4), update, spread(1, 5))
        rates = PenaltyRates(spread(10, 1e6) / HOUR, spread(10, 1e6) / HOUR)
        rto, rpo = (
            rng.choice([math.inf] * 4 + [spread(*span)]) for span in ((8 * HOUR, 3 * DAY), (60, 60 * DAY))
        )
        return Application(name, workload, rates, rto, rpo)

    arrays = [model(name, 40 * MB, unit_capacity=spread(400, 1500) * GB) for name in "ab"]
    libraries = tuple(model(name, 30 * MB, base_capacity=spread(2e3, 1e4) * GB) for name in "lm")
    networks = tuple(model(name, spread(4, 20) * MB) for name in "no")[: rng.randint(1, 2)]
    shapes = rng.choice([(1, 1), (1, 1), (2, 1), (1, 1, 1)])
    price, servers = spread(1e3, 3e5), rng.choice([None, 2, 3])
    sites = tuple(Site(f"s{i}", price, tuple(arrays[:n]), libraries, servers) for i, n in enumerate(shapes))
    mirrors = [Mirror("sync", (30.0,)), Mirror("async", (rng.choice([600.0, 13.0 * HOUR]),))]
    backups = [
        Backup(layer, (12.0 * HOUR,), DAY, (7.0 * DAY,), (28.0 * DAY,), DAY, 50.0) for layer in ("cow", "cup")
    ]
    every = [
        (m, f, b)
        for m in [*mirrors, None]
        for f in (False, True)
        for b in [*backups, None]
        if m or (b and not f)
    ]
    techniques = tuple(Technique(f"t{i}", *parts) for i, parts in enumerate(rng.sample(every, 3)))
    applications = [application(name) for name in "xy"]
    if shapes == (1, 1):
        twin = applications[0]
        applications.append(
            rng.choice([application("z"), Application("z", twin.workload, twin.rates, twin.rto, twin.rpo)])
        )
    rates = [rng.choice([0.0, *[spread(0.01, 1)] * 5]) for _ in range(3)]
    return SharedProblem(
        tuple(applications),
        techniques,
        sites,
        tuple(Route(ends, networks) for ends in itertools.combinations(range(len(sites)), 2)),
        spread(1e3, 1e5),
        Failures(*rates, 10 * HOUR, spread(2, 365) * DAY, spread(1, 34) * HOUR, 30.0),
        (1e6 / HOUR, 1e4 / HOUR),
    )


def exhaustive_optimum(problem):
    space = Space(problem)
    choices = [
        [choice for protection in range(len(found)) for choice in space.choices(index, protection)]
        for index, found in enumerate(space.protections)
    ]
    designs = (configure(space, placement) for placement in itertools.product(*choices))
    return min((design.total for design in designs if isinstance(design, Design)), default=None)


def demands(application, chosen):
    """Device to (bytes, bytes a second), with the names of the devices."""
    w, s = application.workload, chosen.settings
    home = chosen.primary_array.partition("/")[0]
    found = {chosen.primary_array: (w.size, w.access_rate)}
    if s.layer:
        tape, kept = w.size / s.full_interval_s, s.retention_s / s.point_interval_s * delta(w, s)
        cup = s.layer == "cup"
        found[chosen.primary_array] = (w.size + kept * (not cup), w.access_rate + 2 * w.update_rate + tape)
        found[home] = (w.size + kept * cup, tape + cup * delta(w, s) / s.point_interval_s)
    if s.mirror:
        sent = w.peak_update_rate if s.mirror == "sync" else w.unique_update_rate(s.mirror_window_s)
        found[chosen.mirror_array] = (w.size, max(sent, w.access_rate) if s.recovery == "failover" else sent)
        found[route(chosen)] = (0, sent)
    return found


def delta(workload, settings):
    return workload.unique_bytes(settings.point_interval_s)


def route(chosen):
    return " to ".join(
        sorted(array.partition("/")[0] for array in (chosen.primary_array, chosen.mirror_array))
    )


def copies(application, chosen, scope, supply):
    """The loss, the path back, the bytes to move and the earliest start of each surviving copy."""
    w, s = application.workload, chosen.settings
    if s.mirror:
        sent = s.mirror_window_s * w.update_rate if s.mirror == "sync" else w.unique_bytes(s.mirror_window_s)
        path = [chosen.mirror_array, route(chosen), chosen.primary_array]
        yield s.mirror_window_s + sent / supply[route(chosen)], path, w.size, 0
    if s.layer and s.recovery != "failover":
        path = [chosen.primary_array.partition("/")[0], chosen.primary_array]
        rate = min(supply[device] for device in path)
        tape = s.point_interval_s + s.full_interval_s + w.size / rate
        if scope == "site":
            yield tape + s.vault_interval_s + DAY, path, w.size, DAY
        elif s.layer == "cup":
            yield s.point_interval_s + delta(w, s) / rate, path, w.size + 14 * delta(w, s), 0
        else:
            yield tape, path, w.size, 0


def recost_hardware(problem, plan, loads):
    models = {
        m.name: m for site in problem.sites for m in site.arrays + site.libraries + problem.routes[0].networks
    }
    supply, outlay = {}, 0.0
    for item in plan.purchases:
        if item.model:
            model, device = (
                models[item.model],
                f"{item.place}/{item.model}" if item.kind == "array" else item.place,
            )
            supply[device] = min(model.max_rate, item.units * model.unit_rate)
            held, moved = (sum(load.get(device, (0, 0))[i] for load in loads) for i in (0, 1))
            assert item.units <= model.max_units
            assert held <= (model.base_capacity + item.units * model.unit_capacity) * (1 + 1e-9)
            assert moved <= supply[device] * (1 + 1e-9)
            outlay += model.price + item.units * model.unit_price
    assert set(supply) == set().union(*loads)
    arrays = [one.primary_array for one in plan.applications]
    arrays += [one.mirror_array for one in plan.applications if one.settings.recovery == "failover"]
    servers = Counter(array.partition("/")[0] for array in arrays)
    assert all(servers[site.name] <= (site.max_servers or math.inf) for site in problem.sites)
    outlay += sum(site.price for site in problem.sites if any(site.name in device for device in supply))
    outlay += sum(50 * 365 / 28 for one in plan.applications if one.settings.layer)
    return supply, outlay + servers.total() * problem.server_price


def recost(problem, plan):
    """The total, from the plan's choices and purchases alone. Asserts every limit on the way."""
    failures = problem.failures
    pairs = list(zip(problem.applications, plan.applications, strict=True))
    supply, total = recost_hardware(problem, plan, [demands(*pair) for pair in pairs])
    for application, chosen in pairs:
        lost = 22 * HOUR if chosen.settings.layer else failures.unprotected_loss
        total += failures.object_rate * application.rates.loss * lost
    for scope, rate in (("array", failures.array_rate), ("site", failures.site_rate)):
        for place in {one.primary_array[: 2 if scope == "site" else None] for _, one in pairs if rate}:
            hit = [pair for pair in pairs if pair[1].primary_array.startswith(place)]
            spare, free = dict(supply), Counter()
            for pair in pairs:
                for device, (_, moved) in demands(*pair).items():
                    stays = pair[1].settings.recovery == "failover" and device == pair[1].mirror_array
                    spare[device] -= moved * (stays or pair not in hit)
            for application, chosen in sorted(hit, key=lambda p: (-p[0].stake, p[1].failures[scope].wait_s)):
                loss, path, size, earliest = min(copies(application, chosen, scope, supply))
                end = failures.failover_time
                if chosen.settings.recovery != "failover":
                    start = max(failures.repair_time, earliest, *(free[device] for device in path))
                    end = start + size / min(spare[device] for device in path)
                    dict.update(free, dict.fromkeys(path, end))
                assert end <= application.rto and loss <= application.rpo
                total += rate * application.rates.penalty(end, loss)
    return total


@pytest.mark.parametrize("seed", SEEDS)
def test_the_solver_agrees_with_exhaustive_search_and_its_bound_holds(seed):
    problem = random_problem(seed)
    optimum, plan = exhaustive_optimum(problem), attempt(Job(problem, "best", Budget(evaluations=100_000)))
    if optimum is None:
        assert isinstance(plan, InfeasibleError)
        assert "needed" in str(plan) or "allowed" in str(plan)
        return
    assert plan.total == pytest.approx(optimum, abs=0.5)
    assert plan.lower_bound <= optimum + 1e-3
    assert recost(problem, plan) == pytest.approx(plan.total)
    if all(one.settings.recovery == "failover" for one in plan.applications) and not plan.optimal:
        assert any("contention" in note for note in plan.notes)


@pytest.mark.parametrize("solver", ["milp", "search", "human", "random", "genetic"])
def test_every_solvers_designs_respect_every_limit(solver):
    problems = [random_problem(seed) for seed in range(100, 106)]
    results = [(problem, attempt(Job(problem, solver, Budget(evaluations=40)))) for problem in problems]
    solved = [(problem, plan) for problem, plan in results if not isinstance(plan, InfeasibleError)]
    assert len(solved) >= 3
    for problem, plan in solved:
        assert recost(problem, plan) == pytest.approx(plan.total)
        assert plan.floor <= plan.lower_bound <= plan.total
