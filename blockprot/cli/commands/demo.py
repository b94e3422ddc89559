"""``blockprot demo``."""

from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import force_option, html_option, json_option
from blockprot.cli.replaying import dir_option, finish, run

_FIRST_S = 240.0
"""All twelve minutes would write over 5 GB, which is too long a wait on a slow disk."""


@command(Section.MEASURE, example="blockprot demo --html demo.html")
@click.option("--whole", is_flag=True, help="Replay all 12 minutes of the trace, not the first 4.")
@dir_option
@html_option
@json_option
@force_option
def demo(whole: bool, directory: Path | None, html: Path | None, as_json: bool, force: bool) -> None:
    """See what each mode can recover, on a bundled PostgreSQL trace."""
    from blockprot.experiments.replay import Settings
    from blockprot.report.replay import demo_text
    from blockprot.traces import demo_trace

    settings = Settings(every_s=60.0, first_s=None if whole else _FIRST_S)
    finish(run([demo_trace()], None, settings, directory, html, force), demo_text, html, as_json, force)
