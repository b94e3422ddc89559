"""One NBD connection, from greeting to goodbye."""

import ssl

from blockprot.serve.exports import Exports
from blockprot.serve.nbd.handshake import Handshake
from blockprot.serve.nbd.transmission import Transmission
from blockprot.serve.peer import Stream


def talk(stream: Stream, exports: Exports, tls: ssl.SSLContext | None = None) -> None:
    """Returns when the client says goodbye. Raises ``EOFError`` if it just leaves, or ``ProtocolError``."""
    if session := Handshake(stream, exports, tls).run():
        Transmission(stream, session).run()
