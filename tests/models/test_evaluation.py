from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blockprot.errors import InputError
from blockprot.models.equipment import Courier, Device, Link, Location, Scope, Spare
from blockprot.models.evaluation import evaluate
from blockprot.models.formulas import PenaltyRates, Protocol
from blockprot.models.hierarchy import Design, Failure, Level
from blockprot.models.modes import evaluate_modes
from blockprot.models.routes import guaranteed_range
from blockprot.models.techniques import Backup, Deltas, Incrementals, Layer, Mirror, SplitMirror, Vault
from blockprot.models.workload import Workload

WORKLOAD = Workload(100_000, 20, 10, 5, ((10, 8), (100, 4), (1000, 2), (10_000, 1)))
HOME = Location("hall", "town", "north")
DISK = Device("disk", bandwidth=10_000, location=HOME, spares=(Spare(7),), replacement_time=900)
STORE = Device("store", bandwidth=10_000, location=Location(site="city"))
FAR = Device("far", bandwidth=10_000, location=Location(region="south"))
FULLS = Level("fulls", Backup(1000, keep=3, propagation=100), STORE)


def run(levels, failure, primary=DISK):
    return evaluate(Design("d", WORKLOAD, primary, tuple(levels), (failure,), PenaltyRates(2, 3)))


def recover(levels, failure, primary=DISK):
    return run(levels, failure, primary).outcomes[failure.name].recovery


def points(layer, keep=300, base=FULLS):
    return Level("points", Deltas(10, keep, layer=layer), STORE, base=base if layer.redoes else None)


@pytest.mark.parametrize(
    ("failure", "expected"),
    [
        (Failure(Scope.OBJECT, 50), {"cow": "undo", "incremental": "redo", "cup": "undo"}),
        (
            Failure(Scope.OBJECT, 50, also_lost=("fulls",)),
            {"cow": "undo", "incremental": None, "cup": "undo"},
        ),
        (Failure(Scope.ARRAY), {"cow": "copy", "incremental": "redo", "cup": "redo"}),
        (Failure(Scope.ARRAY, also_lost=("fulls",)), {"cow": None, "incremental": None, "cup": None}),
    ],
)
def test_only_cup_serves_both_undo_and_redo(failure, expected):
    found = {layer.value: recover([FULLS, points(layer)], failure) for layer in Layer}
    assert {mode: recovery and recovery.route.method for mode, recovery in found.items()} == expected


def test_redo_reads_the_base_and_every_delta_since():
    outcome = run([FULLS, points(Layer.CUP)], Failure(Scope.ARRAY)).outcomes["array"]
    spare_bandwidth = 10_000 - (20 + 1000 + 10)
    time = 7 + (100_000 + 110 * 80) / spare_bandwidth
    assert (outcome.recovery.time, outcome.recovery.data_loss) == pytest.approx((time, 10))
    assert outcome.penalty == pytest.approx(2 * time + 3 * 10)


def test_points_that_may_not_reach_their_base_are_not_redone():
    result = run([FULLS, points(Layer.CUP, keep=109)], Failure(Scope.ARRAY))
    assert result.outcomes["array"].recovery.route.level == FULLS
    assert "redo is not assured" in result.notes[0]


def test_cup_runs_back_from_a_backup_newer_than_the_target():
    newest = replace(FULLS, technique=Backup(1000, keep=1, propagation=100))
    failure = Failure(Scope.ARRAY, target_age=2000)
    assert recover([newest, points(Layer.CUP, base=newest)], failure).data_loss == 10
    assert recover([newest, points(Layer.INCREMENTAL, base=newest)], failure) is None


def test_a_copy_of_the_points_cannot_undo_without_the_newest_ones():
    original = points(Layer.COW)
    copy = Level("copy", Deltas(10, 300, hold=30, layer=Layer.COW), FAR, source=original)
    assert recover([original, copy], Failure(Scope.OBJECT, 100, also_lost=("points",))) is None


@pytest.mark.parametrize(
    ("scope", "source"),
    [(Scope.ARRAY, "hall"), (Scope.BUILDING, "town"), (Scope.SITE, "north"), (Scope.REGION, "south")],
)
def test_each_scope_falls_back_to_the_nearest_copy_outside_it(scope, source):
    places = {
        "hall": Location(),
        "town": Location(building="annex"),
        "north": Location(building="hall", site="city"),
        "south": Location("hall", "town", "south"),
    }
    levels = [
        Level(name, Backup(1000 * rank, propagation=1000), Device(name, location=place))
        for rank, (name, place) in enumerate(places.items(), start=1)
    ]
    assert recover(levels, Failure(scope)).route.level.name == source


@pytest.mark.parametrize(("scope", "wait"), [(Scope.ARRAY, 7), (Scope.SITE, 60), (Scope.REGION, 900)])
def test_recovery_waits_for_the_first_spare_to_survive(scope, wait):
    primary = replace(DISK, spares=(Spare(60, location=Location(site="city")), Spare(7)))
    recovery = recover([replace(FULLS, device=FAR)], Failure(scope), primary)
    assert recovery.time == pytest.approx(wait + 100_000 / (10_000 - 1020))


