import re
from dataclasses import replace

import pytest

from blockprot.design.problems import solve
from blockprot.design.shared import solve as solving
from blockprot.design.shared.budget import Budget
from blockprot.design.shared.problem import Pin
from blockprot.design.sweep import vary
from blockprot.errors import InfeasibleError

HOUR, GIB, MIB = 3600, 2**30, 2**20
OPTIMUM = 149_259_851
FEW = Budget(evaluations=200)


def pinned(problem, *pins):
    """Each pin is the paper's number for a technique, and the primary's site. All are on the EVA8000s."""
    techniques = [problem.techniques[number - 1] for number, _ in pins]
    pins = [
        Pin(t, (at, 1), (1 - at, 1) if t.mirror else None)
        for t, (_, at) in zip(techniques, pins, strict=True)
    ]
    return replace(problem, applications=problem.applications[: len(pins)], pins=tuple(pins))


def test_the_peer_optimum_is_found_and_proved(problem):
    plan = solve(problem("peer-sites"))
    assert (plan.total, plan.lower_bound) == pytest.approx((OPTIMUM, OPTIMUM), abs=0.6)
    assert (plan.outlay, plan.floor) == pytest.approx((2_342_947, 146_813_333), abs=0.6)
    assert plan.optimal and not plan.notes
    assert [one.settings.mirror for one in plan.applications] == ["sync", "sync", "async", "async"] * 2
    devices = [(item.model, item.units) for item in plan.purchases if item.model]
    assert sorted(devices) == [("EVA8000", 146), ("EVA8000", 156), ("fast", 3), ("large", 1)]


def test_the_published_table_5_design_has_its_derived_cost(problem):
    table_5 = pinned(problem("peer-sites"), (3, 1), (3, 0), (3, 0), (1, 0), (2, 0), (2, 0), (9, 0), (9, 1))
    assert solve(table_5).total == pytest.approx(151_190_674, abs=1)


def test_rebuilds_queue_by_priority_and_get_only_the_spare_bandwidth(problem):
    peers = problem("peer-sites", ('link_price = "$500,000"', 'link_price = "$5B"'))
    web, consumer, student = peers.applications[2::2]
    three = replace(peers, applications=(web, consumer, student))
    plan = solve(pinned(three, (4, 0), (4, 0), (4, 1)))
    second, first, _ = (one.failures["site"] for one in plan.applications)
    # The two tie on their summed rates, and the higher loss rate goes first. The student keeps its share.
    rebuild = 4300 * GIB / (19.5 * MIB)
    assert (first.wait_s, first.recovery_time_s) == pytest.approx((34 * HOUR, 34 * HOUR + rebuild))
    assert (second.wait_s, second.recovery_time_s) == pytest.approx(
        (34 * HOUR + rebuild, 34 * HOUR + 2 * rebuild)
    )
    assert first.data_loss_s == pytest.approx(600 * (1 + 1 / 20))


def test_cup_deltas_outlive_the_array_where_snapshots_do_not(problem):
    def outcomes(layer):
        plan = solve(
            pinned(problem("peer-sites", ('layer = "cow"', f'layer = "{layer}"'), ("$18,400", "$1")), (9, 0))
        )
        return plan.applications[0].failures

    cow, cup = outcomes("cow"), outcomes("cup")
    assert cow["array"].data_loss_s == pytest.approx(180 * HOUR + 1300 * GIB / (256 * MIB))
    assert cup["array"].data_loss_s == pytest.approx(12 * HOUR * (1 + 5 / 256))
    assert cup["array"].recovery_time_s == pytest.approx(34 * HOUR + (1300 * 1024 + 5 * 168 * HOUR) / 256)
    assert (
        cup["site"].data_loss_s
        == cow["site"].data_loss_s
        == pytest.approx(cow["array"].data_loss_s + 696 * HOUR)
    )


