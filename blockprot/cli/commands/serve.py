from pathlib import Path
from typing import TYPE_CHECKING

import click

from blockprot.cli.command import Section, command
from blockprot.cli.iscsi_options import iscsi_options
from blockprot.cli.mirror_options import mirror_options
from blockprot.cli.options import DURATION, PATH, Count
from blockprot.cli.output import check_writable
from blockprot.cli.retention_options import retention_options
from blockprot.cli.volume_options import volume_argument
from blockprot.errors import InputError

if TYPE_CHECKING:
    from blockprot.history.retention import Retention
    from blockprot.serve.iscsi.settings import IscsiSettings
    from blockprot.serve.mirror.settings import MirrorSettings


@command(
    Section.PROTECT,
    example="blockprot serve db --socket db.sock --every 5m\n"
    "blockprot serve vm --port 10809 --bind 192.0.2.7 --tls /etc/pki/qemu --continuous 6h",
)
@volume_argument
@click.option("--socket", type=PATH, help="Serve NBD on this Unix socket.  [default: VOL/nbd.sock]")
@click.option("--port", type=Count(0, 65535), help="Serve NBD on this TCP port.")
@click.option("--bind", metavar="HOST", help="The address for --port.  [default: 127.0.0.1]")
@click.option("--tls", type=PATH, metavar="DIR", help="Over TCP, require TLS with the certificates in DIR.")
@iscsi_options
@click.option("--insecure", is_flag=True, help="Allow an address other than loopback without authentication.")
@click.option("--policy", type=PATH, metavar="FILE", help="Take the schedule and the mirror from this file.")
@click.option("--every", type=DURATION, help="Seal a point this often.")
@click.option("--before", metavar="COMMAND", help="Run this shell command before each scheduled point.")
@click.option("--after", metavar="COMMAND", help="Run this as soon as the point's moment is fixed.")
@click.option(
    "--hook-timeout",
    type=DURATION,
    default="60s",
    metavar="DURATION",
    help="Kill either after this.  [default: 60s]",
)
@click.option("--backup-every", type=DURATION, help="Store a point in full this often.")
@retention_options
@click.option(
    "--continuous",
    type=DURATION,
    is_flag=False,
    flag_value="24h",
    metavar="[WINDOW]",
    help="Keep every write for this long, so that any instant can be had.  [alone: 24h]",
)
@click.option("--flush-delay", type=DURATION, help="Flush unflushed writes within this time.")
@click.option("--record", type=PATH, metavar="FILE", help="Write the traffic to FILE as a fio log.")
@click.option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus metrics here.")
@click.option("--max-clients", type=Count(1), default=64, help="Refuse more.  [default: 64]")
@mirror_options
@click.option("--force", is_flag=True, help="Overwrite the file that --record names.")
def serve(
    vol: Path,
    socket: Path | None,
    port: int | None,
    bind: str | None,
    tls: Path | None,
    iscsi: "IscsiSettings | None",
    insecure: bool,
    policy: Path | None,
    every: float | None,
    before: str | None,
    after: str | None,
    hook_timeout: float,
    backup_every: float | None,
    retention: "Retention | None",
    continuous: float | None,
    flush_delay: float | None,
    record: Path | None,
    metrics: str | None,
    max_clients: int,
    mirror: "MirrorSettings | None",
    force: bool,
) -> None:
    """Serve a volume and its past as block devices.

    The NBD export "" is the live disk, and "@POINT" is a point, read-only. The socket appears when the server
    is ready, and SIGTERM stops it cleanly. Other commands work on the volume meanwhile.
    """
    from blockprot.serve import daemon
    from blockprot.serve.addresses import LOOPBACK, Address
    from blockprot.serve.peer import Limits
    from blockprot.serve.policy import with_policy
    from blockprot.serve.settings import Settings

    if bind is not None and port is None:
        raise InputError("--bind names the address for --port; add --port N.")
    check_writable(record, force)
    settings = Settings(
        socket=socket,
        address=None if port is None else Address((bind or LOOPBACK).strip("[]"), port),
        iscsi=iscsi,
        tls=tls,
        insecure=insecure,
        every_s=every,
        before=before,
        after=after,
        hook_timeout_s=hook_timeout,
        backup_every_s=backup_every,
        retention=retention,
        mirror=mirror,
        continuous_s=continuous,
        flush_delay_s=flush_delay,
        record=record,
        force=force,
        metrics=None if metrics is None else Address.parse(metrics),
        limits=Limits(clients=max_clients),
    )
    daemon.serve(vol, with_policy(settings, policy) if policy else settings)
