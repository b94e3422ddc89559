import ast
import dataclasses
import random
from pathlib import Path

import numpy as np
import pytest
import zstandard

from blockprot.experiments.replay import Settings, Tally, reference, replay_trace, script, timing, trials
from blockprot.experiments.replay.content import Content, Request
from blockprot.experiments.replay.reference import Fingerprint, Reference
from blockprot.recovery.repository import Repository
from blockprot.recovery.view import View
from blockprot.traces import open_trace
from blockprot.volume.volume import Volume
from tests.support.iologs import WORKED_EXAMPLE, iolog

CUP = Settings(modes=("cup",), every_s=10)


@pytest.fixture
def replay(tmp_path):
    """Replays some requests, and checks that no scratch file is left, whatever the outcome."""
    scratch = tmp_path / "scratch"
    scratch.mkdir()

    def run(requests, **settings):
        trace = open_trace(iolog(tmp_path / "trace", requests))
        try:
            return replay_trace(trace, dataclasses.replace(CUP, **settings), scratch)
        finally:
            assert list(scratch.iterdir()) == []

    return run


def spy(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)

    def watched(*args):
        calls.append(args)
        return real(*args)

    monkeypatch.setattr(owner, name, watched)
    return calls


def test_each_mode_recovers_what_the_theorems_say(replay):
    result = replay(WORKED_EXAMPLE, modes=("incremental", "cow", "cup", "none"))
    every, one_end = Tally(3, 0, 0), Tally(1, 2, 0)
    assert {mode: (r.undo, r.redo) for mode, r in result.modes.items()} == {
        "incremental": (one_end, every),
        "cow": (every, one_end),
        "cup": (every, every),
        "none": (one_end, one_end),
    }
    assert result.modes["incremental"].penalty == 0
    for mode in ("incremental", "cow", "cup"):
        assert result.modes[mode].changed_bytes == 5 * 4096
        assert 5 * 4096 < result.modes[mode].stored_bytes < 6 * 4096


@pytest.mark.parametrize("depth", [1, 7])
def test_ragged_overlapping_writes_trims_and_flushes_match_the_reference(replay, monkeypatch, depth):
    monkeypatch.setattr(script, "_BATCH_BYTES", 20_000)
    monkeypatch.setattr(script, "_RECORDS_AT_ONCE", 16)
    monkeypatch.setattr(timing, "_LAP_BYTES", 60_000)
    draw = random.Random(depth)
    ops = draw.choices(["write", "read", "trim", "sync"], [6, 2, 1, 1], k=120)
    requests = [(at / 3, op, draw.randrange(400_000), draw.randrange(1, 30_000)) for at, op in enumerate(ops)]
    result = replay(requests, depth=depth, change=0.3, compressibility=0.6)
    assert result.modes["cup"].undo == result.modes["cup"].redo == Tally(5, 0, 0)
    assert (result.requests, result.flushes) == (120 - ops.count("sync"), ops.count("sync"))
    assert result.laps > 4 and result.modes["cup"].penalty_noise > 0


def test_every_request_reaches_the_engine_in_batches_of_the_stated_depth(replay, monkeypatch):
    calls = {name: spy(monkeypatch, Volume, name) for name in ("write_many", "read_many", "flush")}
    requests = [(0, "write", 4096 * n, 4096) for n in range(5)] + [(1, "sync", 0, 0), (1, "read", 512, 7)]
    replay(requests, modes=("incremental",), depth=3)
    assert [len(writes) for _, writes in calls["write_many"]] == [3, 2]
    assert [reads for _, reads in calls["read_many"]] == [[(512, 7)]]
    assert len(calls["flush"]) == 1


def test_points_follow_the_traces_clock_and_skip_idle_intervals(replay, monkeypatch):
    times, real = [], trials.try_redo

    def watched(volume, *rest):
        times.extend(point.time for point in Repository.open(volume / "history").points())
        return real(volume, *rest)

    monkeypatch.setattr("blockprot.experiments.replay.run.try_redo", watched)
    ops = {500: "write", 509.9: "write", 510: "write", 545: "read", 9003: "trim", 9999: "read"}
    replay([(time, op, 0, 4096) for time, op in ops.items()])
    assert times == [0, 10, 20, 8510]


def test_a_trim_of_terabytes_costs_only_what_they_held(replay):
    result = replay([(0, "write", 1 << 40, 100), (11, "trim", 0, 2 << 40)])
    assert result.touched_bytes == 4096
    assert result.modes["cup"].undo == result.modes["cup"].redo == Tally(3, 0, 0)


def test_the_image_and_the_backup_are_really_gone(replay, monkeypatch):
    seen, real = {}, trials._try

    def watched(past, via, *rest):
        history = Path(past.catalogue.store.location)
        backup = [(history / pack.name).exists() for pack in past.catalogue.manifests()[0].full]
        seen[via] = (history.parent / "image.raw").exists(), backup
        return real(past, via, *rest)

    monkeypatch.setattr(trials, "_try", watched)
    replay(WORKED_EXAMPLE)
    assert seen == {"redo": (False, [True]), "undo": (True, [False])}


def test_a_recovery_that_lies_is_counted_as_wrong(replay, monkeypatch):
    real = View.recover

    def lying(view, lbas):
        found = real(view, lbas)
        found.blocks[-1, -1] ^= view.point.id == 1
        return found

    monkeypatch.setattr(View, "recover", lying)
    result = replay(WORKED_EXAMPLE)
    assert result.modes["cup"].undo == result.modes["cup"].redo == Tally(2, 0, 1)


