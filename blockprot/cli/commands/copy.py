from typing import TYPE_CHECKING

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json, progress_bar, warn
from blockprot.cli.retention_options import retention_options
from blockprot.cli.volume_options import location_argument
from blockprot.errors import DamageError
from blockprot.units import format_count, format_size

if TYPE_CHECKING:
    from blockprot.history.retention import Retention


@command(Section.MAINTAIN, example="blockprot copy db s3://vault/db --keep-monthly 12")
@location_argument
@click.argument("destination", metavar="DEST", type=click.Path())
@retention_options
@click.option(
    "--encrypt/--no-encrypt",
    default=None,
    help="DEST's secret comes from BLOCKPROT_DEST_PASSPHRASE, BLOCKPROT_DEST_PASSPHRASE_FILE or "
    "BLOCKPROT_DEST_KEY_FILE, or else is the source's.  [default: encrypt if there is such a secret]",
)
@json_option
def copy(
    location: str, destination: str, retention: "Retention | None", encrypt: bool | None, as_json: bool
) -> None:
    """Bring a second repository up to date.

    DEST is a directory or an s3:// URL, and is made if need be. The --keep rules thin DEST alone.
    """
    from blockprot.recovery import copy as library
    from blockprot.report.terminal import printable
    from blockprot.volume.locations import repository_at

    source = repository_at(location)
    with progress_bar() as progress:
        done = library.copy(source, destination, encrypt=encrypt, retention=retention, progress=progress)
    if as_json:
        print_json(done)
    else:
        pruned = f" and pruned {len(done.pruned):,}" if done.pruned else ""
        click.echo(
            f"Copied {format_count(len(done.copied), 'point')} ({format_size(done.stored_bytes)}){pruned}. "
            f"{printable(done.destination)} holds {format_count(done.points, 'point')}"
            f"{'' if done.latest is None else f', up to point {done.latest}'}{', encrypted' * done.encrypted}."
        )
    for warning in done.warnings:
        warn(warning)
    if done.damage:
        raise DamageError("\n".join([*done.damage, "Only what is sound was copied; run 'blockprot check'."]))
