"""Commands that wait for their data, and those that wait behind them (RFC 7143, sections 4.2.5 and 11.8)."""

import itertools
from dataclasses import dataclass

from blockprot.serve.iscsi.batch import Batch
from blockprot.serve.iscsi.keys import Terms
from blockprot.serve.iscsi.pdu import FINAL, NO_TAG, R2T, WINDOW, WRITES, Pdu, Replies
from blockprot.serve.iscsi.scsi import sense
from blockprot.serve.iscsi.scsi.sense import CommandError, failure
from blockprot.serve.iscsi.scsi.unit import TRANSFER_BYTES, Nexus
from blockprot.serve.peer import ProtocolError


@dataclass
class _Task:
    pdu: Pdu
    data: bytearray
    length: int
    """The data to have before it runs."""
    clearings: int
    burst_end: int | None = None
    """Where the data that is on its way may end, if any is."""
    transfer_tag: int = NO_TAG
    data_sn: int = 0
    r2t_sn: int = 0
    error: CommandError | None = None
    """It is reported once the burst is over."""


class Tasks:
    """Hands commands to the batch in the order they came, so task attributes need nothing more."""

    def __init__(self, nexus: Nexus, replies: Replies, terms: Terms) -> None:
        self.nexus = nexus
        self.batch = Batch(nexus, replies, terms.burst_bytes)
        self.waiting: dict[int, _Task] = {}
        self._replies = replies
        self._terms = terms
        self._unasked_bytes = terms.first_burst_bytes if terms.immediate_data else 0
        self._transfer_tags = itertools.count()

    def command(self, pdu: Pdu) -> None:
        length, sent = pdu.argument if pdu.flags & WRITES else 0, len(pdu.data)
        if sent > length or sent > self._unasked_bytes:
            raise ProtocolError("it sent more data with a command than was agreed")
        if sent == length and not self.waiting:
            self.batch.add(pdu)
            return
        if pdu.tag in self.waiting or len(self.waiting) >= 2 * WINDOW:
            raise ProtocolError("it reused the tag of a task, or has too many")
        # A copy, so that a waiting task does not keep alive all that arrived with it.
        task = self.waiting[pdu.tag] = _Task(pdu, bytearray(pdu.data), length, self.nexus.unit.clearings)
        pdu.data = task.data
        if length > TRANSFER_BYTES:
            task.error = failure(sense.INVALID_FIELD_IN_CDB)
        if not pdu.flags & FINAL and sent < length:
            if self._terms.initial_r2t:
                raise ProtocolError("it sends data unasked, which was not agreed")
            task.burst_end = min(length, self._terms.first_burst_bytes)
        self._advance()

    def data_out(self, pdu: Pdu) -> None:
        task = self.waiting.get(pdu.tag)
        if not task or task.burst_end is None or pdu.argument != task.transfer_tag:
            return  # It is for a task that has been aborted.
        in_order = (pdu.word(1), pdu.word(2)) == (task.data_sn, len(task.data))
        if in_order and len(task.data) + len(pdu.data) <= task.burst_end:
            task.data += pdu.data
            task.data_sn += 1
        else:
            task.error = task.error or failure(sense.PROTOCOL_CRC_ERROR)
        if pdu.flags & FINAL:
            if task.transfer_tag != NO_TAG and len(task.data) < task.burst_end:
                task.error = task.error or failure(sense.PROTOCOL_CRC_ERROR)
            task.burst_end = None
            self._advance()

    def abort(self, tag: int | None = None) -> None:
        """One task, or all. An aborted task gets no answer."""
        self.waiting = {key: task for key, task in self.waiting.items() if tag not in (key, None)}
        self._advance()

    def _advance(self) -> None:
        while task := next(iter(self.waiting.values()), None):
            if task.burst_end is not None or not (task.error or len(task.data) == task.length):
                break
            del self.waiting[task.pdu.tag]
            self._replies.window = max(0, WINDOW - len(self.waiting))
            if task.clearings != self.nexus.unit.clearings:
                self.batch.refuse(task.pdu, CommandError(sense.TASK_ABORTED))
            elif task.error:
                self.batch.refuse(task.pdu, task.error)
            else:
                self.batch.add(task.pdu)
        self._replies.window = max(0, WINDOW - len(self.waiting))
        self._solicit()

    def _solicit(self) -> None:
        """Asks for the data of the oldest tasks, as far as it fits in the room of one largest transfer."""
        room = TRANSFER_BYTES
        for task in self.waiting.values():
            if task.error:
                continue
            if (room := room - task.length) < 0:
                return
            if task.burst_end is None and (at := len(task.data)) < task.length:
                task.burst_end = min(task.length, at + self._terms.burst_bytes)
                task.transfer_tag, task.data_sn = next(self._transfer_tags) % NO_TAG, 0
                self._replies.add(
                    R2T,
                    FINAL,
                    task.pdu.tag,
                    lun=task.pdu.lun,
                    transfer_tag=task.transfer_tag,
                    words=(task.r2t_sn, at, task.burst_end - at),
                    is_status=False,
                )
                task.r2t_sn += 1
