import pytest

from blockprot.cli.design_options import SOLVER
from blockprot.design.shared.solve import SOLVERS

CELLO = ("design", "--example", "cello")


@pytest.fixture
def file(edited, tmp_path):
    def write(name, *changes):
        path = tmp_path / "design.toml"
        path.write_text(edited(name, *changes))
        return path

    return write


@pytest.fixture
def trace(tmp_path):
    """A write of 1 MiB every second, each to a new place."""
    rows = (f"{128166372000000000 + i * 10**7},db,0,Write,{i << 20},{1 << 20},100\n" for i in range(600))
    path = tmp_path / "db.csv"
    path.write_text("".join(rows))
    return path


def test_the_command_offers_every_solver():
    assert list(SOLVER.choices) == list(SOLVERS)


@pytest.mark.parametrize("rate", ["500000", "5e5", "$500k", "$500,000/h", "$12M/day"])
def test_penalty_rates_are_dollars_an_hour(cli, rate):
    plan = cli(*CELLO, "--outage-rate", rate, "--loss-rate", 500, "--json").json
    assert plan["total"] == pytest.approx(592_329.3) == plan["lower_bound"]
    assert plan["outlay"] == pytest.approx(588_146)
    settings = plan["applications"][0]["settings"]
    assert (settings["mirror"], settings["mirror_window_s"], settings["recovery"]) == (
        "batch",
        60,
        "failover",
    )


def test_the_text_says_what_to_do_and_why_the_others_lose(cli):
    text = " ".join(
        cli(*CELLO, "--outage-rate", 500, "--loss-rate", 500, "--rto", "30h", "--map").stdout.split()
    )
    assert (
        "a full backup every 4 h, on 2 LTO drives. After a failure, rebuild onto the occupied spare" in text
    )
    assert "$357,781 takes 38.7 h, past the RTO" in text
    assert "$141k more outlay, $4.49k less outage" in text
    assert "LTO drives Outlay Total 2 $367,639 $380,491" in text


def test_a_design_is_fixed_by_flags_or_in_the_file(cli, file):
    flags = cli(*CELLO, "--fix", "technique=async", "--fix", "recovery=hot", "--fix", "units=4", "--json")
    written = cli(
        "design", file("cello", '[fixed]\ntechnique = "async"\nrecovery = "hot"\nunits = 4'), "--json"
    )
    assert flags.json == written.json
    assert flags.json["total"] == pytest.approx(1_099_299)


def test_a_shared_design_is_fixed_in_the_file(cli, file):
    pin = 'count = 2\ntechnique = "sync failover + backup"\nprimary = "Site 1/EVA8000"\nmirror = "site 2/eva8000"\nout'
    plan = cli("design", file("peer-sites", ("count = 2\nout", pin)), "--json").json
    assert plan["solver"] == "fixed"
    assert plan["outlay"] == pytest.approx(2_342_947 + 500_000 / 3, abs=1)


def test_the_map_has_every_pair_of_rates(cli):
    document = cli(*CELLO, "--map", "--json").json
    assert sum(map(len, document["map"])) > 500
    assert (document["map"][0][0]["technique"], document["map"][-1][-1]["technique"]) == ("tape", "sync")
    assert min(document["curve"]["total"]) == pytest.approx(document["total"])


def test_no_design_exits_3_with_one_json_document(cli):
    result = cli(*CELLO, "--rto", "5s", "--json", code=3)
    assert result.json["total"] is None and "the rto is 5 s" in result.json["blocked"]
    assert "the rto is 5 s" in result.stderr


def test_a_trace_can_be_the_workload(cli, trace):
    plan = cli(*CELLO, "--workload", trace, "--fix", "technique=async", "--json").json
    assert plan["applications"][0]["failures"]["site"]["data_loss_s"] == pytest.approx(100, rel=0.01)


