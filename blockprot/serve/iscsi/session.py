"""The full feature phase: the order of requests, and who handles each."""

from collections.abc import Callable

from blockprot.serve.addresses import Address
from blockprot.serve.iscsi import pdu as wire
from blockprot.serve.iscsi.discovery import Discovery
from blockprot.serve.iscsi.login import LoggedIn
from blockprot.serve.iscsi.management import manage
from blockprot.serve.iscsi.pdu import FINAL, IMMEDIATE, NO_TAG, OPCODE, SERIAL_MASK, Pdu, Replies
from blockprot.serve.iscsi.targets import Targets
from blockprot.serve.iscsi.tasks import Tasks
from blockprot.serve.peer import ProtocolError

_NUMBERED = {wire.NOP_OUT, wire.COMMAND, wire.TASK_REQUEST, wire.TEXT_REQUEST, wire.LOGOUT_REQUEST}
_PROTOCOL_ERROR, _NOT_SUPPORTED = 4, 5
_FOR_RECOVERY = _CANNOT_RECOVER = 2


class Session:
    def __init__(self, login: LoggedIn, replies: Replies, targets: Targets, portal: Address) -> None:
        self._replies = replies
        nexus = login.nexus
        self._tasks = tasks = nexus and Tasks(nexus, replies, login.terms)
        self._handlers: dict[int, Callable[[Pdu], None]] = {
            wire.NOP_OUT: self._ping,
            wire.TEXT_REQUEST: Discovery(replies, targets, portal, nexus.unit.name if nexus else None).take,
            wire.LOGOUT_REQUEST: self._log_out,
        }
        if tasks:
            self._handlers[wire.COMMAND] = tasks.command
            self._handlers[wire.DATA_OUT] = tasks.data_out
            self._handlers[wire.TASK_REQUEST] = lambda pdu: manage(pdu, tasks, replies)

    @property
    def awaits_data(self) -> bool:
        return bool(self._tasks and self._tasks.waiting)

    def take(self, pdu: Pdu) -> None:
        """Raises ``EOFError`` when the session is over."""
        opcode, replies = pdu.code & OPCODE, self._replies
        if opcode in _NUMBERED and not pdu.code & IMMEDIATE:
            ahead = (pdu.cmd_sn - replies.exp_cmd_sn) & SERIAL_MASK
            if ahead >= replies.window:
                return  # The standard says to ignore it silently.
            if ahead:
                raise ProtocolError("it skipped a command number")  # One connection can never fill the gap.
            replies.exp_cmd_sn = (pdu.cmd_sn + 1) & SERIAL_MASK
        self._handlers.get(opcode, self._reject)(pdu)

    def finish(self) -> None:
        """Answers all that can be answered."""
        if self._tasks:
            self._tasks.batch.finish()
        else:
            self._replies.send()

    def _ping(self, pdu: Pdu) -> None:
        if pdu.tag != NO_TAG:
            echo = pdu.data[: self._replies.segment_bytes]
            self._replies.add(wire.NOP_IN, FINAL, pdu.tag, echo, lun=pdu.lun, transfer_tag=NO_TAG)

    def _log_out(self, pdu: Pdu) -> None:
        if pdu.flags & ~FINAL == _FOR_RECOVERY:
            self._replies.add(wire.LOGOUT_RESPONSE, FINAL, pdu.tag, outcome=_CANNOT_RECOVER << 8)
            return
        self.finish()
        if self._tasks:
            self._tasks.nexus.leave()
        self._replies.add(wire.LOGOUT_RESPONSE, FINAL, pdu.tag)
        self._replies.send()
        raise EOFError

    def _reject(self, pdu: Pdu) -> None:
        reason = _PROTOCOL_ERROR if pdu.code & OPCODE <= wire.LOGOUT_REQUEST else _NOT_SUPPORTED
        self._replies.add(wire.REJECT, FINAL, NO_TAG, pdu.header(), outcome=reason << 8)
