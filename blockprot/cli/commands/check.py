import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json, progress_bar
from blockprot.cli.volume_options import location_argument
from blockprot.errors import DamageError, InputError


@command(Section.MAINTAIN, example="blockprot check db\nblockprot check db --repair")
@location_argument
@click.option("--repair", is_flag=True, help="Rebuild what is damaged from what survives.")
@click.option(
    "--keep-changes", is_flag=True, help="Repair, and seal an adopted image's outside change as a point."
)
@click.option("--take-back", is_flag=True, help="Repair, and overwrite an adopted image's outside change.")
@click.option(
    "--accept-loss", is_flag=True, help="Repair, and take live blocks that cannot be healed as they stand."
)
@click.option("--repo", metavar="REPO", help="Where the repository is, if the volume has lost its state.")
@click.option(
    "--image", metavar="IMAGE", help="Where the adopted image is, if the volume has lost its state."
)
@json_option
def check(
    location: str,
    repair: bool,
    keep_changes: bool,
    take_back: bool,
    accept_loss: bool,
    repo: str | None,
    image: str | None,
    as_json: bool,
) -> None:
    """Read everything, and report or repair what is damaged.

    Without --repair it writes nothing. It exits 0 only if all is sound when it ends, and nothing was given up.
    """
    from blockprot.report.check import check_text, verdict
    from blockprot.serve import checking
    from blockprot.volume.repair import Choices

    if keep_changes and take_back:
        raise InputError("Give --keep-changes or --take-back, not both.")
    repair = repair or keep_changes or take_back or accept_loss
    if (repo or image) and not repair:
        raise InputError("--repo and --image are for use with --repair.")
    choices = Choices(
        "keep" if keep_changes else "take-back" if take_back else "seal-and-undo", accept_loss, repo, image
    )
    with progress_bar() as progress:
        checked = (
            checking.repair(location, choices, progress) if repair else checking.check(location, progress)
        )
    if as_json:
        print_json(checked)
    else:
        click.echo(check_text(checked))
    if problem := verdict(checked, location, repaired=repair):
        raise DamageError(problem)