def test_an_engine_that_drops_a_write_is_counted_as_wrong(replay, monkeypatch):
    real = Volume.write_many
    monkeypatch.setattr(Volume, "write_many", lambda volume, writes: real(volume, writes[:1]))
    assert replay(WORKED_EXAMPLE).modes["cup"].redo == Tally(2, 0, 1)  # Interval 2 overwrites that block.


def test_scratch_is_removed_when_the_run_is_interrupted(replay, monkeypatch):
    def interrupt(volume):
        raise KeyboardInterrupt

    monkeypatch.setattr(Volume, "mark", interrupt)
    with pytest.raises(KeyboardInterrupt):
        replay(WORKED_EXAMPLE)


def test_many_points_are_sampled_by_the_seed_with_both_ends(replay):
    result = replay([(10 * n, "write", 4096 * n, 512) for n in range(9)], verify=4)
    assert (result.points, result.modes["cup"].undo) == (10, Tally(4, 0, 0))
    assert result.verified_points[::3] == (0, 9)
    samples = [trials.choose_points(1000, 4096, Settings(seed=seed)) for seed in (0, 0, 1)]
    assert samples[0] == samples[1] != samples[2] and len(set(samples[0])) == 100
    assert len(trials.choose_points(1000, 1 << 40, Settings())) == 32


def test_first_stops_early_and_leaves_the_rest_untouched(replay):
    result = replay(WORKED_EXAMPLE, first_s=5)
    assert (result.requests, result.points, result.touched_bytes) == (2, 2, 3 * 4096)


def test_the_modes_take_turns_at_going_first(replay, monkeypatch):
    calls = spy(monkeypatch, timing._Runner, "run")
    replay(WORKED_EXAMPLE)
    assert [runner.volume.mode for runner, _ in calls] == ["incremental", "cup", "cup", "incremental"]


def test_a_lap_is_not_over_until_its_background_work_is(replay, monkeypatch):
    left, real = [], timing._Runner.run

    def watched(runner, lap):
        real(runner, lap)
        status = runner.volume.status()
        left.append(status.journal_fill + status.waiting_points + status.staged_bytes)

    monkeypatch.setattr(timing._Runner, "run", watched)
    replay(WORKED_EXAMPLE)
    assert left == [0] * 4


def test_the_penalty_is_the_share_of_throughput_lost():
    assert timing.penalty([3, 3], [4, 4]) == (0.25, None)
    assert timing.penalty([3, 6, 9], [4, 8, 12]) == (0.25, 0)
    # The residuals are -1, 1, -1 and 1, and t is 3.182 at three degrees of freedom.
    assert timing.penalty([9, 11, 9, 11], [10] * 4) == (
        0,
        pytest.approx(3.182 * (4 / 3) ** 0.5 / 20, rel=0.01),
    )


@pytest.mark.parametrize("compressibility", [0, 0.5, 0.8])
@pytest.mark.parametrize("change", [0.125, 0.5, 1])
def test_the_data_is_as_compressible_and_as_changed_as_stated(compressibility, change):
    content = Content(Settings(compressibility=compressibility, change=change))
    old = content.at_start(np.arange(32)).reshape(-1)
    ((_, new),) = content.of([Request(0, len(old), 1)])
    assert np.mean(old != np.frombuffer(new, np.uint8)) == pytest.approx(change, rel=0.02)
    assert 1 - len(zstandard.compress(new)) / len(new) == pytest.approx(compressibility, abs=0.04)


def test_a_delta_of_random_data_does_not_compress():
    (_, old), (_, new) = Content(Settings()).of([Request(0, 1 << 17, 1), Request(0, 1 << 17, 2)])
    delta = np.frombuffer(old, np.uint8) ^ np.frombuffer(new, np.uint8)
    assert len(zstandard.compress(delta.data)) > 0.99 * len(delta)


def test_the_data_depends_on_the_seed_and_not_on_how_a_write_is_cut():
    def made(seed, *requests):
        return b"".join(data for _, data in Content(Settings(seed=seed)).of(requests))

    whole = made(0, Request(100, 5000, 3))
    assert whole == made(0, Request(100, 777, 3), Request(877, 4223, 3)) != made(1, Request(100, 5000, 3))


def test_the_reference_is_a_plain_disk(tmp_path):
    touched, disk = np.array([1, 2, 5]), np.zeros((7, 512), np.uint8)
    with (tmp_path / "file").open("w+b") as file:
        model = Reference(file, touched, 512)
        model.fill(1, np.ones((3, 512), np.uint8))
        model.write(1000, b"x" * 100)
        model.trim(1030, 1600)
        disk[touched] = 1
        disk.flat[1000:1100], disk.flat[1030:2630] = ord("x"), 0
        same, moved = Fingerprint(), Fingerprint()
        same.add(np.arange(7), disk)
        moved.add(np.arange(1, 8), disk)
        assert same.value() == model.fingerprint() != moved.value()


def test_the_reference_imports_nothing_of_the_project():
    nodes = ast.walk(ast.parse(Path(reference.__file__).read_text()))
    imports = [ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    assert imports and not [line for line in imports if "blockprot" in line or "from ." in line]
