import pytest

from blockprot.design.application import Application
from blockprot.design.plan import ApplicationPlan, Outcome, Settings
from blockprot.design.policy_text import policy_text
from blockprot.models.formulas import PenaltyRates
from blockprot.models.policyfile import read_policy
from blockprot.models.tomlfile import parse_toml, read_toml
from blockprot.models.workload import Workload


@pytest.mark.parametrize("rates", [("1", "1"), ("500", "500k"), ("5M", "5M")])
def test_a_written_policy_holds_the_design_and_can_be_judged(cli, tmp_path, rates):
    flags = "--outage-rate", rates[0], "--loss-rate", rates[1], "--write-policy", tmp_path / "p.toml"
    result = cli("design", "--example", "cello", *flags, "--json")
    settings, policy = result.json["applications"][0]["settings"], read_policy(read_toml(tmp_path / "p.toml"))
    assert (policy.standby and policy.standby.protocol) == settings["mirror"]
    assert (policy.backups and policy.backups.every) == settings["full_interval_s"]
    assert "leaves out the design's hardware" in result.stderr
    assert cli("evaluate", tmp_path / "p.toml", "--json").json["failures"]["site"]["source"]
    assert "already exists" in cli("design", "--example", "cello", *flags, code=2).stderr


def test_shared_techniques_become_points_a_copy_and_a_batch_mirror():
    settings = Settings(
        "failover", None, "async", 600, "cow", 3600, 86400, full_interval_s=604800, vault_interval_s=2419200
    )
    plan = ApplicationPlan('a "b"', "any", settings, {"array": Outcome(1, "mirror", 0, 0, 700, 0, 0)})
    written = policy_text(plan, Application(plan.name, Workload(1e9, 1e3, 1e3), PenaltyRates(1, 2), rpo=900))
    policy = read_policy(parse_toml(written.text, "p.toml"))
    assert (policy.name, policy.mode, policy.penalty_rates) == ('a "b"', "cow", PenaltyRates(1, 2))
    assert (policy.standby.protocol, policy.standby.cadence.every) == ("batch", 600)
    assert (policy.points.cadence.every, policy.keep.within) == (3600, 86400)
    assert policy.copies[0].cadence.every == 2419200
    assert {objective.data_loss_s for objective in policy.objectives.values()} == {900}
    assert "never fails over by itself" in " ".join(written.notes)
    assert "up to 20 min under this policy" in written.notes[-1]


def test_one_of_several_applications_must_be_chosen(cli, tmp_path):
    result = cli("design", "--example", "peer-sites", "--write-policy", tmp_path / "p.toml", code=2)
    assert "add --application" in result.stderr
