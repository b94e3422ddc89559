import json
import re

import pytest

from blockprot.models.examples import all_examples, find_example


@pytest.fixture
def edited(tmp_path):
    """Saves an example with one change, and gives its path and the line of the change."""

    def save(name, old, new):
        text = find_example(name).text
        (tmp_path / "d.toml").write_text(text.replace(old, new, 1))
        return tmp_path / "d.toml", text[: text.index(old)].count("\n") + 1

    return save


@pytest.mark.parametrize(
    "example", [e for e in all_examples() if e.command in ("evaluate", "reliability")], ids=lambda e: e.name
)
def test_an_example_saved_on_windows_in_capitals_gives_the_same_result(cli, tmp_path, example):
    text = cli("example", example.name).stdout
    shouted = re.sub(r"(?m)^(\[*[a-z_.]+|(technique|scope) = .*)(?= =|\]|$)", lambda m: m[0].upper(), text)
    (tmp_path / "d.toml").write_text(shouted, encoding="utf-16", newline="\r\n")
    expected = cli(example.command, "--example", example.name, "--json").json
    assert cli(example.command, tmp_path / "d.toml", "--json").json == expected


@pytest.mark.parametrize(
    ("name", "old", "new", "complaint"),
    [
        (
            "baseline",
            "accumulation =",
            "acumulation =",
            "unknown key 'acumulation'. Did you mean 'accumulation'",
        ),
        ("baseline", "technique =", "techniqe =", "Did you mean 'technique'"),
        ("baseline", "[penalty]", "[penalties]", "Did you mean 'penalty'"),
        ("baseline", '"split-mirror"', '"spilt-mirror"', "Did you mean 'split-mirror'"),
        ("baseline", 'device = "tape library"', 'device = "tape libary"', "Did you mean 'tape library'"),
        ("baseline", 'ready_after = "9 h"', "ready_after = 9", "needs a unit"),
        ("baseline", 'propagation = "48 h"', 'propagation = "8 days"', "longer than the accumulation window"),
        ("baseline", "keep = 4", "keep = 0", "more than zero"),
        ("baseline", '"12 h" =', '"noon" =', "not a duration"),
        ("baseline", 'usable = "50%"', "usable = 50", "more than the whole"),
        ("baseline", 'site = "vault"', 'region = "west"', "the primary names no region"),
        ("baseline", 'name = "tape library"', 'name = "Array"', "taken already"),
        ("baseline", 'name = "split mirror"', 'name = "foreground"', "taken already"),
        ("full-incremental", "count = 5", "count = 7", "do not fit"),
        ("mirror-1", 'accumulation = "1 min"', "keep = 3", "unknown key 'keep'"),
    ],
)
def test_a_mistake_is_named_with_its_line(cli, edited, name, old, new, complaint):
    path, line = edited(name, old, new)
    message = cli("evaluate", path, code=2).stderr
    assert f"d.toml, line {line}: " in message
    assert complaint in message


def test_an_overloaded_device_is_named_with_its_load(cli, edited):
    message = cli("evaluate", edited("baseline", "keep = 4", "keep = 6")[0], code=2).stderr
    assert "'array' is overloaded at 116.4% of its capacity: it has 9.12 TiB and needs 10.6 TiB" in message


def test_the_streamed_rule_is_the_default(cli, edited):
    path, _ = edited("baseline", 'recovery_rule = "two-stage"', "")
    time = cli("evaluate", path, "--json").json["failures"]["array"]["recovery_time_s"]
    assert time == pytest.approx(1.697859 * 3600)


def test_a_design_that_lists_no_failures_is_judged_by_all_five(cli, tmp_path):
    (tmp_path / "d.toml").write_text(find_example("present-day").text.partition("[[failure]]")[0])
    failures = cli("evaluate", tmp_path / "d.toml", "--json").json["failures"]
    sources = {scope: failure["source"] for scope, failure in failures.items()}
    assert sources == dict.fromkeys(["object", "array", "building", "site"], "points") | {
        "region": "remote points"
    }


def test_a_failure_that_nothing_survives_has_no_figures(cli):
    failure = cli("evaluate", "--example", "mirror-1", "--json").json["failures"]["object"]
    assert [failure[key] for key in ("source", "recovery_time_s", "data_loss_s", "penalty", "total")] == [
        None
    ] * 5
    assert "It cannot recover from: object." in cli("evaluate", "--example", "mirror-1").stdout


def test_a_measured_workload_replaces_the_designs_own_and_is_said_to_be_extrapolated(cli, tmp_path):
    (tmp_path / "w.toml").write_text(
        '[workload]\nsize = "680 GiB"\nupdate_rate = "1 MiB/s"\nmeasured = "1h"\n'
        'unique_update_rate = { "10 min" = "100 KiB/s" }\n'
    )
    result = cli("evaluate", "--example", "baseline", "--workload", tmp_path / "w.toml", "--json").json
    assert result["failures"]["array"]["recovery_time_s"] == pytest.approx(
        36 + 680 * 1024 * (1 / 240 + 1 / 512)
    )
    assert "over 60 h is extrapolated" in json.dumps(result["notes"])


def test_an_example_for_another_command_or_a_misspelt_one_is_explained(cli):
    assert "blockprot reliability" in cli("evaluate", "--example", "file-server", code=2).stderr
    assert "Did you mean 'baseline'" in cli("example", "basline", code=2).stderr
    assert "mirror-10" in cli("evaluate", code=2).stderr


def test_every_example_says_what_it_is_and_which_command_reads_it(cli):
    listed = cli("example", "--json").json["examples"]
    assert len(listed) >= 10
    assert all(example["summary"] and example["command"] for example in listed)


def test_a_link_that_no_level_uses_is_pointed_out(cli, edited):
    notes = cli("evaluate", edited("mirror-1", 'via = "OC-3"', "")[0], "--json").json["notes"]
    assert len(notes) == 1
    assert "No level names 'OC-3'" in notes[0]


def test_a_trace_serves_as_the_workload(cli, tmp_path):
    rows = [f"{128166372000000000 + i * 10**7},web,0,Write,{i * 2**20},{2**20},1" for i in range(101)]
    (tmp_path / "t.csv").write_text("\n".join(rows) + "\n")
    result = cli("evaluate", "--example", "mirror-1", "--workload", tmp_path / "t.csv", "--json").json
    array = result["devices"][0]
    assert (array["capacity"], array["bandwidth"]) == pytest.approx((101 * 2**20, 1.01 * 2**20))
