import pytest

from blockprot.design.figures import papers

# Worked out apart from this code, from the papers' inputs.
DERIVED = {
    "fast.t6.sync": 0,
    "fast.t6.async": 2.136003,
    "fast.t6.asyncB_1min": 2.0,
    "fast.t6.asyncB_1h": 2,
    "fast.t6.full_4h": 12,
    "fast.t6.weekly_daily": 360,
    "fast.f5.min_lto": 2,
    "fast.f5.min_sdlt": 7,
    "fast.f5.max_lto": 8,
    "fast.f6.sweet_spot": 5,
    "fast.s53.rt.tape_none": 42.40741,
    "fast.s53.rt.tape_occupied": 13.7037,
    "fast.s53.rt.tape_hot": 4.72037,
    "fast.s53.rt.async_none": 100.0215,
    "fast.s53.rt.sync_none": 67.01073,
    "fast.s53.dl.tape_12h": 36,
    "fast.t7.student.design": "backup 4h+none",
    "fast.t7.student.cost": 365115.0,
    "fast.t7.documents.design": "asyncB+none",
    "fast.t7.documents.cost": 479908.1,
    "fast.t7.web.design": "asyncB+failover",
    "fast.t7.web.cost": 592329.3,
    "fast.t7.consumer_bank.design": "sync+failover",
    "fast.t7.consumer_bank.cost": 648562.7,
    "fast.t7.central_bank.design": "sync+failover",
    "fast.t7.central_bank.cost": 689812.7,
    "fast.s52.max_penalty_share": 14.12995,
    "fast.s53.lowest_rates.design": "backup 12h+none",
    "fast.s53.sequence.occupied": "backup 4h+occupied",
    "fast.s53.sequence.hot": "backup 4h+hot",
    "fast.s53.sequence.failover": "asyncB+failover",
    "gk.peer.amortised.best_cost": 149259900.0,
    "gk.peer.leased.best_cost": 150259900.0,
    "gk.t5.failover_for_B_and_W": "failover",
    "gk.t5.all_have_backup": "backup",
    "gk.t5.C_sync": "sync",
    "gk.t5.B_async": "sync-F",
    "gk.t5.C_reconstructs": "sync-F",
    "gk.t5.S_tape_only": "async-F",
}
DIFFER = {
    "fast.t7.student.design",
    "gk.t5.C_reconstructs",
    "fast.t6.async",
    "gk.t5.S_tape_only",
    "fast.t7.documents.design",
    "gk.t5.B_async",
}


def test_every_figure_has_its_derived_value_and_a_reason_if_it_differs():
    figures = [figure for paper in papers() for figure in paper.figures]
    assert {figure.id: figure.computed for figure in figures} == {
        id: value if isinstance(value, str) else pytest.approx(value) for id, value in DERIVED.items()
    }
    assert {figure.id for figure in figures if not figure.agrees} == DIFFER
    assert {figure.id for figure in figures if figure.reason} == DIFFER
