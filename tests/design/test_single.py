import itertools
import math
import random
from dataclasses import replace

import pytest

from blockprot.design.single.problem import Fixed
from blockprot.design.single.solve import cost_curve, penalty_map, solve_single
from blockprot.errors import InfeasibleError, InputError
from blockprot.models.formulas import PenaltyRates

HOUR = 3600
SIZE = 1.36 * 2**40
PRIMARY = (189_890 + 42 * 3549) / 3 + 60_000 + 42 * 73
CUP = '[cup]\npoint_interval = ["1min", "1h"]\nfull_interval = "7d"\nretention = "28d"\nstorage_price = "$1/GB"\n'


def asking(problem, outage=0.0, loss=0.0, rto=math.inf, rpo=math.inf, **fixed):
    rates = PenaltyRates(outage / HOUR, loss / HOUR)
    application = replace(problem.application, rates=rates, rto=rto, rpo=rpo)
    return replace(problem, application=application, fixed=Fixed(**fixed))


def cello_by_hand(workload):
    """The outlay, recovery hours and lost hours of every design, straight from the paper's formulas."""
    spares = [(34, 0), (19, 0.2), (9, 0.2), (10, 1), (1 / 60, 1)]
    batches = [(workload.unique_update_rate(w), 2 * w) for w in (60, 300, 3600, 14400, 43200, 86400)]
    protocols = [(7990 * 1024, 0), (799 * 1024, 102400 / 799), *batches]
    for (need, loss), (rate, price), n in itertools.product(
        protocols, [(6, 60e3), (16, 456e3)], range(1, 17)
    ):
        if n * rate * 2**20 >= need:
            yield 3 * PRIMARY + n * price, 30 / HOUR, loss / HOUR
            for wait, share in spares:
                yield (2 + share) * PRIMARY + n * price, wait + SIZE / (n * rate * 2**20) / HOUR, loss / HOUR
    tapes = [(320e9, 16e6, 125), (400e9, 60e6, 150)]
    for f, i, k, (size, rate, price) in itertools.product(
        (4, 12, 24, 48), (4, 12, 24, 48), (0, 6, 13, 27), tapes
    ):
        increments = [workload.unique_bytes((f + j * i) * HOUR) for j in range(k)] or [0]
        count = 2 * math.ceil(SIZE / size) + sum(math.ceil(each / size) for each in increments)
        read = (math.ceil(SIZE / size) + math.ceil(increments[-1] / size)) * size
        for d, (wait, share) in itertools.product(range(1, int(512e6 // rate) + 1), spares):
            if i <= f and d * rate * HOUR >= max(SIZE / f, increments[-1] / i):
                libraries = max(math.ceil(count / 600), math.ceil(d / 16)) + 1
                outlay = (
                    (1 + share) * PRIMARY + (148_342 * libraries + 19_554 * d) / 3 + count * price + 43_250
                )
                yield outlay, wait + 1 + read / (d * rate) / HOUR, 2 * (f + k * i) + f


def test_the_map_agrees_with_the_formulas_at_any_penalty_rates(problem):
    cello, rng = problem("cello"), random.Random(1)
    designs = list(cello_by_hand(cello.application.workload))
    outages, losses = ([0.0, *(10 ** rng.uniform(0, 8) for _ in range(8))] for _ in range(2))
    cells = penalty_map(cello, [rate / HOUR for rate in outages], [rate / HOUR for rate in losses])
    for (outage, loss), cell in zip(itertools.product(outages, losses), itertools.chain(*cells), strict=True):
        assert cell.total == pytest.approx(min(o + outage * t + loss * lost for o, t, lost in designs))


@pytest.mark.parametrize(("rto", "rpo"), [(30, 1000), (3, 12), (100, 0), (0.01, 0.034)])
def test_limits_filter_the_candidates(problem, rto, rpo):
    cello = problem("cello")
    allowed = [d for d in cello_by_hand(cello.application.workload) if d[1] <= rto and d[2] <= rpo]
    plan = solve_single(asking(cello, 500, 500, rto * HOUR, rpo * HOUR))
    assert plan.total == pytest.approx(min(o + 500 * (t + lost) for o, t, lost in allowed))
    assert plan.optimal
    assert all(rival.breach for rival in plan.runners_up if rival.total < plan.total)


def test_cost_against_link_count_is_the_papers_figure_6(problem):
    curve = cost_curve(asking(problem("cello"), 20e3, 20e3, technique="async", hardware="T3", recovery="hot"))
    assert curve.counts == list(range(1, 17))
    assert curve.total[3:6] == pytest.approx([1_099_299, 1_093_277, 1_109_263], abs=1)


def test_a_fixed_design_is_costed_against_the_best(problem):
    plan = solve_single(asking(problem("cello"), 500, 500, technique="tape", full_window=12 * HOUR, units=1))
    assert (plan.total, plan.lower_bound) == pytest.approx((365_115, 357_781), abs=1)
    assert not plan.optimal


def test_array_failures_alone_need_no_vault_second_library_or_second_site(problem):
    local = problem("cello", ('site = "1/year"', "site = 0"), ("array = 0", 'array = "2/year"'))
    choices = {"full_window": 12 * HOUR, "incrementals": 0, "hardware": "LTO", "units": 1, "recovery": "hot"}
    plan = solve_single(asking(local, 0, 100, **choices))
    assert plan.outlay == pytest.approx(2 * PRIMARY - 60_000 + (148_342 + 19_554) / 3 + 8 * 150)
    assert plan.penalty == pytest.approx(2 * 24 * 100)
    assert plan.applications[0].failures["array"].recovery_time_s == pytest.approx(60 + 4 * 400e9 / 60e6)


def test_an_array_failure_restores_one_arrays_share(problem):
    both = problem("cello", ("array = 0", 'array = "1/year"'), ("max_disks = 256", "max_disks = 14"))
    plan = solve_single(asking(both, technique="async", hardware="T3", units=1, recovery="hot"))
    times = {scope: one.recovery_time_s for scope, one in plan.applications[0].failures.items()}
    assert times == pytest.approx({"array": 60 + SIZE / 3 / (6 << 20), "site": 60 + SIZE / (6 << 20)})


def test_cup_is_chosen_when_only_lost_updates_are_dear(problem):
    plan = solve_single(asking(problem("cello", CUP), 100, 500e3))
    settings = plan.applications[0].settings
    assert (settings.layer, settings.point_interval_s, settings.retention_s) == ("cup", 60, 28 * 86400)
    assert plan.outlay == pytest.approx(PRIMARY + 60_000 + (2 * SIZE + 28 * 86400 * 727 * 1024) / 1e9)
    site = plan.applications[0].failures["site"]
    assert site.data_loss_s == 120
    assert site.recovery_time_s == pytest.approx(34 * HOUR + (SIZE + 7 * 86400 * 727 * 1024) / (6 << 20))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"rto": 10}, "the rto is 10 s, and the fastest recovery takes 30 s"),
        ({"rpo": 3600, "technique": "tape"}, "the rpo is 1 h, and the least that any design loses is 12 h"),
        ({"technique": "sync", "hardware": "T3", "units": 1}, "2 T3 links, but units is fixed at 1"),
        ({"technique": "sync", "units": 17}, "units is fixed at 17, but max_links allows 16"),
        ({"technique": "tape", "full_window": 600.0}, "the reload_bandwidth of the array allows"),
    ],
)
def test_an_infeasible_problem_names_its_limit(problem, asked, message):
    with pytest.raises(InfeasibleError, match=message):
        solve_single(asking(problem("cello"), **asked))


def test_tape_cannot_fail_over(problem):
    with pytest.raises(InputError, match="do not go together"):
        solve_single(asking(problem("cello"), technique="tape", recovery="failover"))
