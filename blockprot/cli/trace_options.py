"""The flags of every command that reads a trace."""

import functools
from collections.abc import Callable
from typing import Any

import click

_FORMATS = (
    "alibaba, blkparse, blkreplay, blktrace, cloudphysics, csv, disksim, fio, fiu, msr, spc, srt, systor,"
    " tencent, vscsi"
)

_FLAGS = {
    "format": ("NAME", f"The trace's format, if its content does not tell: {_FORMATS}."),
    "volume": ("NAME", "Read only this volume of the trace."),
    "columns": (
        "LIST",
        "The columns of a CSV file, by name or number: time=1,op=2,offset=3,length=4,volume=5.",
    ),
    "ops": ("LIST", "The trace's words for its operations: read=0,write=1."),
    "time_unit": ("UNIT", "The unit of times: s, ms, us, 100ns or ns."),
    "offset_unit": ("UNIT", "The unit of offsets: bytes, sectors, or a size such as 4K."),
    "length_unit": ("UNIT", "The unit of lengths, likewise."),
    "stage": ("Q|D|C", "The blktrace event that stands for a request.  [default: the earliest present]"),
}


def trace_options(function: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags, and passes them to the command as one ``options: TraceOptions``."""

    @functools.wraps(function)
    def gathered(**arguments: Any) -> None:
        from blockprot.traces import TraceOptions

        options = TraceOptions(**{name: arguments.pop(name) for name in _FLAGS})
        function(options=options, **arguments)

    command: Callable[..., None] = gathered
    for name, (metavar, text) in reversed(_FLAGS.items()):
        command = click.option(f"--{name.replace('_', '-')}", metavar=metavar, help=text)(command)
    return command
