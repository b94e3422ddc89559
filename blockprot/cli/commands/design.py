from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from blockprot.cli.command import Section, command
from blockprot.cli.design_options import SOLVER, Request, request_options
from blockprot.cli.model_inputs import deliver
from blockprot.cli.options import PATH, Count, force_option, html_option, json_option
from blockprot.cli.output import check_writable, print_json, progress_bar, warn, write_text
from blockprot.cli.scheduler import scheduler_option
from blockprot.errors import InfeasibleError, InputError

if TYPE_CHECKING:
    from blockprot.design.application import Application


@command(
    Section.PLAN,
    example="blockprot design --example cello --outage-rate 500 --loss-rate 500k\n"
    "blockprot design --example peer-sites --html design.html",
)
@request_options
@click.option("--solver", type=SOLVER, default="best", help="For shared sites. The last three are baselines.")
@click.option(
    "--runs",
    type=Count(1, 10_000),
    default=1,
    metavar="N",
    help="Keep the best of N independent searches, run in parallel.",
)
@scheduler_option
@click.option(
    "--map",
    "with_map",
    is_flag=True,
    help="For one application, also print cost by link or drive count, and the best design at other rates.",
)
@click.option(
    "--write-policy",
    type=PATH,
    metavar="FILE",
    help="Also write the design as a policy for 'serve --policy'.",
)
@click.option("--application", metavar="NAME", help="Which of several applications that policy is for.")
@html_option
@force_option
@json_option
def design(
    request: Request,
    solver: str,
    runs: int,
    scheduler: str | None,
    with_map: bool,
    write_policy: Path | None,
    application: str | None,
    html: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Choose the cheapest protection, and prove how good it is.

    FILE lists applications, what their outage and lost updates cost, and the techniques and hardware on
    offer; 'blockprot example' prints files to start from. Exits with 3 if no design meets the limits.
    """
    from blockprot.design.policy_text import policy_text
    from blockprot.design.problems import best_of
    from blockprot.design.single.problem import SingleProblem
    from blockprot.report.design import shared_page, single_page
    from blockprot.report.design_map import explore

    check_writable(html, force)
    check_writable(write_policy, force)
    problem = request.problem()
    listed = [problem.application] if isinstance(problem, SingleProblem) else problem.applications
    chosen = _chosen(listed, application, write_policy)
    if with_map and not isinstance(problem, SingleProblem):
        raise InputError("--map is for one application. For shared sites, use 'blockprot sweep'.")
    try:
        with progress_bar() as progress:
            plan = best_of(problem, solver, request.budget(), runs, scheduler, progress)
    except InfeasibleError as error:
        if as_json:
            nothing = dict.fromkeys(("total", "outlay", "lower_bound"))
            print_json({**nothing, "applications": [], "blocked": str(error)})
        raise
    if write_policy and chosen:
        policy = policy_text(next(each for each in plan.applications if each.name == chosen.name), chosen)
        write_text(write_policy, policy.text, force)
        for note in policy.notes:
            warn(f"{write_policy}: {note}")
    if isinstance(problem, SingleProblem):
        what_if = explore(problem)
        document = vars(plan) | vars(what_if) if with_map else plan
        deliver(single_page(plan, what_if, with_map), document, as_json, html, force)
    else:
        deliver(shared_page(plan), plan, as_json, html, force)


def _chosen(listed: Sequence["Application"], name: str | None, policy: Path | None) -> "Application | None":
    from blockprot.models.quantities import choice

    if policy is None:
        if name is not None:
            raise InputError("--application chooses whose policy to write; add --write-policy FILE.")
        return None
    if name is None and len(listed) > 1:
        names = ", ".join(each.name for each in listed)
        raise InputError(f"A policy is for one volume; add --application with one of: {names}.")
    return listed[0] if name is None else choice({each.name: each for each in listed})(name)
