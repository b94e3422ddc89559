from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.images import image_named
from blockprot.cli.options import json_option
from blockprot.cli.output import progress_bar
from blockprot.cli.volume_options import name_option, print_point, raw_option, volume_argument


@command(Section.PROTECT, example="blockprot ingest vm vm.raw --name tuesday")
@volume_argument
@click.argument("image", type=click.Path())
@name_option
@raw_option
@json_option
def ingest(vol: Path, image: str, name: str | None, raw: bool, as_json: bool) -> None:
    """Write the blocks that differ from IMAGE, and seal a point.

    If it is interrupted, it has either changed nothing or is finished by the next command that writes.
    """
    from blockprot.serve.control import refuse_if_served
    from blockprot.volume.volume import Volume

    refuse_if_served(vol, "ingest")
    with progress_bar() as progress, Volume.open(vol) as volume, image_named(image) as source:
        sealed = volume.ingest(source or image, name, raw=raw, progress=progress)
    print_point(sealed, as_json)
