from pathlib import Path

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import progress_bar
from blockprot.cli.volume_options import name_option, print_point, volume_argument


@command(Section.PROTECT, example="blockprot backup db")
@volume_argument
@name_option
@json_option
def backup(vol: Path, name: str | None, as_json: bool) -> None:
    """Seal a point and store it in full."""
    from blockprot.serve import operations

    with progress_bar() as progress:
        sealed = operations.backup(vol, name, progress)
    print_point(sealed, as_json)
