from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json
from blockprot.cli.volume_options import volume_argument
from blockprot.errors import BlockprotError


@command(
    Section.RECOVER,
    example="blockprot bisect db -- e2fsck -fn {file}\n"
    "blockprot bisect db --good monday -- sh -c 'nbdcopy \"$BLOCKPROT_URI\" - | grep -q needle'",
)
@volume_argument
@click.argument("words", metavar="-- COMMAND...", nargs=-1, required=True)
@click.option("--good", metavar="POINT", help="Known to pass. Nothing earlier is tried.")
@click.option("--bad", metavar="POINT", help="Known to fail. Nothing later is tried.")
@click.option("--file", is_flag=True, help="Restore the scratch file even if COMMAND has no {file}.")
@click.option(
    "--scratch",
    type=click.Path(exists=True, file_okay=False, writable=True, path_type=Path),
    metavar="DIR",
    help="Restore the scratch file, in this directory.  [default: $TMPDIR or /tmp]",
)
@json_option
def bisect(
    vol: Path,
    words: tuple[str, ...],
    good: str | None,
    bad: str | None,
    file: bool,
    scratch: Path | None,
    as_json: bool,
) -> None:
    """Find the last point or instant at which a check passes.

    COMMAND exits with 0 for good, 125 to skip, or else 1 to 127 for bad. Anything else ends the search.

    \b
    In COMMAND  In its environment
    {uri}       BLOCKPROT_URI       the disk as it was, read-only, over NBD
    {file}      BLOCKPROT_FILE      a scratch raw copy that it may change
    {point}     BLOCKPROT_POINT     the state being tried, as a POINT
    """
    from blockprot.report.bisecting import bisected_document, bisected_text, trial_text
    from blockprot.serve.bisecting import Check, bisect_volume

    found = bisect_volume(
        vol, Check(words, file, scratch), good, bad, lambda trial: click.echo(trial_text(trial), err=True)
    )
    if as_json:
        print_json(bisected_document(found))
    else:
        click.echo(bisected_text(found))
    if found.last_good is None:
        raise BlockprotError(
            "The check passed on no state that was tried; if you know one, give it as --good."
        )
