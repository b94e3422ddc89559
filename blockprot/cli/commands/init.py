from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.images import image_named
from blockprot.cli.options import PATH, SIZE, force_option, json_option
from blockprot.cli.output import print_json, progress_bar
from blockprot.cli.volume_options import raw_option, volume_argument
from blockprot.errors import InputError
from blockprot.units import format_size


@command(
    Section.PROTECT, example="blockprot init db --size 10G\nblockprot init vm --from vm.raw --repo /backup/vm"
)
@volume_argument
@click.option("--size", type=SIZE, help="Start from zeros, at this size.")
@click.option(
    "--from", "source", type=click.Path(), metavar="IMAGE", help="Start from a copy of this raw image."
)
@click.option("--adopt", type=PATH, metavar="IMAGE", help="Protect this raw image or device in place.")
@click.option("--mode", default="cup", metavar="MODE", help="cup (the default), cow, incremental or none.")
@click.option(
    "--repo", metavar="REPO", help="Where history goes: a directory or s3:// URL.  [default: VOL/history]"
)
@click.option(
    "--block-size", type=SIZE, default="4K", show_default=True, help="The unit in which changes are kept."
)
@click.option(
    "--journal-size",
    type=SIZE,
    help="Room for writes that are not yet in the image.  [default: half the volume, from 4M to 512M]",
)
@click.option("--no-backup", is_flag=True, help="Do not store point 0 in full.")
@click.option(
    "--encrypt",
    is_flag=True,
    help="Encrypt history, with BLOCKPROT_PASSPHRASE, BLOCKPROT_PASSPHRASE_FILE, BLOCKPROT_KEY_FILE or a prompt.",
)
@raw_option
@force_option
@json_option
def init(
    vol: Path,
    size: int | None,
    source: str | None,
    adopt: Path | None,
    mode: str,
    repo: str | None,
    block_size: int,
    journal_size: int | None,
    no_backup: bool,
    encrypt: bool,
    raw: bool,
    force: bool,
    as_json: bool,
) -> None:
    """Create a volume, and seal its point 0."""
    from blockprot.history.keys import new_secret, secret_from_environment
    from blockprot.report.points import describe_point
    from blockprot.report.terminal import printable
    from blockprot.volume.volume import Volume

    if [size, source, adopt].count(None) != 2:
        raise InputError("Give exactly one of --size, --from and --adopt.")
    secret = new_secret(repo or str(vol)) if encrypt else secret_from_environment()
    if secret and not encrypt:
        raise InputError(f"{secret.origin} is set; add --encrypt, or unset it to keep history unencrypted.")
    with (
        progress_bar() as progress,
        image_named(source) as image,
        Volume.create(
            vol,
            size,
            source=image,
            adopt=adopt,
            mode=mode,
            repository=repo,
            block_size=block_size,
            journal_size=journal_size,
            secret=secret,
            backup=not no_backup,
            raw=raw,
            force=force,
            progress=progress,
        ) as volume,
    ):
        first = volume.find(0)
    if as_json:
        print_json(first)
    else:
        how = f"in {mode} mode{', with encrypted history' if encrypt else ''}"
        click.echo(f"Created {printable(vol)}: {format_size(first.size)} {how}.\n{describe_point(first)}")
