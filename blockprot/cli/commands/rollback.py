from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json, progress_bar
from blockprot.cli.volume_options import POINT_HELP, name_option, print_point, volume_argument


@command(Section.RECOVER, example="blockprot rollback db --to before-upgrade")
@volume_argument
@click.option("--to", required=True, metavar="POINT", help=POINT_HELP)
@name_option
@json_option
def rollback(vol: Path, to: str, name: str | None, as_json: bool) -> None:
    """Return the live disk to a point, as a new point.

    Anything written since the last point is sealed first, so the rollback can be taken back.
    """
    from blockprot.recovery.restore import UnrecoverableError
    from blockprot.serve.control import refuse_if_served
    from blockprot.volume.volume import Volume

    refuse_if_served(vol, "rollback")
    try:
        with progress_bar() as progress, Volume.open(vol) as volume:
            sealed = volume.rollback(to, name, progress=progress)
    except UnrecoverableError as error:
        if as_json:
            print_json(error.result)
        raise
    print_point(sealed, as_json)
    if not as_json:
        click.echo(f"To take this back, roll back to point {sealed.id - 1}.")
