from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.model_inputs import deliver, examples_option, files_argument, read_inputs
from blockprot.cli.options import force_option, html_option, json_option
from blockprot.cli.output import check_writable
from blockprot.errors import InputError


@command(
    Section.PLAN,
    example="blockprot reliability --example file-server --example file-server-rio\n"
    "blockprot reliability server.toml --max-loss 10h/year",
)
@files_argument
@examples_option
@click.option(
    "--max-loss",
    "loss_rate",
    metavar="RATE",
    help="Find the longest write-back delay that holds this, as 0.0011 or 10h/year.",
)
@click.option("--level", metavar="NAME", help="The level that the delay leads into.  [default: the second]")
@html_option
@force_option
@json_option
def reliability(
    files: tuple[Path, ...],
    examples: tuple[str, ...],
    loss_rate: str | None,
    level: str | None,
    html: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Work out how often a storage hierarchy loses data, and how much.

    FILE lists the levels that data passes through, and the faults that destroy them, or is a policy. Several
    are compared side by side, each with the longest write-back delay that loses no more than the first.
    """
    from blockprot.models import reliability as model
    from blockprot.models.policy_models import hierarchy_of
    from blockprot.models.policyfile import is_policy, read_policy
    from blockprot.report.reliability import reliability_json, reliability_page

    check_writable(html, force)
    results = [
        model.assess(hierarchy_of(read_policy(table)) if is_policy(table) else model.read_hierarchy(table))
        for table in read_inputs("reliability", files, examples)
    ]
    if loss_rate is not None:
        target = model.parse_loss_rate(loss_rate)
        delays: list[model.Delay | None] = [model.longest_delay(r.hierarchy, target, level) for r in results]
    elif level and len(results) == 1:
        raise InputError("--level needs a loss rate to hold; add --max-loss.")
    else:
        delays = [None, *(model.matching_delay(result, results[0], level) for result in results[1:])]
    documents = list(map(reliability_json, results, delays))
    document = documents[0] if len(results) == 1 else {"hierarchies": documents}
    deliver(reliability_page(results, delays), document, as_json, html, force)
