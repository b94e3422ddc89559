from pathlib import Path
from typing import Literal

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import PATH, force_option, json_option
from blockprot.cli.output import print_json, progress_bar
from blockprot.cli.volume_options import POINT_HELP, location_argument
from blockprot.errors import DamageError
from blockprot.units import format_size


@command(Section.RECOVER, example="blockprot restore db --at before-upgrade --to old.raw")
@location_argument
@click.option("--at", required=True, metavar="POINT", help=POINT_HELP)
@click.option("--to", required=True, type=PATH, metavar="FILE", help="A new file or, with --force, a device.")
@click.option(
    "--via",
    type=click.Choice(["auto", "undo", "redo"]),
    default="auto",
    help="undo reads no full backup, and redo no live image. auto, the default, takes the cheapest sound route.",
)
@click.option(
    "--salvage", is_flag=True, help="Write what survives, with zeros for the rest, and exit 3 if any is lost."
)
@force_option
@json_option
def restore(
    location: str,
    at: str,
    to: Path,
    via: Literal["auto", "undo", "redo"],
    salvage: bool,
    force: bool,
    as_json: bool,
) -> None:
    """Write the disk as it was to a file or device.

    The file appears only once it has been verified against the point's digest.
    """
    from blockprot.history.extents import Extents
    from blockprot.report.terminal import printable
    from blockprot.serve import operations

    with progress_bar() as progress:
        request = operations.RestoreRequest(at, to.absolute(), via, salvage, force)
        outcome = operations.restore(location, request, progress)
    result = outcome.result
    if as_json:
        print_json(result)
    if outcome.refusal:
        raise DamageError(outcome.refusal)
    if result.unrecoverable:
        lost = Extents((first, first + count) for first, count in result.unrecoverable)
        if not as_json:
            click.echo("\n".join(f"Lost blocks {first}-{first + count - 1}" for first, count in lost))
        raise DamageError(
            f"{to} holds point {result.point} except for {lost.describe()}, which could not be recovered."
        )
    if not as_json:
        what = f"point {result.point}" if result.instant is None else f"an instant after point {result.point}"
        click.echo(
            f"Restored {what} to {printable(to)} by {result.via}: {format_size(result.size)}, verified."
        )
