from tests.support.iologs import WORKED_EXAMPLE, iolog


def test_the_page_leads_with_the_answer_and_keeps_names_as_text(cli, browser, tmp_path):
    trace = iolog(tmp_path / "<img src=x>", WORKED_EXAMPLE)
    cli("replay", trace, "--every", "10s", "--html", tmp_path / "page.html")
    view = browser.check(tmp_path / "page.html")
    assert "Replay of <img src=x>" in view.text[:100] and "cup recovered all 3 points" in view.text[:100]
    for title in (
        "points redone",
        "points undone",
        "Penalty against",
        "Space in",
        "Rate over time",
        "at worst",
    ):
        assert title in view.text
    assert view.charts == 8