def test_windows_are_searched_when_ranges_are_given(problem):
    ranges = (
        ('point_interval = "12h"', 'point_interval = { from = "12h", to = "36h", step = "12h" }'),
        ('vault_interval = "28 days"', 'vault_interval = ["1d", "7d", "28d"]\nshipment_price = "$500"'),
    )
    peers = problem("peer-sites", *ranges)
    mirrored = solve(peers)
    assert mirrored.optimal and mirrored.total == pytest.approx(OPTIMUM + 8 * 500 * 365 / 28, abs=1)
    # With nothing else off the site, the central bank pays for a daily van and the students for a weekly one.
    two = replace(peers, applications=peers.applications[::7])
    on_tape = solve(pinned(two, (9, 0), (9, 0)))
    assert [one.settings.vault_interval_s / 86400 for one in on_tape.applications] == [1, 7]


def test_the_papers_search_alone_soon_comes_within_one_link_of_the_optimum(problem):
    plan = solve(problem("peer-sites"), "search", Budget(evaluations=1500))
    assert OPTIMUM - 1 < plan.total < OPTIMUM + 500_000 / 3


@pytest.mark.parametrize("solver", ["search", "human", "random", "genetic"])
def test_a_seed_and_a_count_of_evaluations_repeat_exactly(problem, solver):
    four = vary(problem("peer-sites"), "applications", 4)
    first, again = (solve(four, solver, Budget(evaluations=60, seed=3)) for _ in range(2))
    assert first == again
    assert first.evaluations == 60
    assert first.lower_bound < first.total


def test_evolution_improves_on_its_first_generation(problem):
    failovers = problem("peer-sites", ("max_servers = 8", ""))
    failovers = replace(failovers, techniques=tuple(one for one in failovers.techniques if one.failover))
    evolved, drawn = (solve(failovers, solver, Budget(evaluations=600)) for solver in ("genetic", "random"))
    assert evolved.total < drawn.total


def test_the_human_keeps_to_classes_and_spreads_applications(problem):
    plan = solve(problem("peer-sites"), "human", Budget(evaluations=20))
    assert all(one.settings.recovery == "failover" for one in plan.applications[:2])
    assert [one.primary_array.partition("/")[2] for one in plan.applications] == ["XP1024"] * 2 + [
        "EVA8000"
    ] * 6
    assert sum(one.primary_array.startswith("Site 1") for one in plan.applications) == 4


def test_a_problem_too_large_for_the_program_still_gets_a_design_and_says_so(problem, monkeypatch):
    monkeypatch.setattr(solving, "MOST_OPTIONS", 100)
    plan = solve(vary(problem("four-sites"), "applications", 400, grow=True), budget=Budget(evaluations=5))
    assert len(plan.applications) == 400
    assert 0 < plan.gap < 0.01
    assert "too large for the integer program" in plan.notes[0]


def test_a_search_that_runs_out_in_its_greedy_stage_still_returns_a_design(problem):
    plan = solve(problem("four-sites"), "search", Budget(evaluations=30))
    assert len(plan.applications) == 40
    assert "first fit" in plan.notes[0]


def test_a_gap_that_contention_leaves_is_explained(problem):
    peers = vary(problem("peer-sites"), "applications", 4)
    plan = solve(replace(peers, techniques=peers.techniques[1::2]), budget=FEW)
    assert not plan.optimal
    assert any("does not cover contention" in note for note in plan.notes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([("max_servers = 8", "max_servers = 3")], r"max_servers at Site \d: \d needed, 3 allowed"),
        ([("count = 2\nout", 'count = 2\nrto = "10s"\nout')], "the rto of Central bank 1: 30 s when"),
        ([("count = 2\nout", 'count = 2\nrpo = "1s"\nout')], "the rpo of Central bank 1: 30.2 s when"),
        ([('"500 GiB"', '"500 TiB"')], "Student accounts 1 cannot be .* the capacity of array 'XP1024'"),
        ([('"50 MiB/s"', '"600 MiB/s"')], "the bandwidth of array 'XP1024'"),
        (
            [("count = 2\nout", 'count = 2\nrpo = "1min"\nout'), ("max_links = 32", "max_links = 3")],
            re.escape(
                "the bandwidth of network 'fast' (Site 1 to Site 2): 78 MiB/s needed, 60 MiB/s at most"
            ),
        ),
    ],
)
def test_an_infeasible_problem_names_its_limit(problem, changes, message):
    with pytest.raises(InfeasibleError, match=f"No design meets the limits.*{message}"):
        solve(problem("peer-sites", *changes), budget=FEW)
