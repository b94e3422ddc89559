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
    from blockprot.history.chain import Chain
    from blockprot.report.points import points_table
    from blockprot.volume.locations import chain_at

    chain = chain_at(location, Chain)
    points, config = [manifest.point for manifest in chain.at_least_one(chain.manifests())], chain.config
    if as_json:
        print_json(
            {"mode": config.mode, "size": points[-1].size, "block_size": config.block_size, "points": points}
        )
    else:
        click.echo(points_table(points))
    if chain.lacks_points:
        warn("Some points cannot be read, and are not listed; run 'blockprot check'.")
