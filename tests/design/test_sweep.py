from collections import Counter

import pytest

from blockprot.design import sweep
from blockprot.design.shared.budget import Budget
from blockprot.errors import InputError

FEW = Budget(evaluations=20)


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr("blockprot.parallel.processors", lambda: 1)


def test_a_rarer_disaster_buys_less_protection(problem):
    result = sweep.run_sweep(problem("cello"), "site-rate", [0.001, 1], ["best"], FEW)
    assert [list(point.techniques) for point in result.points] == [["tape"], ["batch"]]


def test_a_value_without_a_design_is_a_result(problem):
    two = sweep.vary(problem("peer-sites"), "applications", 2)
    fits, too_large = sweep.run_sweep(two, "capacity", [1, 50], ["best"], FEW).points
    assert fits.plan.optimal and fits.blocked is None
    assert too_large.plan is None and "capacity" in too_large.blocked


def test_a_grown_catalogue_carries_what_the_original_cannot(problem):
    two = sweep.vary(problem("peer-sites"), "applications", 2)
    (point,) = sweep.run_sweep(two, "bandwidth", [20], ["best"], FEW, grow=True).points
    assert sum(item.units for item in point.plan.purchases if item.kind == "network") > 5


def test_more_applications_keep_their_mix_and_differ_in_name(problem):
    applications = sweep.vary(problem("peer-sites"), "applications", 12).applications
    assert len({one.name for one in applications}) == 12
    assert list(Counter(one.workload for one in applications).values()) == [3, 3, 3, 3]


def test_the_budget_can_be_what_varies(problem):
    result = sweep.run_sweep(problem("peer-sites"), "evaluations", [5, 25], ["human", "search"], FEW)
    found = [(point.solver, point.plan.evaluations) for point in result.points]
    assert found == [("human", 5), ("search", 5), ("human", 25), ("search", 25)]


@pytest.mark.parametrize("parameter", ["applications", "object-rate"])
def test_what_one_application_lacks_cannot_be_varied(problem, parameter):
    with pytest.raises(InputError, match=r"Only a file with \[\[application"):
        sweep.vary(problem("cello"), parameter, 2)
