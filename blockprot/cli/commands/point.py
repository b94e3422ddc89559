from pathlib import Path

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.volume_options import name_option, print_point, volume_argument


@command(Section.PROTECT, example="blockprot point db --name before-upgrade")
@volume_argument
@name_option
@json_option
def point(vol: Path, name: str | None, as_json: bool) -> None:
    """Seal a point, and wait until it is durable in the repository."""
    from blockprot.serve import operations

    print_point(operations.point(vol, name), as_json)
