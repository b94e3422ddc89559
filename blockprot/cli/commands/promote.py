from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json
from blockprot.cli.volume_options import volume_argument


@command(Section.MIRROR, example="blockprot promote db")
@volume_argument
@json_option
def promote(vol: Path, as_json: bool) -> None:
    """Fail over: make a standby the primary.

    A running standby stops. From then on the volume refuses its old primary, and can be served.
    """
    from blockprot.report.terminal import printable
    from blockprot.serve.mirror import promotion

    result = promotion.promote(vol)
    if as_json:
        print_json(result)
    else:
        click.echo(
            f"{printable(vol)} is now the primary, of generation {result.generation}, and can be served."
        )
