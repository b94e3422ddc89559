"""What every command has: a section of the help, and an example."""

import enum
from collections.abc import Callable
from typing import Any

import click


class Section(enum.Enum):
    PROTECT = "Protect a disk"
    INSPECT = "Look at its history"
    RECOVER = "Recover"
    MAINTAIN = "Maintain"
    MIRROR = "Mirror to a second host"
    MEASURE = "Measure a workload"
    PLAN = "Plan protection"


class Command(click.Command):
    def __init__(self, *args: Any, section: Section, example: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section
        self.example = example

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            for line in self.example.splitlines():
                formatter.write(f"  {line}\n")


def command(section: Section, example: str) -> Callable[[Callable[..., None]], Command]:
    """Makes a function into the command of the same name."""
    return click.command(cls=Command, section=section, example=example)
