import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.model_inputs import deliver
from blockprot.cli.options import PATH, force_option, html_option, json_option
from blockprot.cli.output import check_writable, progress_bar
from blockprot.cli.volume_options import volume_argument
from blockprot.errors import InfeasibleError


@command(Section.PLAN, example="blockprot drill db --policy db.toml --scratch /mnt/spare")
@volume_argument
@click.option(
    "--policy",
    type=PATH,
    metavar="FILE",
    help="The policy to drill.  [default: the one that the volume last ran]",
)
@click.option("--scratch", type=PATH, metavar="DIR", help="Recover into here.  [default: $TMPDIR or /tmp]")
@html_option
@force_option
@json_option
def drill(
    vol: Path, policy: Path | None, scratch: Path | None, html: Path | None, force: bool, as_json: bool
) -> None:
    """Really recover, and compare with the prediction.

    Each source that the policy covers is recovered into scratch space, verified and deleted. The volume is
    only read, and may be served meanwhile. Exits with 3 if a recovery fails or an objective is missed.
    """
    from blockprot.experiments import drill as library
    from blockprot.models.policyfile import read_policy
    from blockprot.models.tomlfile import read_toml
    from blockprot.report.drill import drill_page

    check_writable(html, force)
    stated = read_policy(read_toml(policy)) if policy else None
    with _interruptible(), progress_bar() as progress:
        result = library.drill(vol, stated, scratch, progress)
    deliver(drill_page(result), result, as_json, html, force)
    if not result.passed:
        raise InfeasibleError("\n".join(result.problems))


@contextmanager
def _interruptible() -> Iterator[None]:
    """Takes SIGTERM as Ctrl-C, so that a drill ended by a timeout leaves no copy of the disk behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
