import gzip
import re

import pytest

from blockprot.cli.workloads import load_workload

ROWS = "".join(f"{t % 2},W,{t % 10 * 4096},4096,{1577808000000000 + t * 10**6}\n" for t in range(202))


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text(ROWS)
    return path


def test_json_has_the_documented_keys(cli, trace):
    found = cli("profile", trace, "--window", "20s", "--volume", "1", "--json").json
    wanted = {
        "volume": "1",
        "reads": 0,
        "writes": 101,
        "bytes_read": 0,
        "bytes_written": 101 * 4096,
        "duration_s": 200,
        "highest_byte": 40959,
        "distinct_4k_written": 5,
        "avg_update_rate": 101 * 4096 / 200,
        "burst_multiplier": pytest.approx(200 / 101),
        "unique_update_rate": [
            {"window_s": 20, "mean": 1024, "p95": 1024, "max": 1024, "windows": 10, "extrapolated": False}
        ],
    }
    (volume,) = found["volumes"]
    assert (found["format"], {key: volume[key] for key in wanted}) == ("alibaba", wanted)


def test_standard_input_gives_the_same_as_a_file(cli, trace):
    piped = cli("profile", "-", "--json", input=gzip.compress(ROWS.encode()))
    assert piped.json == cli("profile", trace, "--json").json


def test_a_window_longer_than_the_trace_is_called_extrapolated(cli, trace):
    result = cli("profile", trace, "--volume", "0", "--window", "1d")
    assert "extrapolated" in result.stdout
    assert "longer than what was measured" in result.stderr


@pytest.mark.parametrize("volume", [None, "1"])
def test_a_workload_file_stands_for_its_trace(cli, trace, tmp_path, volume):
    result = cli("profile", trace, "-o", tmp_path / "saved", *(["--volume", volume] if volume else []))
    assert load_workload(tmp_path / "saved") == load_workload(trace, volume=volume)
    assert ("sum of the 2 volumes" in result.stderr) == (volume is None)


@pytest.mark.parametrize("command", ["evaluate --example baseline", "design --example cello"])
def test_a_workload_takes_the_flags_of_a_trace(cli, trace, tmp_path, command):
    trace.write_text("time,op,offset,length\n0,w,0,512\n900,w,8192,512\n")
    command = *command.split(), "--json"
    assert "give --time-unit" in cli(*command, "--workload", trace, code=2).stderr
    cli("profile", trace, "--time-unit", "s", "-o", saved := tmp_path / "saved")
    direct = cli(*command, "--workload", trace, "--time-unit", "s").json
    assert direct == cli(*command, "--workload", saved).json != cli(*command).json
    for misplaced in ((), ("--workload", saved)):
        assert "--time-unit describes a trace" in cli(*command, *misplaced, "--time-unit", "s", code=2).stderr


def test_a_trace_that_a_design_names_and_that_needs_flags_points_to_profile(cli, trace, tmp_path):
    trace.write_text("time,op,offset,length\n1,w,0,512\n")
    text = re.sub(r"(?ms)^\[workload\].*?(?=^\[(?!\[?workload))", "", cli("example", "cello").stdout)
    (tmp_path / "design.toml").write_text(f'workload = "{trace.name}"\n{text}')
    assert "'blockprot profile -o'" in cli("design", tmp_path / "design.toml", code=2).stderr


@pytest.mark.parametrize("flag", ["-o", "--html"])
def test_no_file_is_overwritten_by_accident(cli, trace, tmp_path, flag):
    (kept := tmp_path / "kept").write_text("mine")
    assert "--force" in cli("profile", trace, flag, kept, code=2).stderr
    cli("profile", trace, flag, trace, "--force", code=2)
    assert (kept.read_text(), trace.read_text()) == ("mine", ROWS)


def test_separate_traces_give_what_each_gives_alone(cli, trace, tmp_path):
    (other := tmp_path / "other").write_text("1,5,2a,512,0\n1,9,28,512,0\n")
    alone = [{"trace": str(path), **cli("profile", path, "--json").json} for path in (trace, other)]
    assert cli("profile", trace, other, "--each", "--json").json == {"traces": alone}


def test_names_cannot_drive_the_terminal(cli, trace):
    trace.write_text("128166372000000001,\x1b[2J,0,Write,0,512,1\n")
    assert "\\x1b[2J_0" in cli("profile", trace).stdout


@pytest.mark.parametrize(
    "flags", [["--window", "1ns"], ["--burst-window", "999y"], ["--stage", "X"], ["missing"]]
)
def test_bad_arguments_exit_2(cli, trace, flags):
    assert cli("profile", trace, *flags, code=2).stderr.startswith("Error: ")
