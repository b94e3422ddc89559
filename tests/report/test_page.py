import pytest

from blockprot.report import charts
from blockprot.report.amounts import format_money_short, format_rate
from blockprot.report.charts import Axis, Line, Series, Span
from blockprot.report.page import Cell, Page, Section, Table, Tile, render_html, render_text
from blockprot.units import format_duration

NAME = '<img src=x>"$\\frac{$ 数\x1b[2J'
SHOWN = NAME.replace("\x1b", "\\x1b")


def page_of_everything(name):
    series = [Series(name, [3, None]), Series("b", [0, 2])]
    time, money = Axis(name, format_duration), Axis(name, format_money_short, log=True)
    blocks = [
        name,
        Table([name] * 5, [[name, Cell(name, "bad"), 1, "", "x" * 200]], "lr"),
        charts.line_chart(name, [Line(name, [0, 3600], [1e6, 9e6])], time, Axis("", format_rate)),
        charts.bar_chart(name, [name, "x" * 200], series),
        charts.stacked_bar_chart(name, [name, "b"], series),
        charts.span_chart(name, [Span(name, 0, 60, name), Span("b", 60, 600, "b")], time),
        charts.grid_chart(name, [[name, "b"], ["b", "b"]], [10, 1e4], [10, 1e6], money, money),
    ]
    return Page(name, name, [Tile(name, name, name)], [Section(name, blocks)], [name], name)


def test_names_stay_text_in_a_browser(browser, tmp_path):
    (tmp_path / "page.html").write_text(render_html(page_of_everything(NAME)), encoding="utf-8")
    view = browser.check(tmp_path / "page.html")
    assert view.charts == 5
    assert SHOWN in view.text
    drawn = browser.evaluate("[...document.querySelectorAll('svg')].map(svg => svg.textContent)")
    assert all(SHOWN in text for text in drawn)


def test_names_cannot_drive_the_terminal():
    text = render_text(page_of_everything(NAME))
    assert text.startswith(SHOWN)
    assert "\x1b" not in text


@pytest.mark.filterwarnings("error")
def test_charts_of_nothing_but_zeros_are_drawn():
    log = Axis(log=True)
    for chart in (
        charts.line_chart("", [Line("a", [0], [0])], log, log),
        charts.bar_chart("", ["a"], [Series("a", [0])]),
        charts.span_chart("", [], log),
    ):
        assert chart.svg().startswith("<svg viewBox")


def test_ticks_are_round_in_the_units_shown():
    line = Line("a", [0, 7200], [0, 9 * 2**20])
    svg = charts.line_chart("", [line], Axis("", format_duration), Axis("", format_rate)).svg()
    assert ">30 min<" in svg
    assert ">4 MiB/s<" in svg


@pytest.mark.parametrize(
    ("dollars", "text"), [(0, "$0"), (10, "$10"), (2.5, "$2.50"), (852_372, "$852k"), (999_900, "$1M")]
)
def test_short_money_has_three_digits(dollars, text):
    assert format_money_short(dollars) == text
