"""``derived.csv`` holds the papers' figures, and the values derived for them apart from this code."""

import csv
from pathlib import Path

import pytest

from blockprot.models.figures import papers

with (Path(__file__).parent / "derived.csv").open() as file:
    DERIVED = {row["id"]: row for row in csv.DictReader(file)}

EXAMPLES = {"f_i": "full-incremental", "link1": "mirror-1", "link10": "mirror-10"}


@pytest.fixture(scope="module")
def computed():
    return {figure.id: figure for paper in papers() for figure in paper.figures}


def test_no_figure_is_missing_or_extra(computed):
    assert set(computed) == set(DERIVED)


@pytest.mark.parametrize("id", DERIVED)
def test_a_figure_matches_its_derived_value_and_any_difference_has_a_reason(computed, id):
    figure, row = computed[id], DERIVED[id]
    assert figure.computed == pytest.approx(float(row["derived"]), rel=1e-6)
    assert figure.published == float(row["published"])
    assert figure.agrees == (row["agrees"] == "yes") == (not figure.reason)


@pytest.mark.parametrize("id", [id for id, row in DERIVED.items() if row["streamed"]])
def test_the_streamed_rule_matches_its_derived_value(cli, id):
    _, table, *design, scope, _ = id.split(".")
    name = EXAMPLES.get(design[0], design[0]) if table == "t7" else "baseline"
    failures = cli("evaluate", "--example", name, "--rule", "streamed", "--json").json["failures"]
    hours = 1 if scope == "object" else 3600
    assert failures[scope]["recovery_time_s"] / hours == pytest.approx(
        float(DERIVED[id]["streamed"]), rel=1e-6
    )


def test_the_command_gives_a_reason_for_every_difference_in_every_paper(cli):
    listed = cli("figures", "--differences", "--json").json["figures"]
    assert {"km", "cl", "fast"} <= {figure["id"].partition(".")[0] for figure in listed}
    assert all(figure["reason"] and figure["published"] is not None for figure in listed)
