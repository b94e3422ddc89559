"""The iSCSI target as a part of a server."""

from typing import TYPE_CHECKING

from blockprot.errors import InputError
from blockprot.serve.addresses import Address
from blockprot.serve.complaints import log
from blockprot.serve.iscsi.connection import talk
from blockprot.serve.iscsi.targets import Targets

if TYPE_CHECKING:
    from blockprot.serve.server import Server


def start_iscsi(server: "Server") -> None:
    if not (settings := server.settings.iscsi):
        return
    size = server.volume.size
    if size < settings.sector_size:
        raise InputError(f"The volume is smaller than one sector of {settings.sector_size} bytes.")
    if tail := size % settings.sector_size:
        log.warning("iSCSI does not show the last %d bytes, which are less than a sector.", tail)
    targets = Targets(server.exports, settings)
    listener = server.listen(
        settings.address, lambda peer: talk(peer, targets, Address(*peer.socket.getsockname()[:2]))
    )
    server.urls.append(f"iscsi://{listener.where}/{targets.name}/0")
