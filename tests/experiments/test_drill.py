import os
import time

import pytest

from blockprot import Repository, Volume
from blockprot.experiments.drill.windows import SYNCS_PER_POINT, stretched
from blockprot.history.shelf import Shelf
from blockprot.models.policyfile import read_policy
from blockprot.models.tomlfile import parse_toml
from blockprot.progress import silent
from blockprot.recovery.rates import Rates, probe
from blockprot.serve import operations, rehearsal
from blockprot.serve.policy import with_policy
from blockprot.serve.policy_record import load_record
from blockprot.serve.server import Server
from blockprot.serve.settings import Settings
from tests.support.mirroring import standing_by
from tests.support.serving import wait_until
from tests.support.volumes import flip, make_volume, noise, pack_files

SIZE = 20_000
HOURLY = '[points]\nevery = "1h"\nwithin = "1m"\n'
COPY = '[[copy]]\nto = "vault"\nevery = "1d"\n'


def aged(folder, mode="cup"):
    """Points 0 to 3 from 200, 140, 80 and 20 minutes ago, and a write since."""
    now = [time.time() - 12000]
    with make_volume(folder, noise(SIZE), mode=mode, clock=lambda: now[0]) as volume:
        for n in range(1, 4):
            now[0] += 3600
            volume.write(512 * n, noise(1024, n))
            volume.point()
        volume.write(0, noise(512, 9))
    return folder / "vol"


@pytest.fixture
def drill(cli, tmp_path):
    (tmp_path / "scratch").mkdir()

    def run(text=None, *flags, code=0, volume="vol"):
        if text:
            (tmp_path / "drill.toml").write_text(text)
            flags += ("--policy", tmp_path / "drill.toml")
        result = cli(
            "drill", tmp_path / volume, "--scratch", tmp_path / "scratch", "--json", *flags, code=code
        )
        assert not any((tmp_path / "scratch").iterdir())
        result.by_source = {each["source"]: each for each in result.json["recoveries"]}
        return result

    return run


def files_of(folder):
    return {
        path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()
    }


@pytest.mark.parametrize(
    ("mode", "via", "point", "lost_minutes", "worst"),
    [("cup", "undo", 3, 20, 3660), ("incremental", "redo", 3, 20, 3660), ("cow", "undo", 0, 200, None)],
)
def test_each_scope_is_recovered_and_the_volume_is_untouched(
    drill, tmp_path, mode, via, point, lost_minutes, worst
):
    before = files_of(volume := aged(tmp_path, mode))
    result = drill(HOURLY + '[objectives.object]\ntarget_age = "2h"', "--html", tmp_path / "drill.html")
    earlier, alone = result.by_source["volume"], result.by_source["repository"]
    assert (earlier["point"], earlier["via"], earlier["verified"]) == (1, via, True)
    assert earlier["data_loss_s"] == pytest.approx(1200, abs=60) and earlier["worst_case_loss_s"] == 3660
    assert (alone["point"], alone["verified"], alone["worst_case_loss_s"]) == (point, True, worst)
    assert alone["data_loss_s"] == pytest.approx(60 * lost_minutes, abs=60)
    assert alone["rates"]["bytes"] == 20480 and alone["predicted_recovery_time_s"] > 0
    assert result.json["failures"]["site"]["recovery"] is None
    assert "The drill passed" in (tmp_path / "drill.html").read_text()
    assert files_of(volume) == before


def test_with_no_policy_it_drills_the_history_and_says_so(cli, tmp_path):
    Volume.create(tmp_path / "vol", SIZE).close()
    text = cli("drill", tmp_path / "vol").stdout
    assert "2 of 2 sources" in text and "There is no policy" in text


