from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import SIZE, json_option
from blockprot.cli.volume_options import name_option, print_point, volume_argument
from blockprot.errors import InputError
from blockprot.units import format_size


@command(Section.MAINTAIN, example="blockprot resize db --size 20G")
@volume_argument
@click.argument("positional_size", metavar="[SIZE]", type=SIZE, required=False)
@click.option("--size", type=SIZE, help="The new size, which may also be given as SIZE.")
@click.option("--shrink", is_flag=True, help="Allow a smaller size. Earlier points keep what is cut off.")
@name_option
@json_option
def resize(
    vol: Path, positional_size: int | None, size: int | None, shrink: bool, name: str | None, as_json: bool
) -> None:
    """Change the size, as a new point.

    Earlier points keep their size. Connected clients see the new one when they reconnect.
    """
    from blockprot.serve import operations

    wanted = size or positional_size
    if wanted is None or (size and positional_size):
        raise InputError("Give the new size once, such as --size 20G.")
    current = operations.status(vol).size
    if wanted < current and not shrink:
        raise InputError(
            f"{format_size(wanted)} is less than {format_size(current)}; add --shrink to cut the disk."
        )
    print_point(operations.resize(vol, wanted, name), as_json)
