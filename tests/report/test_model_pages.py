import pytest

from blockprot.models.examples import find_example
from blockprot.models.modes import evaluate_modes
from blockprot.models.workload import Workload
from blockprot.report.modes import modes_section
from blockprot.report.page import section_text


@pytest.mark.parametrize(
    ("args", "answer", "charts"),
    [
        (["evaluate", "--example", "baseline"], "costs $852k a year", 5),
        (["evaluate", "--example", "daily", "--example", "mirror-1"], "'mirror-1' for array and site", 4),
        (["reliability", "--example", "file-server"], "once in 54.3 days", 2),
    ],
)
def test_a_page_leads_with_the_answer_at_any_width(cli, browser, tmp_path, args, answer, charts):
    cli(*args, "--html", tmp_path / "page.html")
    view = browser.check(tmp_path / "page.html")
    assert answer in view.text[:250]
    assert view.charts == charts
    browser.open(tmp_path / "page.html", 375)
    assert browser.evaluate(
        "[...document.querySelectorAll('.table')].every(t => t.scrollWidth <= t.clientWidth)"
    )


def test_names_from_a_design_stay_text(cli, tmp_path):
    text = find_example("mirror-1").text.replace('"remote array"', '"<script>$\\\\frac$ \\u001b[2J"')
    (tmp_path / "d.toml").write_text(text)
    printed = cli("evaluate", tmp_path / "d.toml", "--html", tmp_path / "page.html").stdout
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<script>$\\frac$ \\x1b[2J" in printed
    assert "&lt;script&gt;$\\frac$" in page
    assert "<script" not in page


def test_a_page_is_not_overwritten_without_force(cli, tmp_path):
    (tmp_path / "page.html").write_text("mine")
    cli("reliability", "--example", "file-server", "--html", tmp_path / "page.html", code=2)
    assert (tmp_path / "page.html").read_text() == "mine"


def test_the_modes_table_states_its_assumptions():
    text = " ".join(
        section_text(
            modes_section(evaluate_modes(Workload(2**36, 2**22, 2**20, 1, ((60, 2**19),)), 300))
        ).split()
    )
    assert "bad write, no backup 5 min; undo in 7.98 s unrecoverable 5 min; undo in 7.98 s" in text
    assert "a point every 5 min" in text
    assert "over 5 min is extrapolated" in text
