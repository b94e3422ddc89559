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

        options = TraceOptions(**take_trace_flags(arguments))
        function(options=options, **arguments)

    return with_trace_flags(gathered)


def with_trace_flags(command: Callable[..., None]) -> Callable[..., None]:
    for name, (metavar, text) in reversed(_FLAGS.items()):
        command = click.option(flag_of(name), metavar=metavar, help=text)(command)
    return command


def take_trace_flags(arguments: dict[str, Any]) -> dict[str, str]:
    """Removes them all from a command's arguments, and returns those that were given."""
    return {name: value for name in _FLAGS if (value := arguments.pop(name)) is not None}


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"
