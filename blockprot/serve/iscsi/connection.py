"""One iSCSI connection, from login to logout."""

import mmap

from blockprot.serve.addresses import Address
from blockprot.serve.iscsi.keys import SEGMENT_BYTES
from blockprot.serve.iscsi.login import LoggedIn, Login
from blockprot.serve.iscsi.pdu import Parser, Replies
from blockprot.serve.iscsi.session import Session
from blockprot.serve.iscsi.targets import Targets
from blockprot.serve.peer import Stream


def talk(stream: Stream, targets: Targets, portal: Address) -> None:
    """Raises ``EOFError`` when the initiator leaves, or ``ProtocolError``. ``portal`` is the address it reached."""
    parser, replies = Parser(), Replies(stream)
    buffer = memoryview(mmap.mmap(-1, 2 * SEGMENT_BYTES, mmap.MAP_PRIVATE))
    login = _log_in(stream, parser, replies, targets, buffer)
    try:
        replies.send()
        parser.segment_bytes, replies.segment_bytes = SEGMENT_BYTES, login.terms.segment_bytes
        parser.header_digest = replies.header_digest = login.terms.header_digest
        parser.data_digest = replies.data_digest = login.terms.data_digest
        session = Session(login, replies, targets, portal)
        while True:
            idle = not (parser.unfinished or session.awaits_data)
            for pdu in parser.feed(buffer[: stream.receive_into(buffer, parser.missing, idle=idle)]):
                session.take(pdu)
            session.finish()
    finally:
        if login.nexus:
            login.nexus.leave()


def _log_in(
    stream: Stream, parser: Parser, replies: Replies, targets: Targets, buffer: memoryview
) -> LoggedIn:
    """Receives no byte beyond the last request, since what follows that may have digests."""
    login = Login(stream, replies, targets)
    while True:
        room = buffer[: parser.missing]
        for pdu in list(parser.feed(room[: stream.receive_into(room, len(room))])):
            if logged_in := login.take(pdu):
                return logged_in
            replies.send()
