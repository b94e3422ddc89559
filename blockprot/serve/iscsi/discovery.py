"""Text requests after login, of which SendTargets is the one that matters (RFC 7143, appendix C)."""

from collections.abc import Iterator

from blockprot.serve.addresses import Address
from blockprot.serve.iscsi import keys
from blockprot.serve.iscsi.keys import Keys, Text
from blockprot.serve.iscsi.pdu import CONTINUE, FINAL, NO_TAG, TEXT_RESPONSE, Pdu, Replies
from blockprot.serve.iscsi.scsi.inquiry import PORTAL_GROUP
from blockprot.serve.iscsi.targets import Targets

_MORE = 1
"""The transfer tag of an exchange that goes on."""


class Discovery:
    def __init__(self, replies: Replies, targets: Targets, portal: Address, own: str | None) -> None:
        self._replies = replies
        self._targets = targets
        self._portal = portal
        self._own = own
        """The session's target, which is all that it may ask about. A discovery session has none."""
        self._text = Text()
        self._unsent = b""

    def take(self, pdu: Pdu) -> None:
        if pdu.argument == NO_TAG:
            self._text, self._unsent = Text(), b""
        self._text.add(pdu.data)
        if not pdu.flags & CONTINUE and not self._unsent:
            self._unsent = keys.encode(self._answers(self._text.take()))
        most = self._replies.segment_bytes
        data, self._unsent = self._unsent[:most], self._unsent[most:]
        flags = CONTINUE if self._unsent else pdu.flags & FINAL
        tag = NO_TAG if flags == FINAL else _MORE
        self._replies.add(TEXT_RESPONSE, flags, pdu.tag, data, lun=pdu.lun, transfer_tag=tag)

    def _answers(self, offers: Keys) -> Iterator[tuple[str, str]]:
        for key, value in offers.items():
            if key == "SendTargets" and not (self._own and value == "All"):
                for name in [self._own] if self._own else self._targets.listing():
                    if value.lower() in ("all", name) or (self._own and not value):
                        yield "TargetName", name
                        yield "TargetAddress", f"{self._portal},{PORTAL_GROUP}"
            elif key == "MaxRecvDataSegmentLength":
                self._replies.segment_bytes = keys.declared_segment(offers, self._replies.segment_bytes)
            elif key != "InitiatorAlias":
                yield key, "Reject" if key == "SendTargets" or keys.is_known(key) else "NotUnderstood"