@pytest.mark.parametrize(
    ("objective", "complaint"),
    [
        ('array.data_loss = "10m"', "After array failure the data loss is 20"),
        ('recovery_time = "1us"', "After object failure the recovery time is"),
        ('site.data_loss = "1d"', "Nothing gives the disk back after site failure"),
    ],
)
def test_a_missed_objective_exits_with_3(drill, tmp_path, objective, complaint):
    aged(tmp_path)
    result = drill(f"{HOURLY}[objectives]\n{objective}", code=3)
    assert complaint in result.stderr and not result.json["passed"]


def test_history_pruned_short_of_the_target_fails(cli, drill, tmp_path):
    cli("prune", aged(tmp_path), "--keep-last", 1)
    assert "History goes back 20" in drill(HOURLY + '[objectives.object]\ntarget_age = "2h"', code=3).stderr


def test_a_damaged_repository_fails_although_the_image_and_the_copy_are_sound(cli, drill, tmp_path):
    cli("copy", volume := aged(tmp_path), tmp_path / "vault")
    flip(pack_files(volume, 0, "full")[0], 100)
    found = drill(HOURLY + COPY, code=3).by_source
    assert [each["verified"] for each in found.values()] == [True, False, True]
    assert "cannot be recovered" in found["repository"]["error"]
    assert found["copy"]["worst_case_loss_s"] == 3660 + 2 * 86400


def test_a_copy_that_is_missing_or_of_another_volume_fails(cli, drill, tmp_path):
    aged(tmp_path)
    assert drill(HOURLY + COPY, code=3).by_source["copy"]["error"]
    cli("copy", aged(tmp_path / "other"), tmp_path / "vault")
    assert "another volume" in drill(HOURLY + COPY, code=3).stderr


def test_scratch_space_inside_the_volume_is_refused(cli, tmp_path):
    volume = aged(tmp_path)
    assert "belongs to the volume" in cli("drill", volume, "--scratch", volume / "history", code=2).stderr


def test_a_served_volume_remembers_its_policy_and_seals_nothing_for_a_drill(drill, tmp_path):
    (tmp_path / "p.toml").write_text(HOURLY + COPY + '[split]\nto = ["a.raw", "b.raw"]\nevery = "1d"')
    settings = with_policy(Settings(), tmp_path / "p.toml")
    with make_volume(tmp_path, noise(SIZE), background=True) as volume, Server(volume, settings):
        wait_until(lambda: len(load_record(volume.path, volume.catalogue.config.id).turns) == 2)
        (tmp_path / "p.toml").unlink()
        assert [each["data_loss_s"] for each in drill().by_source.values()] == [0, 0, 0, 0]
        volume.write(0, noise(512, 1))
        found = drill().by_source
        assert all(each["verified"] for each in found.values())
        assert 0 < found["split mirror"]["data_loss_s"] < found["split mirror"]["worst_case_loss_s"]
        assert volume.points()[-1].id == 1 and volume.status().unsealed
        flip(tmp_path / "a.raw", 5)
        assert "does not match" in drill(code=3).by_source["split mirror"]["error"]


def test_continuous_history_loses_nothing(drill, tmp_path):
    now = [time.time() - 7200]
    with make_volume(tmp_path, noise(SIZE), clock=lambda: now[0]) as volume:
        volume.keep_continuous(86400)
        for n in range(4):
            now[0] += 1500
            volume.write(512 * n, noise(512, n + 1))
        volume.point()
    found = drill(HOURLY + 'continuous = "1d"\n[objectives.object]\ntarget_age = "65m"').by_source["volume"]
    assert (found["verified"], found["data_loss_s"], found["worst_case_loss_s"]) == (True, 0, 0)


