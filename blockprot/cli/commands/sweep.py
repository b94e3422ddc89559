from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.design_options import SOLVER, Request, request_options
from blockprot.cli.model_inputs import deliver
from blockprot.cli.options import force_option, html_option, json_option
from blockprot.cli.output import check_writable, progress_bar
from blockprot.cli.scheduler import scheduler_option
from blockprot.errors import InputError


@command(
    Section.PLAN,
    example="blockprot sweep --example peer-sites --vary site-rate=0.05,0.2,1\n"
    "blockprot sweep --example four-sites --vary time=1s,5s --solver search --solver genetic",
)
@click.option(
    "--vary",
    required=True,
    metavar="WHAT=V,V...",
    help="object-rate, array-rate or site-rate (a year); bandwidth or capacity (factors); applications; "
    "time; or evaluations.",
)
@click.option("--grow", is_flag=True, help="Raise the limits of the hardware in step with the load.")
@request_options
@click.option(
    "--solver", "solvers", type=SOLVER, multiple=True, default=["best"], help="May be repeated, to compare."
)
@scheduler_option
@html_option
@force_option
@json_option
def sweep(
    request: Request,
    vary: str,
    grow: bool,
    solvers: tuple[str, ...],
    scheduler: str | None,
    html: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """See how the best design changes as one input does.

    FILE is a file for 'blockprot design'. Each value is solved on its own, in parallel, with the whole of
    --time or --evaluations.
    """
    from blockprot.design.sweep import READERS, run_sweep
    from blockprot.models import quantities as q
    from blockprot.report.design_sweep import sweep_page

    check_writable(html, force)
    name, _, listed = vary.partition("=")
    try:
        parameter = q.choice({key: key for key in READERS})(name)
        if not listed.strip():
            raise InputError(f"list the values too, as in {parameter}=1,2,4.")
        values = [READERS[parameter](value.strip()) for value in listed.split(",")]
    except InputError as error:
        raise InputError(f"--vary: {error}") from None
    problem = request.problem()
    with progress_bar() as progress:
        result = run_sweep(problem, parameter, values, solvers, request.budget(), grow, scheduler, progress)
    deliver(sweep_page(result), result, as_json, html, force)
