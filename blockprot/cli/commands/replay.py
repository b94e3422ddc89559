"""``blockprot replay``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import DURATION, PATH, force_option, html_option, json_option
from blockprot.cli.replaying import SHARE, finish, run, scratch_option
from blockprot.cli.trace_options import trace_options
from blockprot.errors import InputError

if TYPE_CHECKING:
    from blockprot.traces import TraceOptions


@command(Section.MEASURE, example="blockprot replay disk.csv.gz --mode all --every 5m --html replay.html")
@click.argument("paths", nargs=-1, required=True, type=PATH, metavar="TRACE...")
@click.option(
    "--mode",
    "modes",
    multiple=True,
    metavar="MODE|all",
    help="cup, cow, incremental, none or an installed layer; repeatable.  [default: all, the first three]",
)
@click.option("--every", type=DURATION, default="5m", show_default=True, help="The time between points.")
@click.option("--first", type=DURATION, help="Replay only this much of the trace, from its start.")
@click.option(
    "--depth", metavar="N", default=32, show_default=True, help="How many requests reach the engine together."
)
@click.option(
    "--compressibility",
    type=SHARE,
    default="0%",
    show_default=True,
    help="How much of the data compression can remove.",
)
@click.option(
    "--change", type=SHARE, default="100%", show_default=True, help="How much of a block a write changes."
)
@click.option(
    "--seed", metavar="N", default=0, show_default=True, help="Of the data, and of the sample of points."
)
@click.option(
    "--verify",
    metavar="N|all",
    help="The most points to recover each way; of more, a sample is taken.  [default: 32 to 100, by size]",
)
@scratch_option
@trace_options
@html_option
@json_option
@force_option
def replay(
    paths: tuple[Path, ...],
    modes: tuple[str, ...],
    every: float,
    first: float | None,
    depth: int,
    compressibility: float,
    change: float,
    seed: int,
    verify: str | None,
    directory: Path | None,
    options: TraceOptions,
    html: Path | None,
    as_json: bool,
    force: bool,
) -> None:
    """Run a trace on the engine, and see what each mode can recover.

    Each mode is timed and sized. Then its live image is taken away and every point is redone, its full backup
    is deleted and every point is undone, and the results are compared with an independent copy of the disk.
    """
    from blockprot.experiments.replay import Settings
    from blockprot.report.replay import replay_text

    if verify and verify != "all" and not (verify.isdecimal() and len(verify) < 20):
        raise InputError(f"--verify is a number of points or 'all', not {verify!r}.")
    named = [one for mode in modes or ["all"] for one in (Settings.modes if mode == "all" else [mode])]
    settings = Settings(
        modes=tuple(dict.fromkeys(named)),
        every_s=every,
        first_s=first,
        depth=depth,
        compressibility=compressibility,
        change=change,
        seed=seed,
        verify="all" if verify == "all" else int(verify) if verify else "auto",
    )
    finish(run(paths, options, settings, directory, html, force), replay_text, html, as_json, force)
