"""The flags of ``serve`` that set up a mirror."""

import functools
from collections.abc import Callable
from typing import Any

import click

from blockprot.cli.options import DURATION, SIZE, Quantity
from blockprot.errors import InputError
from blockprot.units import parse_size

_RATE = Quantity("rate", lambda text: parse_size(text.removesuffix("/s")))

# Each flag's field in MirrorSettings, the protocols that it applies to, and how click takes it.
_FLAGS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "--mirror-mode": (
        "protocol",
        "sync async batch",
        {
            "type": click.Choice(["sync", "async", "batch"]),
            "help": "Wait for the standby, stream to it, or send batches.  [default: async]",
        },
    ),
    "--mirror-interval": (
        "interval_s",
        "batch",
        {"type": DURATION, "metavar": "DURATION", "help": "batch: the time between batches.  [default: 1m]"},
    ),
    "--mirror-lag": (
        "lag_bytes",
        "async",
        {"type": SIZE, "help": "async: slow writers once the standby is this far behind.  [default: 64M]"},
    ),
    "--mirror-degrade": (
        "degrade",
        "sync",
        {
            "is_flag": True,
            "default": None,
            "help": "sync: without the standby, warn and go on rather than block.",
        },
    ),
    "--mirror-bandwidth": (
        "bytes_per_second",
        "sync async batch",
        {"type": _RATE, "help": "Send at most this many bytes a second, such as 10M."},
    ),
    "--mirror-timeout": (
        "timeout_s",
        "sync async batch",
        {
            "type": DURATION,
            "metavar": "DURATION",
            "help": "The silence that means a lost link.  [default: 10s]",
        },
    ),
}


def mirror_options(function: Callable[..., None]) -> Callable[..., None]:
    """Passes the flags on as one argument, ``mirror``: a ``MirrorSettings``, or None."""

    @functools.wraps(function)
    def gather(mirror: str | None, **arguments: Any) -> None:
        from blockprot.serve.addresses import Address
        from blockprot.serve.mirror.settings import MirrorSettings

        values = {flag: arguments.pop(f"mirror_{field}") for flag, (field, _, _) in _FLAGS.items()}
        given = {flag: value for flag, value in values.items() if value}
        for flag in given:
            if mirror is None:
                raise InputError(f"{flag} needs a standby; add --mirror HOST:PORT.")
            if given.get("--mirror-mode", "async") not in _FLAGS[flag][1].split():
                raise InputError(f"{flag} applies only to --mirror-mode {_FLAGS[flag][1]}.")
        fields = {_FLAGS[flag][0]: value for flag, value in given.items()}
        function(
            mirror=None if mirror is None else MirrorSettings(Address.parse(mirror), **fields), **arguments
        )

    wrapped: Callable[..., None] = gather
    for flag, (field, _, settings) in reversed(_FLAGS.items()):
        wrapped = click.option(flag, f"mirror_{field}", **settings)(wrapped)
    return click.option("--mirror", metavar="HOST:PORT", help="Mirror to the 'blockprot standby' there.")(
        wrapped
    )
