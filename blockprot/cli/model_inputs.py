"""The files or examples that a modelling command reads, and the report that it gives back."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from blockprot.cli.options import PATH
from blockprot.cli.output import print_json, write_text
from blockprot.errors import InputError

if TYPE_CHECKING:
    from blockprot.models.tomlfile import Table
    from blockprot.report.page import Page

files_argument = click.argument("files", metavar="[FILE]...", type=PATH, nargs=-1)
examples_option = click.option(
    "--example", "examples", metavar="NAME", multiple=True, help="Use a built-in example. May be repeated."
)


def read_inputs(command: str, files: Sequence[Path], examples: Sequence[str]) -> list[Table]:
    """The examples and then the files."""
    from blockprot.models.examples import all_examples, find_example
    from blockprot.models.tomlfile import read_toml

    if not files and not examples:
        names = ", ".join(example.name for example in all_examples() if example.suits(command))
        raise InputError(f"Give a FILE, or --example with one of: {names}.")
    return [*(find_example(name, command).table() for name in examples), *map(read_toml, files)]


def deliver(page: Page, document: object, as_json: bool, html: Path | None, force: bool) -> None:
    from blockprot.report.page import render_html, render_text

    if html:
        write_text(html, render_html(page), force)
    if as_json:
        print_json(document)
    else:
        click.echo(render_text(page) + (f"\n\nWrote {click.format_filename(html)}." if html else ""))
