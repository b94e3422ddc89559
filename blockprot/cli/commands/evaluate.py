from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from blockprot.cli.command import Section, command
from blockprot.cli.model_inputs import deliver, examples_option, files_argument, read_inputs
from blockprot.cli.options import force_option, html_option, json_option
from blockprot.cli.output import check_writable
from blockprot.cli.workload_options import WorkloadFlags, workload_options

if TYPE_CHECKING:
    from blockprot.models.policy import Policy


@command(
    Section.PLAN,
    example="blockprot evaluate --example baseline\n"
    "blockprot evaluate a.toml b.toml --workload db.toml --html a-b.html",
)
@files_argument
@examples_option
@workload_options
@click.option(
    "--rule",
    type=click.Choice(["streamed", "two-stage"], case_sensitive=False),
    help="How to reckon recovery time, whatever the design says.",
)
@html_option
@force_option
@json_option
def evaluate(
    files: tuple[Path, ...],
    examples: tuple[str, ...],
    workload: WorkloadFlags,
    rule: str | None,
    html: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Work out a design's recovery time, data loss and cost.

    FILE describes devices, the levels of protection on them, and failures, or is a policy; 'blockprot
    example' prints files to start from. Several designs are compared side by side.
    """
    from blockprot.models import evaluation
    from blockprot.models.designfile import read_design
    from blockprot.models.hierarchy import Rule
    from blockprot.models.policy_models import design_of
    from blockprot.models.policyfile import is_policy, read_policy
    from blockprot.report.comparison import comparison_page
    from blockprot.report.evaluation import evaluation_json, evaluation_page

    check_writable(html, force)
    tables = read_inputs("evaluate", files, examples)
    measured = workload.load()
    designs = [
        design_of(_on_volume(read_policy(table), workload.path), measured)
        if is_policy(table)
        else read_design(table, measured)
        for table in tables
    ]
    results = [
        evaluation.evaluate(replace(design, rule=Rule(rule)) if rule else design) for design in designs
    ]
    if len(results) == 1:
        deliver(evaluation_page(results[0]), evaluation_json(results[0]), as_json, html, force)
    else:
        deliver(
            comparison_page(results), {"designs": list(map(evaluation_json, results))}, as_json, html, force
        )


def _on_volume(policy: "Policy", workload: Path | None) -> "Policy":
    """A volume given as the workload also settles the mode, and whether the repository is remote."""
    if workload is None:
        return policy

    from blockprot.storage.locate import is_url
    from blockprot.storage.posix import POSIX
    from blockprot.volume.state import is_volume, load_state

    if not is_volume(POSIX, workload):
        return policy
    state = load_state(POSIX, workload)
    return policy.on_volume(policy.mode or state.config.mode, remote=is_url(state.repository))
