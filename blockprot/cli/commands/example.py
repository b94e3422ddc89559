from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import PATH, force_option, json_option
from blockprot.cli.output import print_json, write_text
from blockprot.errors import InputError


@command(Section.PLAN, example="blockprot example\nblockprot example present-day -o design.toml")
@click.argument("name", required=False)
@click.option("-o", "--output", type=PATH, metavar="FILE", help="Write the example to a file.")
@force_option
@json_option
def example(name: str | None, output: Path | None, force: bool, as_json: bool) -> None:
    """List the example files, or print one to edit."""
    from blockprot.models.examples import all_examples, find_example
    from blockprot.report.terminal import table

    if name is None and output:
        raise InputError("Name the example to write; 'blockprot example' lists them.")
    if name is None:
        rows = [{"name": e.name, "command": e.command, "summary": e.summary} for e in all_examples()]
        if as_json:
            print_json({"examples": rows})
        else:
            click.echo(table(("Example", "For", "What it is"), [list(row.values()) for row in rows]))
        return
    found = find_example(name)
    if output:
        write_text(output, found.text, force)
    if as_json:
        print_json(found)
    elif not output:
        click.echo(found.text, nl=False)
