from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import PATH, force_option, json_option
from blockprot.cli.output import print_json, progress_bar
from blockprot.cli.volume_options import POINT_HELP, volume_argument
from blockprot.units import format_count


@command(Section.MIRROR, example="blockprot split db --to /mnt/second/db.raw")
@volume_argument
@click.option("--to", required=True, type=PATH, metavar="FILE", help="A new file, or an earlier split.")
@click.option("--at", metavar="POINT", help=f"{POINT_HELP}  [default: a new point]")
@force_option
@json_option
def split(vol: Path, to: Path, at: str | None, force: bool, as_json: bool) -> None:
    """Split off a full local copy, or resynchronise one.

    An earlier split is brought up to date by writing only the blocks written since.
    """
    from blockprot.report.terminal import printable
    from blockprot.serve import operations

    with progress_bar() as progress:
        done = operations.split(vol, to.absolute(), at, force, progress)
    if as_json:
        print_json(done)
    else:
        since = "" if done.base is None else f" since point {done.base}"
        click.echo(
            f"{printable(to)} holds point {done.point}: {format_count(done.blocks, 'block')} written{since}."
        )
