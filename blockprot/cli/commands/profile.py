"""``blockprot profile``."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import DURATION, PATH, force_option, html_option, json_option
from blockprot.cli.output import check_writable, print_json, progress_bar, warn, write_text
from blockprot.cli.scheduler import scheduler_option
from blockprot.cli.trace_options import trace_options
from blockprot.errors import InputError

if TYPE_CHECKING:
    from blockprot.traces import TraceOptions
    from blockprot.traces.profile import Profile


@command(Section.MEASURE, example="blockprot profile disk.csv.gz --window 1m --window 1h -o workload.toml")
@click.argument("paths", nargs=-1, required=True, type=PATH, metavar="TRACE...|VOL")
@click.option(
    "--window",
    "windows",
    type=DURATION,
    multiple=True,
    help="A window for the unique update rate; repeatable.  [default: those of 1m 5m 1h 1d 1w that fit]",
)
@click.option(
    "--burst-window", type=DURATION, help="The window of the peak rate.  [default: 1m, or 1s below 5 minutes]"
)
@click.option(
    "-o", "--output", type=PATH, metavar="FILE", help="Write a workload file for evaluate and design."
)
@click.option("--each", is_flag=True, help="Take each argument as a trace of its own, and work in parallel.")
@scheduler_option
@trace_options
@html_option
@json_option
@force_option
def profile(
    paths: tuple[Path, ...],
    windows: tuple[float, ...],
    burst_window: float | None,
    output: Path | None,
    each: bool,
    scheduler: str | None,
    options: TraceOptions,
    html: Path | None,
    as_json: bool,
    force: bool,
) -> None:
    """Measure the rates and overwrites of a trace or a volume.

    A trace is one or more files, a directory of them, or - for standard input. Its format and compression are
    detected from its content.
    """
    from blockprot.cli.workloads import measure_all, workload_of

    if each and output:
        raise InputError("-o writes one workload, so it cannot be used with --each.")
    _check_outputs([path for path in (output, html) if path], paths, force)
    traces = [[path] for path in paths] if each else [list(paths)]
    with progress_bar() as progress:
        profiles = measure_all(traces, options, windows, burst_window, scheduler, progress)
    for found in profiles:
        for warning in found.warnings:
            warn(f"{found.name}: {warning}" if each and not warning.startswith(found.name) else warning)
    if output:
        write_text(output, workload_of(profiles[0]).to_toml(), force)
    if html:
        write_text(html, _html(profiles, each), force)
    _print(profiles, each, as_json)


def _check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], force: bool) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice; each output needs a file of its own.")
        check_writable(path, force)
        taken.add(path.resolve())


def _html(profiles: Sequence[Profile], each: bool) -> str:
    from blockprot.report.page import render_html
    from blockprot.report.profile_page import profile_page, traces_page

    return render_html(traces_page(profiles) if each else profile_page(profiles[0]))


def _print(profiles: list[Profile], each: bool, as_json: bool) -> None:
    from blockprot.report.profile import profile_document, profile_text, traces_text

    if not as_json:
        click.echo(traces_text(profiles) if each else profile_text(profiles[0]))
    elif each:
        print_json({"traces": [{"trace": found.name, **profile_document(found)} for found in profiles]})
    else:
        print_json(profile_document(profiles[0]))
