"""Arguments and output that the commands on volumes share."""

from typing import TYPE_CHECKING

import click

from blockprot.cli.options import PATH
from blockprot.cli.output import print_json

if TYPE_CHECKING:
    from blockprot.history.manifest import Point

POINT_HELP = "A number, a name, 'latest', or a time such as 2026-12-20T14:30 or '10m ago'."

volume_argument = click.argument("vol", type=PATH)
location_argument = click.argument("location", metavar="VOL|REPO", type=click.Path())
name_option = click.option("--name", metavar="NAME", help="Give the new point a name.")
raw_option = click.option(
    "--raw", is_flag=True, help="Take IMAGE as a raw disk even if it looks like qcow2 or the like."
)


def print_point(point: "Point", as_json: bool) -> None:
    from blockprot.report.points import describe_point

    if as_json:
        print_json(point)
    else:
        click.echo(describe_point(point))
