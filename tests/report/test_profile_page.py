import pytest

from blockprot.report.page import render_html
from blockprot.report.profile_page import profile_page, traces_page
from blockprot.traces import demo_trace, open_trace
from blockprot.traces.measure import profile_trace

HOSTILE = "<img src=x onerror=alert(1)>"


def test_the_page_leads_with_the_answer(cli, browser, tmp_path):
    cli("profile", demo_trace(), "--window", "1m", "--window", "1h", "--html", tmp_path / "page.html")
    view = browser.check(tmp_path / "page.html")
    assert "Writes averaged 751 KiB/s over 12 min" in view.text[:200]
    assert "1 h window is longer than what was measured" in view.text
    assert view.charts == 2


def test_names_stay_text(cli, browser, tmp_path):
    rows = (f"12816637{t}000000001,{HOSTILE},{t % 2},Write,0,512,1\n" for t in range(3))
    (tmp_path / "<b>.csv").write_text("".join(rows))
    cli("profile", tmp_path / "<b>.csv", "--html", tmp_path / "page.html")
    view = browser.check(tmp_path / "page.html")
    assert f"{HOSTILE}_0" in view.text and "<b>.csv" in view.text


@pytest.mark.parametrize(
    ("rows", "answer"),
    [
        ("1,5,28,512,0\n1,99,28,512,0\n", "Nothing was written"),
        ("1,5,2a,512,0\n", "Writes of 512 B changed 4 KiB"),
    ],
)
def test_a_trace_with_no_writes_or_no_duration_still_has_a_page(tmp_path, rows, answer):
    (tmp_path / "trace").write_text(rows)
    profile = profile_trace(open_trace(tmp_path / "trace"))
    assert answer in render_html(profile_page(profile))
    assert answer in render_html(traces_page([profile]))
