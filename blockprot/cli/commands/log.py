import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json, warn
from blockprot.cli.volume_options import location_argument


@command(Section.INSPECT, example="blockprot log db")
@location_argument
@json_option
def log(location: str, as_json: bool) -> None:
    """List the points, oldest first."""
    from blockprot.report.points import points_table
    from blockprot.volume.locations import repository_at

    history = repository_at(location)
    points = history.points()
    if as_json:
        print_json(
            {
                "mode": history.mode,
                "size": points[-1].size,
                "block_size": history.block_size,
                "points": points,
            }
        )
    else:
        click.echo(points_table(points))
    if any(step.kind == "gap" for step in history.source.timeline().steps):
        warn("Some points cannot be read, and are not listed; run 'blockprot check'.")
