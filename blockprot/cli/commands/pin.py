import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json
from blockprot.cli.volume_options import location_argument


@command(Section.MAINTAIN, example="blockprot pin db before-upgrade\nblockprot pin db 7 --remove")
@location_argument
@click.argument("at", metavar="POINT")
@click.option("--remove", is_flag=True, help="Unpin the point instead.")
@json_option
def pin(location: str, at: str, remove: bool, as_json: bool) -> None:
    """Keep a point through every prune."""
    from blockprot.serve import pruning

    point = pruning.pin(location, at, not remove)
    if as_json:
        print_json(point)
    else:
        click.echo(f"Point {point.id} is {'pinned' if point.pinned else 'not pinned'}.")
