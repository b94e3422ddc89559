"""The login phase (RFC 7143, sections 6.3, 11.12 and 11.13)."""

import itertools
from dataclasses import dataclass
from enum import IntEnum

from blockprot.errors import BlockprotError, InputError
from blockprot.serve.iscsi import keys
from blockprot.serve.iscsi.chap import AuthenticationError, Challenge
from blockprot.serve.iscsi.keys import Keys, Terms, Text
from blockprot.serve.iscsi.pdu import CONTINUE, LOGIN_REQUEST, LOGIN_RESPONSE, OPCODE, Pdu, Replies
from blockprot.serve.iscsi.scsi.inquiry import PORTAL_GROUP
from blockprot.serve.iscsi.scsi.unit import Nexus
from blockprot.serve.iscsi.targets import Targets
from blockprot.serve.peer import ProtocolError, Stream

_SECURITY, _OPERATIONAL, _FULL_FEATURE = 0, 1, 3
_TRANSIT = 0x80
_MOST_ROUNDS = 32

_handles = itertools.cycle(range(1, 1 << 16))


class Status(IntEnum):
    INITIATOR_ERROR = 0x0200
    AUTHENTICATION_FAILED = 0x0201
    NOT_FOUND = 0x0203
    UNSUPPORTED_VERSION = 0x0205
    MISSING_PARAMETER = 0x0207
    UNSUPPORTED_SESSION_TYPE = 0x0209
    NO_SUCH_SESSION = 0x020A
    INVALID_DURING_LOGIN = 0x020B
    TARGET_ERROR = 0x0300
    OUT_OF_RESOURCES = 0x0302


class _RefusedError(ProtocolError):
    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class LoggedIn:
    terms: Terms
    nexus: Nexus | None
    """None in a discovery session."""


