import re

import pytest

from blockprot.models.examples import find_example
from blockprot.models.policy import Cadence
from blockprot.models.policyfile import read_policy
from blockprot.models.tomlfile import parse_toml

MINUTE, HOUR, DAY, YEAR = 60, 3600, 86400, 365 * 86400
WORKLOAD = '\n[workload]\nsize = "10 GiB"\nupdate_rate = "100 KiB/s"\n'
POINTS = '[points]\nevery = "5m"\nwithin = "1m"\n'


def policy_of(text):
    return read_policy(parse_toml(text, "/etc/blockprot/db.toml"))


@pytest.fixture
def judge(cli, tmp_path):
    def run(command, text, code=0):
        (tmp_path / "p.toml").write_text(text + WORKLOAD)
        result = cli(command, tmp_path / "p.toml", "--json", code=code)
        return result.stderr if code else result.json

    return run


def losses(document):
    return {scope: failure["data_loss_s"] for scope, failure in document["failures"].items()}


@pytest.mark.parametrize("within", [1, 10, 11, 25])
def test_no_run_of_a_schedule_outlasts_its_worst_case(within):
    oldest = 0
    for first in range(within + 1):
        following = 10 * (1 + (first - 0.001) // 10) if first else 10  # A turn that has passed is missed.
        oldest = max(oldest, following + within)
    assert Cadence(10, within).worst == oldest


def test_the_example_loses_a_period_and_a_window_at_each_step(cli):
    assert losses(cli("evaluate", "--example", "policy", "--json").json) == {
        "object": 5 * MINUTE,
        "array": 6 * MINUTE,
        "site": 6 * MINUTE + 2 * HOUR,
    }
    policy = read_policy(find_example("policy").table())
    assert policy.copy_loss(policy.copies[0]) == 6 * MINUTE + 2 * HOUR


def test_every_commented_line_of_the_example_is_valid():
    text = re.sub(r"(?m)^# (\[|\w+ = )", r"\1", find_example("policy").text)
    policy = policy_of(text)
    assert (policy.standby.cadence.worst, policy.splits.cadence.worst) == (2 * MINUTE, DAY)
    assert (policy.points.hook_time, policy.copies[0].to) == (40, "/etc/blockprot/vault")


@pytest.mark.parametrize(
    ("text", "array", "site"),
    [
        (POINTS + "[keep]\nlast = 5", 6 * MINUTE, None),
        ('mode = "incremental"\n' + POINTS + '[backups]\nevery = "7d"\n[keep]\nlast = 5', 6 * MINUTE, None),
        ('mode = "cow"\n' + POINTS, None, None),
        ('mode = "cow"\n' + POINTS + '[backups]\nevery = "1d"\nwithin = "1h"', 25 * HOUR, None),
        ('mode = "none"\n[backups]\nevery = "1d"\n[[copy]]\nto = "c"\nevery = "1h"', 2 * DAY, 50 * HOUR),
        (POINTS + '[repository]\nplace = "other site"', 6 * MINUTE, 6 * MINUTE),
        (
            POINTS + '[repository]\nplace = "same disk"\n[split]\nto = ["a", "b"]\nevery = "1h"',
            2 * HOUR,
            None,
        ),
        ('[mirror]\nto = "b:1"\nmode = "sync"', 0, 0),
        ('[mirror]\nto = "b:1"\nlag = "100M"\nbandwidth = "10 MiB/s"', 20, 20),
        ('[mirror]\nto = "b:1"\nmode = "batch"\nevery = "1m"\nwithin = "10s"', 70, 70),
    ],
)
def test_evaluate_reads_a_policy_as_a_design(judge, text, array, site):
    found = losses(judge("evaluate", text))
    assert (found["array"], found["site"]) == (array, site)


def test_an_older_target_meets_coarser_points():
    policy = policy_of(POINTS + 'continuous = "1h"\n[keep]\nwithin = "12h"\ndaily = 7')
    ages = MINUTE, 30 * MINUTE, 6 * HOUR, 3 * DAY, 6 * DAY
    assert list(map(policy.object_loss, ages)) == [6 * MINUTE, 0, 6 * MINUTE, 25 * HOUR + 6 * MINUTE, None]


def test_slow_hooks_widen_the_bound():
    assert policy_of('[points]\nevery = "10s"\nbefore = "x"').storing.worst == 70 + 70


def test_reliability_charges_each_fault_the_age_of_its_refuge(cli):
    found = cli("reliability", "--example", "policy", "--json").json
    damage = {fault["name"]: fault["damage_s"] for fault in found["faults"]}
    assert damage == {"crash": 5, "object": 360, "array": 360, "site": 7560}
    assert found["data_loss_rate"] == pytest.approx((6 * 5 + 360 / 5 + 360 / 5 + 7560 / 50) / YEAR)


def test_a_sync_mirror_leaves_only_the_fault_that_it_passes_on(judge):
    found = judge("reliability", POINTS + '[mirror]\nto = "b:1"\nmode = "sync"')
    assert [(fault["name"], fault["damage_s"]) for fault in found["faults"]] == [("object", 360)]
    assert found["mttdl_s"] == pytest.approx(5 * YEAR)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('[points]\nevry = "5m"', "line 2: unknown key 'evry'. Did you mean 'every'?"),
        ("[points]\nevery = 5", "line 2: every: 5 needs a unit"),
        (POINTS + 'before = "x"', "line 3: within: the hooks alone"),
        ("[keep]\ndaily = 0", "line 1: this would keep nothing"),
        ('[keep]\ndaily = 1\ntime_zone = "Mars"', "line 3: time_zone: 'Mars' is not a time zone"),
        ('[split]\nto = ["a", "a"]\nevery = "1h"', "line 2: to: name at least two files"),
        ('[[copy]]\nto = "ftp://x"\nevery = "1h"', "line 2: to: 'ftp://x' is neither"),
        ('[[copy]]\nto = "a"\nevery = "1h"\n' * 2, "line 5: to: another copy goes there"),
        ('[mirror]\nto = "b"', "line 2: to: 'b' is not an address"),
        ('[mirror]\nto = "b:1"\nevery = "1m"', 'line 3: every: it applies only to mode = "batch"'),
        ('mode = "cop"\n' + POINTS, "no mode 'cop'"),
    ],
)
def test_a_mistake_is_named(judge, text, complaint):
    assert complaint in judge("evaluate", text, code=2)
