"""Argument types and flags that mean the same in every command."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from blockprot.errors import InputError
from blockprot.units import parse_duration, parse_size


class Quantity(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """A positive amount with a unit."""

    def __init__(self, name: str, parse: Callable[[str], float]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            amount = self._parse(str(value))
        except InputError as error:
            self.fail(str(error), param, ctx)
        if amount <= 0:
            self.fail(f"the {self.name} must be more than zero.", param, ctx)
        return amount


class Count(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """A whole number in a range, which the help does not spell out."""

    name = "n"

    def __init__(self, least: int, most: int | None = None) -> None:
        self._range = click.IntRange(least, most)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        return int(self._range.convert(value, param, ctx))


SIZE = Quantity("size", parse_size)
DURATION = Quantity("duration", parse_duration)
PATH = click.Path(path_type=Path)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document instead of text.")
force_option = click.option("--force", is_flag=True, help="Overwrite what is already there.")
html_option = click.option(
    "--html", type=PATH, metavar="FILE", help="Also write a self-contained report page."
)
