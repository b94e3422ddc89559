"""Where a command's results go: standard output, standard error, or a file that the user named."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click

from blockprot.errors import InputError
from blockprot.progress import Progress, silent


def print_json(document: object) -> None:
    """Prints dataclasses, structs and plain containers as one JSON document."""
    import msgspec

    click.echo(msgspec.json.format(msgspec.json.encode(document), indent=2).decode())


def warn(message: str) -> None:
    from blockprot.report.terminal import printable

    click.echo(f"Warning: {printable(message)}", err=True)


def check_writable(path: Path | None, force: bool) -> None:
    """Refuses an output file before the long work, rather than after it."""
    if path is None:
        return
    if path.is_dir():
        raise InputError(f"{path} is a directory; name a file.")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} already exists; add --force to overwrite it.")
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no directory {path.parent}.")


def write_text(path: Path, text: str, force: bool) -> None:
    check_writable(path, force)
    with path.open("w" if force else "x", encoding="utf-8") as file:
        file.write(text)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Draws progress on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield silent
        return

    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    bar = progress.Progress(
        *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
    )
    with ExitStack() as stack:
        row = bar.add_task("", total=None)

        def update(task: str, done: float, total: float | None) -> None:
            if not bar.live.is_started:
                stack.enter_context(bar)  # No sooner, or it would draw over a prompt for a passphrase.
            if task != bar.tasks[0].description:
                bar.reset(row, description=task)
            bar.tasks[0].total = total
            bar.update(row, completed=done)

        yield update
