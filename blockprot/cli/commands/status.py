from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json
from blockprot.cli.volume_options import volume_argument
from blockprot.errors import DamageError


@command(Section.INSPECT, example="blockprot status db")
@volume_argument
@json_option
def status(vol: Path, as_json: bool) -> None:
    """Show a volume's health, without reading its data."""
    from blockprot.report.points import status_text
    from blockprot.serve import operations

    found = operations.status(vol)
    if as_json:
        print_json(found)
    else:
        click.echo(status_text(found))
    if found.damaged:
        raise DamageError(f"{vol} is damaged; run 'blockprot check'.")
