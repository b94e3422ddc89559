import os
from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import PATH, force_option, json_option
from blockprot.cli.output import print_json, progress_bar
from blockprot.cli.volume_options import POINT_HELP, location_argument
from blockprot.errors import InputError


@command(
    Section.RECOVER,
    example="blockprot clone db test --at before-upgrade\nblockprot clone /backup/db db --take-over",
)
@location_argument
@click.argument("new", type=PATH, required=False)
@click.option("--at", default="latest", metavar="POINT", help=f"{POINT_HELP}  [default: latest]")
@click.option("--repo", metavar="REPO", help="Where the clone's history goes.  [default: NEW/history]")
@click.option("--fill", is_flag=True, help="Write the whole image now. With no NEW, do so for the clone VOL.")
@click.option("--take-over", is_flag=True, help="Carry on REPO's own history, because its volume is gone.")
@force_option
@json_option
def clone(
    location: str,
    new: Path | None,
    at: str,
    repo: str | None,
    fill: bool,
    take_over: bool,
    force: bool,
    as_json: bool,
) -> None:
    """Make a writable volume from a point.

    It shares the files of history rather than copying them, and does not depend on its source.
    """
    from blockprot.report.cloning import cloned_text
    from blockprot.serve import cloning
    from blockprot.storage.locate import is_url

    if new is None:
        if not fill or take_over or repo or at != "latest":
            raise InputError("Name the new volume, as in 'blockprot clone VOL NEW'.")
        with progress_bar() as progress:
            cloning.fill(Path(location), progress)
        if as_json:
            print_json({"filling": False})
        else:
            click.echo("The image holds the whole disk.")
        return

    repository = repo if repo is None or is_url(repo) else os.path.abspath(repo)
    request = cloning.CloneRequest(at, new.absolute(), repository, fill, force)
    with progress_bar() as progress:
        made = (cloning.take_over if take_over else cloning.clone)(location, request, progress)
    if as_json:
        print_json(made)
    else:
        click.echo(cloned_text(made, new))
