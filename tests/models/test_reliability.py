import math
from dataclasses import replace

import pytest

from blockprot.models.examples import find_example
from blockprot.models.quantities import DAY, YEAR
from blockprot.models.reliability import Fault, Hierarchy, Store, assess, longest_delay, read_hierarchy

SERVER = read_hierarchy(find_example("file-server").table())


def test_a_fault_that_destroys_several_levels_counts_once():
    result = assess(
        Hierarchy("h", (Store("a"), Store("b", 5), Store("c", 50)), (Fault("f", 1000, ("a", "b")),))
    )
    assert (result.mttdl, result.loss_rate) == (1000, 0.05)
    assert result.mttf == {"a": 1000, "b": 1000, "c": math.inf}


def test_a_history_charges_the_faults_that_nothing_survives():
    assert assess(replace(SERVER, history=DAY)).loss_rate == pytest.approx(0.001153682)


@pytest.mark.parametrize("level", [1, 2])
def test_the_longest_delay_gives_exactly_the_loss_rate_asked_for(level):
    delay = longest_delay(SERVER, 0.002, SERVER.levels[level].name).longest
    levels = tuple(
        replace(store, delay=delay) if i == level else store for i, store in enumerate(SERVER.levels)
    )
    assert assess(replace(SERVER, levels=levels)).loss_rate == pytest.approx(0.002)


def test_the_delay_stops_at_the_next_levels():
    delay = longest_delay(SERVER, 0.5)
    assert (delay.longest, delay.limited_by) == (DAY, "tape")


@pytest.mark.parametrize("rate", ["10h/year", "10 hours per year", repr(36_000 / YEAR)])
def test_a_loss_rate_is_a_fraction_or_a_time_a_year(cli, rate):
    result = cli("reliability", "--example", "file-server-rio", "--max-loss", rate, "--json").json
    assert result["longest_delay"]["delay_s"] == pytest.approx(0.4 * 3600 / 0.3)


def test_a_loss_rate_that_no_delay_holds_exits_3(cli):
    message = cli("reliability", "--example", "file-server", "--max-loss", "1e-4", code=3).stderr
    assert "even the shortest loses 0.0010959" in message
    assert (
        "not a loss rate" in cli("reliability", "--example", "file-server", "--max-loss", "x", code=2).stderr
    )


def test_a_second_hierarchy_gets_the_delay_that_matches_the_first(cli):
    both = cli("reliability", "--example", "file-server", "--example", "file-server-rio", "--json").json
    assert both["hierarchies"][1]["longest_delay"]["delay_s"] == pytest.approx(315)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [('["disk"]', '["disc"]', "Did you mean 'disk'"), ('"1 day"', '"1 s"', "sooner than 'disk'")],
)
def test_a_mistake_is_named_with_its_line(cli, tmp_path, old, new, complaint):
    text = find_example("file-server").text
    (tmp_path / "h.toml").write_text(text.replace(old, new))
    line = text[: text.index(old)].count("\n") + 1
    message = cli("reliability", tmp_path / "h.toml", code=2).stderr
    assert f"line {line}: " in message
    assert complaint in message
