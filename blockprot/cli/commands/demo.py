"""``blockprot demo``."""

import os
import shutil
from pathlib import Path

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import force_option, html_option, json_option
from blockprot.cli.replaying import finish, run, scratch_option

_FIRST_S = 240.0
"""All twelve minutes would write over 5 GB, which is too long a wait."""

_MEMORY = Path("/dev/shm")
_ROOM, _ROOM_FOR_WHOLE = 2 << 30, 6 << 30


@command(Section.MEASURE, example="blockprot demo --html demo.html")
@click.option("--whole", is_flag=True, help="Replay all 12 minutes of the trace, not the first 4.")
@scratch_option
@html_option
@json_option
@force_option
def demo(whole: bool, directory: Path | None, html: Path | None, as_json: bool, force: bool) -> None:
    """See what each mode can recover, on a bundled PostgreSQL trace.

    Without --scratch it works in /dev/shm if there is room, so that a slow disk does not keep you waiting.
    """
    from blockprot.experiments.replay import Settings
    from blockprot.report.replay import demo_text
    from blockprot.traces import demo_trace

    directory = directory or _memory_with_room(_ROOM_FOR_WHOLE if whole else _ROOM)
    settings = Settings(every_s=60.0, first_s=None if whole else _FIRST_S)
    finish(run([demo_trace()], None, settings, directory, html, force), demo_text, html, as_json, force)


def _memory_with_room(needed: int) -> Path | None:
    return _MEMORY if os.access(_MEMORY, os.W_OK) and shutil.disk_usage(_MEMORY).free >= needed else None
