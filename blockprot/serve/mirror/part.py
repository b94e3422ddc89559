"""The mirror as a part of a server."""

from typing import TYPE_CHECKING

from blockprot.serve.addresses import check_exposure
from blockprot.serve.mirror.primary import Primary
from blockprot.serve.tls import client_context

if TYPE_CHECKING:
    from blockprot.serve.server import Server


def start_mirror(server: "Server") -> None:
    server.volume.check_primary()
    settings = server.settings
    if settings.mirror:
        check_exposure(
            settings.mirror.address, protected=settings.tls is not None, insecure=settings.insecure
        )
        tls = client_context(settings.tls) if settings.tls else None
        primary = Primary(server.volume, settings.mirror, tls, server.stopping)
        server.stack.callback(primary.close)
        server.exports.after_write.append(primary.after_write)
        server.exports.after_flush.append(primary.after_flush)
