"""The flags that say which points to keep."""

import functools
from collections.abc import Callable
from typing import Any

import click

from blockprot.cli.options import DURATION, Count

_PERIODS = {"hourly": "hours", "daily": "days", "weekly": "weeks", "monthly": "months", "yearly": "years"}
_COUNTS = {"last": "Keep the last N points."} | {
    rule: f"Keep the last point of each of the last N {periods} that have one."
    for rule, periods in _PERIODS.items()
}


def retention_options(function: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags, and passes them on as ``retention``: a ``Retention``, or None if none was given."""

    @functools.wraps(function)
    def gathered(**arguments: Any) -> None:
        from blockprot.history.retention import Retention

        rules = {name: arguments.pop(f"keep_{name}") for name in (*_COUNTS, "within_s", "time_zone")}
        given = {name: value for name, value in rules.items() if value is not None}
        function(retention=Retention(**given) if given else None, **arguments)

    options = [
        *(click.option(f"--keep-{rule}", type=Count(0), help=text) for rule, text in _COUNTS.items()),
        click.option(
            "--keep-within",
            "keep_within_s",
            type=DURATION,
            help="Keep every point sealed up to this long before the newest.",
        ),
        click.option(
            "--time-zone",
            "keep_time_zone",
            metavar="ZONE",
            help="Where days begin, such as Europe/Berlin.  [default: UTC]",
        ),
    ]
    return functools.reduce(lambda wrapped, option: option(wrapped), reversed(options), gathered)