def test_a_standby_is_recovered_only_on_its_own_host(drill, tmp_path):
    with (
        standing_by(tmp_path / "b") as standby,
        make_volume(tmp_path, noise(SIZE), background=True) as volume,
    ):
        text = f'{HOURLY}[mirror]\nto = "127.0.0.1:{standby.listening}"\n[objectives.site]\ndata_loss = "1h"'
        (tmp_path / "p.toml").write_text(text)
        with Server(volume, with_policy(Settings(), tmp_path / "p.toml")):
            wait_until(lambda: operations.status(volume.path).mirror.state == "in sync")
            there = drill().by_source["standby"]
            assert (there["verified"], there["recovery_time_s"], there["data_loss_s"]) == (False, None, 0)
            assert drill(text, volume="b").by_source["this standby"]["verified"]
    assert "the data loss is unknown" in drill(code=3).stderr


def test_the_slowest_probe_sets_the_time_and_a_slow_disk_widens_the_bound(tmp_path):
    rates = Rates(bytes=20480, fixed_s=1, source=8, scratch=16, together=4, sync_s=2)
    assert rates.recovery_time_s == 5121
    with Volume.open(aged(tmp_path)) as volume:
        policy = stretched(read_policy(parse_toml(HOURLY, "p.toml")), volume.points(), 512, rates)
    assert policy.storing.worst == 3600 + 1024 / 4 + 2 * SYNCS_PER_POINT


@pytest.fixture
def still_clock(monkeypatch):
    """The probes' time, in a list: it all but stands still unless the test moves it."""
    now = [0.0]

    def clock():
        now[0] += 1e-6
        return now[0]

    monkeypatch.setattr(time, "perf_counter", clock)
    return now


@pytest.mark.parametrize("joint", [(9, 2, 3), (3, 9, 2), (2, 3, 9)])
def test_one_disturbed_probe_does_not_set_the_prediction(tmp_path, still_clock, joint):
    (tmp_path / "source").write_bytes(noise(8192))
    costs = iter((1, 1, *joint))

    class Disturbed(rehearsal.FileFeed):
        def fetch(self, lbas):
            still_clock[0] += next(costs)
            return super().fetch(lbas)

    found = probe(lambda: Disturbed(tmp_path / "source", 4096, ""), tmp_path, silent)
    assert found.recovery_time_s == pytest.approx(3, abs=0.01)


def test_what_a_sample_reads_whole_is_a_fixed_cost_and_no_part_of_a_rate(tmp_path, monkeypatch, still_clock):
    """On a clock that only reading moves: 7 s for a scattered pack that is not cached, and 1 s for a dense one."""
    with Volume.create(tmp_path / "vol", 1 << 30) as volume:
        volume.write(0, noise(8192))
        (dense,) = pack_files(volume.path, volume.point().id, "delta")
        volume.write_many([(1 << 20, noise(4096, 1)), (1 << 29, noise(4096, 2))])
        (scattered,) = pack_files(volume.path, volume.point().id, "delta")
    now, cached, read = still_clock, set(), Shelf._read

    def slow_read(shelf, ref, start, end):
        if end < ref.size and ref.id not in cached:
            cached.add(ref.id)
            now[0] += {dense.name: 1, scattered.name: 7}[ref.id]
        return read(shelf, ref, start, end)

    monkeypatch.setattr(Shelf, "_read", slow_read)
    monkeypatch.setattr(rehearsal, "_evict", lambda paths: cached.difference_update(p.name for p in paths))
    found = probe(lambda: rehearsal.PointFeed(Repository.open(tmp_path / "vol/history"), 2), tmp_path, silent)
    assert (found.fixed_s, found.recovery_time_s) == pytest.approx((7, 8), abs=0.01)


def test_the_bound_counts_every_sync_that_a_point_takes(tmp_path, monkeypatch):
    with make_volume(tmp_path, noise(SIZE)) as volume:
        volume.keep_continuous(60)
        volume.write(0, noise(1024, 1))
        with volume.writer.lock:
            volume.writer.drain()  # so that the point has two runs to merge
        volume.write(0, noise(1024, 2))
        syncs = []
        for name in ("fsync", "fdatasync"):
            monkeypatch.setattr(os, name, syncs.append)
        volume.point()
        assert 0 < len(syncs) <= SYNCS_PER_POINT
