import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time

import pytest

from blockprot.recovery.view import View
from blockprot.storage.disk import Space
from tests.support.iologs import WORKED_EXAMPLE, iolog

TWO_VOLUMES = "".join(f"12816637{t}000000001,web,{t % 2},Write,0,512,1\n" for t in range(5))


@pytest.fixture
def trace(tmp_path):
    return iolog(tmp_path / "trace", WORKED_EXAMPLE)


def test_the_json_has_the_promised_keys_and_states_the_settings(cli, trace):
    flags = "--mode all --every 10s --change 25% --compressibility 0.5 --seed 7 --depth 4 --verify all --json"
    found = cli("replay", trace, *flags.split()).json
    assert list(found["modes"]) == ["cow", "incremental", "cup"]
    cow = found["modes"]["cow"]
    assert cow["iops"] == pytest.approx(4 / cow["seconds"])
    assert cow["penalty"] == pytest.approx(1 - cow["iops"] / found["modes"]["incremental"]["iops"])
    assert cow["points"] == 3 and cow["stored_bytes"] > found["modes"]["cup"]["stored_bytes"]
    assert cow["undo"] == {"recovered": 3, "refused": 0, "wrong": 0}
    assert cow["redo"] == {"recovered": 1, "refused": 2, "wrong": 0}
    stated = {"change": 0.25, "compressibility": 0.5, "seed": 7, "depth": 4, "every_s": 10, "verify": "all"}
    assert stated.items() <= found["settings"].items()
    assert found["evaluation"]["cup"]["failures"]["live disk lost"]["data_loss_s"] == 10


def test_one_mode_is_reported_alone_and_a_sample_is_stated(cli, trace):
    text = " ".join(cli("replay", trace, "--mode", "cow", "--every", "10s", "--verify", 2).stdout.split())
    assert text.startswith("To recover both sampled points, cow needed the live image.")
    assert "a sample of 2 of the 3 points" in text and "baseline" not in text


def test_a_trace_can_come_from_a_pipe(cli, trace):
    found = cli("replay", "-", "--mode", "cup", "--json", input=trace.read_bytes()).json
    assert found["modes"]["cup"]["redo"]["recovered"] == 2
    assert list(found["evaluation"]) == ["cup"]


def test_a_trace_with_no_duration_is_replayed_but_not_evaluated(cli, tmp_path):
    result = cli("replay", iolog(tmp_path / "trace", WORKED_EXAMPLE[:1]), "--mode", "cup", "--json")
    assert result.json["evaluation"] is None and "no rates" in result.stderr


def test_several_volumes_need_a_choice(cli, tmp_path):
    (tmp_path / "trace").write_text(TWO_VOLUMES)
    assert "'web_0', 'web_1'; choose one with --volume" in cli("replay", tmp_path / "trace", code=2).stderr
    assert cli("replay", tmp_path / "trace", "--volume", "web_1", "--json").json["requests"] == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mode xor", "There is no mode 'xor'"),
        ("--depth 0", "--depth must be at least 1"),
        ("--change 0", "--change must be more than 0%"),
        ("--change 25", "write it like 25%"),
        ("--change nan", "write it like 25%"),
        ("--compressibility 100%", "less than 100%"),
        ("--every 1ns", "--every must be from 1 ms"),
        ("--seed -1", "--seed must not be negative"),
        ("--verify 1", "--verify must be at least 2"),
        ("--verify some", "a number of points or 'all'"),
        ("--scratch missing", "There is no directory missing"),
        ("--html trace --force", "trace is the trace"),
        ("--html page", "add --force"),
    ],
)
def test_bad_flags_get_one_sentence(cli, trace, monkeypatch, flags, message):
    monkeypatch.chdir(trace.parent)
    trace.with_name("page").touch()
    assert message in cli("replay", trace, *flags.split(), code=2).stderr


def test_a_trace_with_no_writes_is_refused(cli, tmp_path):
    assert "holds no writes" in cli("replay", iolog(tmp_path / "t", [(0, "read", 0, 512)]), code=2).stderr


def test_too_little_room_is_said_before_the_work(cli, trace, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: Space(4096, 4096))
    assert "name another place with --scratch" in cli("replay", trace, code=1).stderr


def test_wrong_bytes_lead_the_report_and_exit_3(cli, trace, monkeypatch):
    real = View.recover

    def lying(view, lbas):
        found = real(view, lbas)
        found.blocks[0, 0] ^= 1
        return found

    monkeypatch.setattr(View, "recover", lying)
    assert cli("replay", trace, "--mode", "cup", code=3).stdout.startswith("Recovery returned wrong bytes 4")
    assert cli("replay", trace, "--mode", "cup", "--json", code=3).json["modes"]["cup"]["undo"]["wrong"] == 2


def test_a_terminated_run_leaves_no_scratch(tmp_path):
    with subprocess.Popen([sys.executable, "-m", "blockprot", "demo", "--scratch", tmp_path]) as process:
        while process.poll() is None and not any(tmp_path.glob("*/volume-*")):
            time.sleep(0.02)
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM
    assert os.listdir(tmp_path) == []


def test_the_demo_leads_with_the_answer_and_ends_with_the_evaluation(cli, monkeypatch):
    monkeypatch.setattr("blockprot.cli.commands.demo._FIRST_S", 5.0)
    text = cli("demo").stdout
    assert text.startswith("cup recovered both points, whether the live image or the full backup was lost;")
    assert "modelled on the measured rates" in text and len(text.splitlines()) < 35


def test_the_demo_works_in_memory_only_where_there_is_room(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("blockprot.cli.commands.demo._FIRST_S", 1.0)
    monkeypatch.setattr("blockprot.cli.commands.demo._MEMORY", tmp_path)
    for room, expected in ((0, str(tmp_path)), (1 << 60, tempfile.gettempdir())):
        monkeypatch.setattr("blockprot.cli.commands.demo._ROOM", room)
        assert cli("demo", "--json").json["directory"] == expected


def test_a_week_of_a_sparse_disk_replays(cli, traces):
    found = cli("replay", traces / "msr/wdev_3.csv", "--mode", "cup", "--every", "6h", "--json").json
    cup = found["modes"]["cup"]
    assert cup["points"] > 10
    assert cup["undo"] == cup["redo"] == {"recovered": cup["points"], "refused": 0, "wrong": 0}