def test_tapes_from_the_vault_wait_for_a_library_to_read_them():
    library = Device("library", bandwidth=2000, replacement_time=5000)
    backup = replace(FULLS, device=library)
    vault = Level("vault", Vault(1000, 9, hold=3000), FAR, backup, Courier("van", 100))
    assert recover([backup, vault], Failure(Scope.SITE)).time == pytest.approx(5000 + 100_000 / 1000)


@pytest.mark.parametrize(
    ("mirror", "bandwidth", "loss"),
    [
        (Mirror(Protocol.SYNC), 50, 0),
        (Mirror(Protocol.ASYNC, buffer=300), 10, 30),
        (Mirror(Protocol.ASYNC, propagation=4), 10, 4),
        (Mirror(Protocol.BATCH, 100, 100), 4, 200),
    ],
)
def test_mirror_protocols_trade_bandwidth_for_loss(mirror, bandwidth, loss):
    levels = [Level("mirror", mirror, FAR, via=Link("wan", 50, count=2))]
    result = run(levels, Failure(Scope.REGION))
    recovery = result.outcomes["region"].recovery
    assert (result.loads[1].bandwidth, recovery.data_loss) == (bandwidth, loss)
    assert recovery.time == pytest.approx(900 + 100_000 / (100 - bandwidth))
    assert recover(levels, Failure(Scope.OBJECT)) is None


def test_failover_copies_nothing():
    recovery = recover([Level("m", Mirror(Protocol.SYNC, failover=30), FAR)], Failure(Scope.SITE))
    assert (recovery.route.method, recovery.time) == ("failover", 30)


def test_snapshots_of_a_mirror_undo_after_the_primary_is_gone():
    mirror = Level("mirror", Mirror(Protocol.SYNC), FAR)
    route = recover(
        [mirror, replace(points(Layer.COW), device=FAR, source=mirror)], Failure(Scope.SITE, 95)
    ).route
    assert [(t.level.name, t.size) for t in route.transfers] == [("mirror", 100_000), ("points", 11 * 80)]


@pytest.mark.parametrize(("cumulative", "restored"), [(True, 2000), (False, 10 * 400)])
def test_a_restore_reads_one_cumulative_incremental_or_every_differential(cumulative, restored):
    backup = Backup(1100, 2, 100, incrementals=Incrementals(10, 100, 50, cumulative))
    result = run([Level("b", backup, STORE)], Failure(Scope.ARRAY))
    recovery = result.outcomes["array"].recovery
    assert (recovery.route.transfers[0].size, recovery.data_loss) == (100_000 + restored, 200)
    assert result.notes == ()


def test_a_level_is_no_fresher_than_its_source():
    result = run([FULLS, Level("v", Vault(500), FAR, FULLS)], Failure(Scope.ARRAY))
    assert result.ranges["v"].newest == 100 + 1000
    assert "something new only every" in result.notes[0]


def test_a_batch_that_cannot_be_sent_in_time_is_pointed_out():
    level = Level("m", Mirror(Protocol.BATCH, 100, 10), FAR, via=Link("wan", 8))
    assert "needs 50 s to send a batch" in run([level], Failure(Scope.SITE)).notes[0]


def test_a_link_with_nothing_to_spare_cannot_restore():
    with pytest.raises(InputError, match="'wan' is loaded to 100%"):
        run([Level("m", Mirror(Protocol.SYNC), FAR, via=Link("wan", 50))], Failure(Scope.SITE))


@given(st.integers(1, 9), st.integers(1, 5), st.integers(0, 20), st.integers(0, 60))
def test_the_guaranteed_range_holds_whenever_the_failure_comes(every, keep, hold, target_age):
    held = guaranteed_range(Level("l", SplitMirror(every, keep, hold=hold), DISK), WORKLOAD)
    losses = []
    for now in range(200, 200 + every):
        ages = [now - made for made in range(0, now + 1, every) if made + hold <= now][-keep:]
        losses.append(min((age - target_age for age in ages if age >= target_age), default=None))
    assert (held.loss(target_age) is None) == (None in losses)
    assert None in losses or max(losses) <= held.loss(target_age)


def test_the_modes_differ_as_their_layers_do():
    results = evaluate_modes(Workload(2**36, 2**22, 2**20), 300, {"cup": 0.5}).evaluations
    losses = {
        mode: [outcome.recovery and outcome.recovery.data_loss for outcome in result.outcomes.values()]
        for mode, result in results.items()
    }
    assert losses == {"cow": [300, 300, 28 * 3600], "incremental": [300, None, 300], "cup": [300, 300, 300]}
    stored = {mode: result.loads[1].demands[1].capacity for mode, result in results.items()}
    assert stored["cup"] == stored["cow"] / 2 == 7 * 86400 * 2**19


@given(st.integers(0, 2**55), st.floats(0, 1e12), st.floats(0.001, 1e8))
def test_the_modes_can_be_evaluated_on_any_workload(size, rate, interval):
    for result in evaluate_modes(Workload(size, 2 * rate, rate), interval).evaluations.values():
        assert result.busiest.utilisation <= 0.5 + 1e-9
        assert result.outcomes["bad write"].recovery
        assert result.outcomes["live disk lost"].recovery
