"""The flags of ``serve`` that concern iSCSI."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from blockprot.cli.options import PATH, Count
from blockprot.errors import InputError

if TYPE_CHECKING:
    from blockprot.serve.iscsi.settings import IscsiSettings

_OPTIONS = (
    click.option("--iscsi", metavar="HOST:PORT", help="Serve iSCSI here. The usual port is 3260."),
    click.option(
        "--chap-file",
        type=PATH,
        metavar="FILE",
        help="Require CHAP, with the user and secret in this TOML file. "
        "[default: $BLOCKPROT_CHAP_USER and $BLOCKPROT_CHAP_SECRET]",
    ),
    click.option(
        "--sector-size", type=click.Choice(["512", "4096"]), help="The iSCSI disk's sector.  [default: 512]"
    ),
    click.option(
        "--listed-points",
        type=Count(0),
        help="List the newest N points in iSCSI discovery.  [default: 8]",
    ),
)


def iscsi_options(function: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags, and passes them to the command as one ``iscsi: IscsiSettings | None``."""

    @functools.wraps(function)
    def gathered(
        iscsi: str | None,
        chap_file: Path | None,
        sector_size: str | None,
        listed_points: int | None,
        **rest: Any,
    ) -> None:
        if iscsi is None and (chap_file, sector_size, listed_points) != (None, None, None):
            raise InputError(
                "--chap-file, --sector-size and --listed-points are for iSCSI; add --iscsi HOST:PORT."
            )
        settings = None if iscsi is None else _settings(iscsi, chap_file, sector_size, listed_points)
        function(iscsi=settings, **rest)

    command: Callable[..., None] = gathered
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def _settings(
    address: str, chap_file: Path | None, sector_size: str | None, listed_points: int | None
) -> "IscsiSettings":
    from blockprot.serve.addresses import Address
    from blockprot.serve.iscsi.chap import read_chap
    from blockprot.serve.iscsi.settings import DEFAULT_PORT, IscsiSettings

    return IscsiSettings(
        Address.parse(address, DEFAULT_PORT),
        read_chap(chap_file, os.environ),
        int(sector_size or IscsiSettings.sector_size),
        IscsiSettings.listed_points if listed_points is None else listed_points,
    )
