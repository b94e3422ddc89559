from pathlib import Path
from typing import TYPE_CHECKING

import click

from blockprot.cli.command import Section, command
from blockprot.cli.options import DURATION, PATH
from blockprot.cli.retention_options import retention_options
from blockprot.cli.volume_options import volume_argument

if TYPE_CHECKING:
    from blockprot.history.retention import Retention


@command(Section.MIRROR, example="blockprot standby db --listen 192.0.2.8:10810 --tls /etc/pki/qemu")
@volume_argument
@click.option("--listen", required=True, metavar="HOST:PORT", help="Where the primary's --mirror points.")
@click.option(
    "--tls", type=PATH, metavar="DIR", help="Require TLS and client certificates, laid out as QEMU's are."
)
@click.option("--insecure", is_flag=True, help="Allow an address other than loopback without authentication.")
@click.option("--every", type=DURATION, help="Seal a point this often, beside the primary's.")
@retention_options
@click.option(
    "--force", is_flag=True, help="Follow even if VOL holds another disk, which is kept as a point."
)
def standby(
    vol: Path,
    listen: str,
    tls: Path | None,
    insecure: bool,
    every: float | None,
    retention: "Retention | None",
    force: bool,
) -> None:
    """Keep a volume up to date with a primary's 'serve --mirror'.

    VOL is created if it is missing. It is a full volume with its own history, and the other commands work on
    it meanwhile. SIGTERM or 'promote' stops it.
    """
    from contextlib import closing

    from blockprot.serve.addresses import Address
    from blockprot.serve.complaints import log
    from blockprot.serve.daemon import running, wait_for_stop
    from blockprot.serve.mirror.standby import Standby, StandbySettings

    settings = StandbySettings(Address.parse(listen), tls, insecure, every, force, retention)
    with running() as stops, closing(Standby(vol, settings, lambda: stops.put(0))) as server:
        log.info("Standing by for %s at %s", vol, server.listener.where)
        wait_for_stop(stops)
    log.info("Stopped.")
