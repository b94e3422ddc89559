import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json, progress_bar
from blockprot.cli.volume_options import location_argument
from blockprot.errors import DamageError


@command(Section.MAINTAIN, example="blockprot check db")
@location_argument
@json_option
def check(location: str, as_json: bool) -> None:
    """Read everything, and report what is damaged."""
    from blockprot.report.check import check_text
    from blockprot.serve import checking

    with progress_bar() as progress:
        checked = checking.check(location, progress)
    if as_json:
        print_json(checked)
    else:
        click.echo(check_text(checked))
    if not checked.sound:
        raise DamageError(f"{location} is damaged.")
