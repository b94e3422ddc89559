from typing import TYPE_CHECKING

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json, progress_bar
from blockprot.cli.retention_options import retention_options
from blockprot.cli.volume_options import location_argument
from blockprot.errors import BlockprotError, InputError
from blockprot.units import format_count

if TYPE_CHECKING:
    from blockprot.history.retention import Retention


@command(Section.MAINTAIN, example="blockprot prune db --keep-last 10 --keep-daily 7 --dry-run")
@location_argument
@retention_options
@click.option(
    "--cut-before",
    metavar="POINT",
    help="In place of rules, remove all that is older than this full backup, even what is damaged.",
)
@click.option("--dry-run", is_flag=True, help="Show what would stay and why, and change nothing.")
@json_option
def prune(
    location: str, retention: "Retention | None", cut_before: str | None, dry_run: bool, as_json: bool
) -> None:
    """Thin history to the points that some rule keeps.

    The newest point, pinned points and the window of continuous history always stay.
    """
    from blockprot.history.retention import Retention
    from blockprot.report.pruning import plan_text, prune_document, pruned_text
    from blockprot.serve import pruning

    if cut_before is not None and retention:
        raise InputError("--cut-before takes the place of the --keep rules; give one or the other.")
    with progress_bar() as progress:
        if cut_before is None:
            retention = retention or Retention()  # which refuses to have no rule
            done = None if dry_run else pruning.prune(location, retention, progress)
            plan = done.plan if done else pruning.plan(location, retention)
        else:
            done = None if dry_run else pruning.cut_before(location, cut_before, progress)
            plan = done.plan if done else pruning.plan_before(location, cut_before)
    if as_json:
        print_json(prune_document(plan, done))
    else:
        click.echo(pruned_text(done) if done else plan_text(plan))
    if done and done.no_room:
        raise BlockprotError(
            f"There was no room to remove {format_count(len(done.no_room), 'point')}, even with the reserve; "
            "free some space and prune again."
        )
