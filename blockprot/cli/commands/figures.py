from importlib import import_module
from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.model_inputs import deliver
from blockprot.cli.options import force_option, html_option, json_option
from blockprot.cli.output import check_writable

# Each of these modules has a function ``papers()``, which gives a list of ``models.published.Paper``.
_SOURCES = ("blockprot.models.figures", "blockprot.design.figures")


@command(Section.PLAN, example="blockprot figures --differences")
@click.option("--differences", is_flag=True, help="List only the figures that differ.")
@html_option
@force_option
@json_option
def figures(differences: bool, html: Path | None, force: bool, as_json: bool) -> None:
    """Check the models against their papers' figures."""
    from blockprot.report.figures import figures_page

    check_writable(html, force)
    papers = [paper for source in _SOURCES for paper in import_module(source).papers()]
    listed = [
        {"paper": paper.citation, **vars(figure)}
        for paper in papers
        for figure in paper.figures
        if figure.differs or not differences
    ]
    deliver(figures_page(papers, differences), {"figures": listed}, as_json, html, force)
