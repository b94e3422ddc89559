import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import json_option
from blockprot.cli.output import print_json
from blockprot.cli.volume_options import location_argument
from blockprot.units import format_count, format_size


@command(Section.INSPECT, example="blockprot diff db before-upgrade latest")
@location_argument
@click.argument("a")
@click.argument("b")
@json_option
def diff(location: str, a: str, b: str, as_json: bool) -> None:
    """List the extents that differ between points A and B."""
    from blockprot.report.terminal import table
    from blockprot.volume.locations import repository_at

    history = repository_at(location)
    first, second = history.find(a), history.find(b)
    changed, unit = history.diff(first, second), history.block_size
    size = max(first.size, second.size)
    ranges = [(block * unit, min(count * unit, size - block * unit)) for block, count in changed]
    total = sum(length for _, length in ranges)
    if as_json:
        summary = {
            "from": first.id,
            "to": second.id,
            "block_size": unit,
            "blocks": changed.blocks,
            "bytes": total,
        }
        print_json(summary | {"extents": list(changed), "byte_extents": ranges})
        return
    if changed:
        rows = [(*extent, *span) for extent, span in zip(changed, ranges, strict=True)]
        click.echo(table(("First block", "Blocks", "Offset", "Length"), rows, "rrrr"))
    amount = f"{format_count(changed.blocks, 'block')} ({format_size(total)})"
    click.echo(f"Points {first.id} and {second.id} differ in {amount}.")
