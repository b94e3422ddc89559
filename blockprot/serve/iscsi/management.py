"""Task management: aborts and resets (RFC 7143, sections 11.5 and 11.6)."""

from blockprot.serve.iscsi.pdu import FINAL, SERIAL_MASK, TASK_RESPONSE, WINDOW, Pdu, Replies
from blockprot.serve.iscsi.scsi import sense
from blockprot.serve.iscsi.tasks import Tasks

_ABORT_TASK, _ABORT_SET, _CLEAR_ACA, _CLEAR_SET, _UNIT_RESET, _WARM_RESET, _COLD_RESET, _REASSIGN = range(
    1, 9
)
_COMPLETE, _NO_SUCH_TASK, _NO_SUCH_UNIT, _CANNOT_REASSIGN, _UNSUPPORTED = 0, 1, 2, 4, 5


def manage(pdu: Pdu, tasks: Tasks, replies: Replies) -> None:
    tasks.batch.finish()
    function = pdu.flags & ~FINAL
    replies.add(TASK_RESPONSE, FINAL, pdu.tag, outcome=_perform(function, pdu, tasks, replies) << 8)
    if function == _COLD_RESET:
        replies.send()
        tasks.nexus.unit.hang_up()


def _perform(function: int, pdu: Pdu, tasks: Tasks, replies: Replies) -> int:
    unit = tasks.nexus.unit
    if function == _REASSIGN:
        return _CANNOT_REASSIGN
    if function == _CLEAR_ACA or not _ABORT_TASK <= function <= _COLD_RESET:
        return _UNSUPPORTED
    if pdu.lun and function < _WARM_RESET:
        return _NO_SUCH_UNIT
    if function == _ABORT_TASK:
        return _abort(pdu, tasks, replies)
    tasks.abort()
    if function == _CLEAR_SET:
        unit.clear_tasks()
    elif function != _ABORT_SET:
        unit.reset(sense.UNIT_RESET_OCCURRED if function == _UNIT_RESET else sense.RESET_OCCURRED)
    return _COMPLETE


def _abort(pdu: Pdu, tasks: Tasks, replies: Replies) -> int:
    if pdu.argument in tasks.waiting:
        tasks.abort(pdu.argument)
        return _COMPLETE
    referenced = pdu.word(0)
    if referenced == replies.exp_cmd_sn and 0 < (pdu.cmd_sn - referenced) & SERIAL_MASK <= WINDOW:
        replies.exp_cmd_sn = (referenced + 1) & SERIAL_MASK  # It was numbered, and then never sent.
        return _COMPLETE
    return _NO_SUCH_TASK