class Login:
    def __init__(self, stream: Stream, replies: Replies, targets: Targets) -> None:
        self._stream = stream
        self._replies = replies
        self._targets = targets
        self._chap = targets.settings.chap
        self._text = Text()
        self._offers: Keys = {}
        self._answers: Keys = {}
        self._challenge: Challenge | None = None
        self._authenticated = self._chap is None
        self._stage: int | None = None
        self._rounds = 0

    def take(self, pdu: Pdu) -> LoggedIn | None:
        """Answers one request. A refusal is answered too, and then raised as a ``ProtocolError``."""
        try:
            return self._step(pdu)
        except AuthenticationError as error:
            status, reason = Status.AUTHENTICATION_FAILED, str(error)
        except ProtocolError as error:
            status = error.status if isinstance(error, _RefusedError) else Status.INITIATOR_ERROR
            reason = str(error)
        self._replies.add(LOGIN_RESPONSE, 0, pdu.tag, lun=pdu.lun, words=(status << 16, 0, 0))
        self._replies.send()
        raise ProtocolError(reason)

    def _step(self, pdu: Pdu) -> LoggedIn | None:
        stage, following = pdu.flags >> 2 & 3, pdu.flags & 3
        self._check(pdu, stage, following)
        self._stage, self._replies.exp_cmd_sn = stage, pdu.cmd_sn
        self._text.add(pdu.data)
        answers = {} if pdu.flags & CONTINUE else self._negotiate(self._text.take())
        flags, handle, logged_in = stage << 2, 0, None
        if pdu.flags & _TRANSIT and self._may_leave(answers):
            flags, self._stage = flags | _TRANSIT | following, following
            if following == _FULL_FEATURE:
                logged_in, handle = self._finish(pdu), next(_handles)
        self._replies.add(LOGIN_RESPONSE, flags, pdu.tag, keys.encode(answers.items()), lun=pdu.lun | handle)
        return logged_in

    def _check(self, pdu: Pdu, stage: int, following: int) -> None:
        self._rounds += 1
        if pdu.code & OPCODE != LOGIN_REQUEST:
            raise _RefusedError(Status.INVALID_DURING_LOGIN, "it does not speak iSCSI, or has not logged in")
        if pdu.versions & 0xFF:
            raise _RefusedError(Status.UNSUPPORTED_VERSION, "it needs a later version of iSCSI")
        if pdu.lun & 0xFFFF:
            raise _RefusedError(Status.NO_SUCH_SESSION, "it tried to add a connection to a session")
        if stage > _OPERATIONAL or self._stage not in (None, stage) or self._rounds > _MOST_ROUNDS:
            raise ProtocolError("its login went through the wrong stages, or too many")
        if pdu.flags & _TRANSIT and (pdu.flags & CONTINUE or following <= stage or following == 2):
            raise ProtocolError("its login asked for an impossible stage")
        if stage != _SECURITY and not self._authenticated:
            raise AuthenticationError("it did not use CHAP")

    def _negotiate(self, offers: Keys) -> Keys:
        first = not self._offers
        if any(self._offers.get(key, value) != value for key, value in offers.items()):
            raise ProtocolError("it changed its mind about a login key")
        self._offers |= offers
        answers = self._introduce() if first else {}
        answers |= self._authenticate(offers)
        for key, offer in offers.items():
            if key not in keys.DECLARED and key != "AuthMethod" and not key.startswith("CHAP_"):
                answers[key] = keys.answer(key, offer)
        if self._stage == _OPERATIONAL and "MaxRecvDataSegmentLength" not in self._answers:
            answers["MaxRecvDataSegmentLength"] = str(keys.SEGMENT_BYTES)
        self._answers |= answers
        if len(keys.encode(answers.items())) > self._replies.segment_bytes:
            raise ProtocolError("it offered more keys than one answer holds")
        return answers

    def _introduce(self) -> Keys:
        kind = self._offers.setdefault("SessionType", "Normal")
        if kind not in ("Normal", "Discovery"):
            raise _RefusedError(Status.UNSUPPORTED_SESSION_TYPE, "it asked for an unknown type of session")
        if not self._offers.get("InitiatorName") or (kind == "Normal" and "TargetName" not in self._offers):
            raise _RefusedError(Status.MISSING_PARAMETER, "it did not name itself and the target")
        return {"TargetPortalGroupTag": str(PORTAL_GROUP)} if kind == "Normal" else {}

    def _authenticate(self, offers: Keys) -> Keys:
        if "AuthMethod" in offers:
            method = "CHAP" if self._chap else "None"
            if method not in offers["AuthMethod"].split(","):
                raise AuthenticationError("it did not use CHAP" if self._chap else "it insists on a secret")
            return {"AuthMethod": method}
        if not any(key.startswith("CHAP_") for key in offers):
            return {}
        if not self._chap or self._authenticated or "AuthMethod" not in self._answers:
            raise AuthenticationError("it sent CHAP keys out of turn")
        if not self._challenge:
            self._challenge = Challenge(self._chap, offers.get("CHAP_A", ""))
            return self._challenge.keys
        proof = self._challenge.verify(offers)
        self._authenticated = True
        return proof

    def _may_leave(self, answers: Keys) -> bool:
        if not self._authenticated and not answers.keys() & {"AuthMethod", "CHAP_C"}:
            raise AuthenticationError("it did not use CHAP")
        return self._authenticated

    def _finish(self, pdu: Pdu) -> LoggedIn:
        """The target is looked up only now, so that a stranger learns no names and causes no work."""
        terms = keys.terms_of(self._offers, self._answers)
        if self._offers["SessionType"] == "Discovery":
            return LoggedIn(terms, None)
        try:
            export = self._targets.find(self._offers["TargetName"])
        except (BlockprotError, OSError) as error:
            status = Status.NOT_FOUND if isinstance(error, InputError) else Status.TARGET_ERROR
            raise _RefusedError(status, str(error).rstrip(".")) from error
        # First, since the session that this one replaces may hold the last seat.
        port = f"{self._offers['InitiatorName'].lower()},i,0x{pdu.lun >> 16:012x}"
        nexus = self._targets.attach(export, port, self._stream.drop)
        if not self._stream.admit():
            nexus.leave()
            raise _RefusedError(Status.OUT_OF_RESOURCES, "there are too many clients")
        return LoggedIn(terms, nexus)