def test_an_application_may_name_a_trace_beside_its_file(cli, file, trace):
    students = (
        '{ size = "500 GiB", access_rate = "5 MiB/s", update_rate = "0.5 MiB/s", burst_multiplier = 4 }'
    )
    path = file("peer-sites", (students, '{ from = "db.csv", size = "500 GiB" }'))
    (network,) = (
        item for item in cli("design", path, "--json").json["purchases"] if item["kind"] == "network"
    )
    assert network["units"] * 20 * network["utilisation"] >= 59.9


@pytest.mark.parametrize(("example", "charts"), [("cello", 4), ("peer-sites", 3)])
def test_the_page_has_its_charts_and_escapes_names(cli, file, tmp_path, example, charts):
    name = '"cello"' if example == "cello" else '"Web service"'
    page = tmp_path / "page.html"
    path = file(example, (name, '"<script>$x$"'))
    cli("design", path, "--html", page)
    assert page.read_text().count("<svg") == charts
    assert "&lt;script&gt;" in page.read_text() and "<script" not in page.read_text()
    assert "--force" in cli("design", path, "--html", page, code=2).stderr


def test_a_sweep_prints_a_row_for_each_value(cli, monkeypatch):
    monkeypatch.setattr("blockprot.parallel.processors", lambda: 1)
    lines = cli("sweep", "--example", "cello", "--vary", "site-rate=every 1000 years,1").stdout.splitlines()
    assert lines[-2].split()[0] == "0.001" and "tape" in lines[-2]
    assert lines[-1].split() == ["1", "best", "batch,", "failover"]
    assert any("$588,979" in line for line in lines)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["design"], "cello, four-sites, peer-sites"),
        (["design", "x.toml", "--example", "cello"], "not both"),
        ([*CELLO, "--loss-rate", "-5"], "--loss-rate: expected a number"),
        ([*CELLO, "--outage-rate", "nan"], "--outage-rate: expected a number"),
        ([*CELLO, "--rto", "soon"], "--rto: 'soon' is not a duration"),
        ([*CELLO, "--solver", "genetic"], "always solved exactly"),
        ([*CELLO, "--fix", "async"], "KEY=VALUE"),
        ([*CELLO, "--fix", "hardware=LT0"], "Did you mean 'LTO'"),
        ([*CELLO, "--fix", "technique=sync", "--fix", "batch=1h"], "batch technique alone"),
        (["design", "--example", "peer-sites", "--map"], "--map is for one application"),
        (["sweep", "--example", "cello", "--vary", "bandwith=2"], "Did you mean 'bandwidth'"),
        (["sweep", "--example", "cello", "--vary", "capacity"], "list the values"),
        (["sweep", "--example", "cello", "--vary", "capacity=0"], "more than zero"),
    ],
)
def test_bad_arguments_are_explained(cli, args, message):
    assert message in cli(*args, code=2).stderr


@pytest.mark.parametrize(
    ("example", "old", "new", "message"),
    [
        ("cello", "raid_copies", "raid_copys", "Did you mean 'raid_copies'"),
        ("cello", '"6 MiB/s"', "6", "needs a unit"),
        ("cello", 'name = "OC3"', 'name = "t3"', "already a [[network]]"),
        ("cello", '"1min", "5min", "1h", "4h", "12h", "24h"', "", "between 1 and 64 windows"),
        ("peer-sites", 'mirror = "async"', 'mirror = "asink"', "Did you mean 'async'"),
        ("peer-sites", '"XP1024", "EVA8000"]', "]", "at least one array"),
        ("peer-sites", 'name = "backup"', 'name = "backup"\nfailover = true', "can fail over"),
        ("peer-sites", 'name = "Web service"', 'name = "Central bank"', "already an application"),
        ("peer-sites", 'name = "Web service"', 'name = "Web"\ntechnique = "backup"', "every application"),
        ("peer-sites", 'workload = { size = "500', 'workload = "none.csv"  # "', "there is no"),
    ],
)
def test_a_bad_file_is_explained_with_its_line(cli, file, example, old, new, message):
    error = cli("design", file(example, (old, new)), code=2).stderr
    assert message in error and "design.toml, line " in error
