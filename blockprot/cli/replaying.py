"""What ``replay`` and ``demo`` share."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from blockprot.cli.options import PATH
from blockprot.cli.output import check_writable, print_json, progress_bar, warn, write_text
from blockprot.errors import DamageError, InputError
from blockprot.units import format_count

if TYPE_CHECKING:
    from blockprot.experiments.replay import Replay, Settings
    from blockprot.traces import TraceOptions


class _Share(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "share"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        text = str(value).strip()
        try:
            share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            share = -1
        if not 0 <= share <= 1:
            self.fail(f"{text!r} is not a share from 0 to 100%; write it like 25% or 0.25.", param, ctx)
        return share


SHARE = _Share()

scratch_option = click.option(
    "--scratch",
    "directory",
    type=PATH,
    metavar="DIR",
    help="Where to put the scratch volumes, and so which disk is measured.  [default: $TMPDIR or /tmp]",
)


def run(
    paths: Sequence[Path],
    options: TraceOptions | None,
    settings: Settings,
    directory: Path | None,
    html: Path | None,
    force: bool,
) -> Replay:
    from blockprot.experiments.replay import replay_trace
    from blockprot.traces import open_trace

    if html and html.resolve() in (path.resolve() for path in paths):
        raise InputError(f"{html} is the trace; the page needs a file of its own.")
    check_writable(html, force)
    with _unwinding_on_signals(), progress_bar() as progress:
        result = replay_trace(open_trace(paths, options), settings, directory, progress)
    for warning in result.profile.warnings:
        warn(warning)
    return result


def finish(
    result: Replay, text: Callable[[Replay], str], html: Path | None, as_json: bool, force: bool
) -> None:
    from blockprot.report.page import render_html
    from blockprot.report.replay import replay_document, replay_page

    if as_json:
        print_json(replay_document(result))
    else:
        click.echo(text(result))
    if html:
        write_text(html, render_html(replay_page(result)), force)
    if result.wrong:
        raise DamageError(f"Recovery returned wrong bytes {format_count(result.wrong, 'time')}.")


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Otherwise ``kill``, or a closed terminal, would leave gigabytes of scratch files behind."""
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP):
            if threading.current_thread() is threading.main_thread() and not signal.getsignal(number):
                signal.signal(number, lambda received, frame: sys.exit(128 + received))
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield
