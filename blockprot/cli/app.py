"""The ``blockprot`` program: finds its commands, and turns errors into a sentence and an exit code."""

import ctypes
import difflib
import gc
import importlib
import os
import pkgutil
import sys
from typing import Any

import click

from blockprot.cli import commands
from blockprot.cli.command import Command, Section
from blockprot.errors import BlockprotError, explain


class _Failure(click.ClickException):
    def __init__(self, message: str, exit_code: int) -> None:
        from blockprot.report.terminal import printable

        super().__init__("\n".join(map(printable, message.split("\n"))))
        self.exit_code = exit_code  # type: ignore[misc, unused-ignore]


class _App(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        found: Command = getattr(importlib.import_module(f"{commands.__name__}.{cmd_name}"), cmd_name)
        return found

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        names = self.list_commands(ctx)
        if args[0] not in names and (close := difflib.get_close_matches(args[0], names, n=1)):
            raise click.UsageError(f"No such command {args[0]!r}. Did you mean {close[0]!r}?", ctx)
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        found = [command for name in self.list_commands(ctx) if (command := self.get_command(ctx, name))]
        for section in Section:
            rows = [(f"{c.name:<11}", c.get_short_help_str(80)) for c in found if c.section is section]
            if rows:
                with formatter.section(section.value):
                    formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BlockprotError as error:
            raise _Failure(str(error), error.exit_code) from error
        except BrokenPipeError:
            # The reader of our output has gone; keep the interpreter from complaining as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(1)
        except OSError as error:
            raise _Failure(str(explain(error)), explain(error).exit_code) from error


_EPILOG = """\b
To begin: blockprot demo, or blockprot init --help.
For completion in bash: eval "$(_BLOCKPROT_COMPLETE=bash_source blockprot)"
"""


@click.group(
    cls=_App,
    epilog=_EPILOG,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="blockprot")
def app() -> None:
    """Give a disk a history that runs both ways, and find out what that history is worth."""


def main() -> None:
    # Nothing here multiplies matrices, and starting OpenBLAS's threads slows every command.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _keep_buffers()
    # NumPy gives up the GIL for even short loops, and would wait 5 ms each time to have it back.
    sys.setswitchinterval(0.0005)
    gc.set_threshold(50_000)  # Imports and listings make many objects and few cycles.
    try:
        app(prog_name="blockprot")
    finally:
        gc.freeze()  # so that exiting does not begin with a pass over all of them


def _keep_buffers() -> None:
    """Has glibc reuse the engine's 4 MiB arrays. Faulting each in afresh costs more than filling it."""
    trim_threshold, mmap_threshold = -1, -3
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(mmap_threshold, 6 << 20)
        mallopt(trim_threshold, 32 << 20)
