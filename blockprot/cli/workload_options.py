"""``--workload``, with the flags that describe it when it is a trace."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from blockprot.cli.options import PATH
from blockprot.cli.trace_options import flag_of, take_trace_flags, with_trace_flags
from blockprot.errors import InputError

if TYPE_CHECKING:
    from blockprot.models.workload import Workload


@dataclass(frozen=True)
class WorkloadFlags:
    path: Path | None
    trace: dict[str, str]
    """The fields of ``TraceOptions`` that were given."""

    def load(self) -> Workload | None:
        if self.path is None:
            if self.trace:
                raise InputError(f"{flag_of(min(self.trace))} describes a trace; name one with --workload.")
            return None
        from blockprot.cli.workloads import load_workload

        return load_workload(self.path, **self.trace)


def workload_options(function: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags, and passes them to the command as one ``workload: WorkloadFlags``."""

    @functools.wraps(function)
    def gathered(workload: Path | None, **arguments: Any) -> None:
        flags = WorkloadFlags(workload, take_trace_flags(arguments))
        function(workload=flags, **arguments)

    return click.option(
        "--workload",
        type=PATH,
        metavar="WORKLOAD",
        help="A workload file, a trace or a volume, in place of every workload in FILE.",
    )(with_trace_flags(gathered))
