"""Text keys, and how each is negotiated (RFC 7143, sections 6 and 13)."""

import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from blockprot.serve.iscsi.pdu import LOGIN_SEGMENT_BYTES
from blockprot.serve.peer import Piece, ProtocolError

Keys = dict[str, str]

SEGMENT_BYTES = 256 << 10
"""The most that the target takes in one PDU."""

_TEXT_BYTES = 64 << 10
_LONGEST = (1 << 24) - 1


@dataclass(frozen=True)
class _Number:
    least: int
    most: int
    ours: int
    agree: Callable[[int, int], int] = min

    def __call__(self, offer: str) -> str:
        theirs = number(offer)
        valid = theirs is not None and self.least <= theirs <= self.most
        return str(self.agree(theirs or 0, self.ours)) if valid else "Reject"


def _boolean(agree: Callable[[bool, bool], bool], ours: bool) -> Callable[[str], str]:
    answers = {"Yes": agree(True, ours), "No": agree(False, ours)}
    return lambda offer: {True: "Yes", False: "No", None: "Reject"}[answers.get(offer)]


def first_of(*ours: str) -> Callable[[str], str]:
    """The initiator lists its choices in the order that it prefers them."""
    return lambda offer: next((choice for choice in offer.split(",") if choice in ours), "Reject")


_RULES: dict[str, Callable[[str], str]] = {
    "HeaderDigest": first_of("CRC32C", "None"),
    "DataDigest": first_of("CRC32C", "None"),
    "MaxConnections": _Number(1, 65535, 1),
    "InitialR2T": _boolean(operator.or_, False),
    "ImmediateData": _boolean(operator.and_, True),
    "MaxBurstLength": _Number(512, _LONGEST, 4 << 20),
    "FirstBurstLength": _Number(512, _LONGEST, 64 << 10),
    "DefaultTime2Wait": _Number(0, 3600, 0, max),
    "DefaultTime2Retain": _Number(0, 3600, 0),
    "MaxOutstandingR2T": _Number(1, 65535, 1),
    "DataPDUInOrder": _boolean(operator.or_, True),
    "DataSequenceInOrder": _boolean(operator.or_, True),
    "ErrorRecoveryLevel": _Number(0, 2, 0),
    "TaskReporting": first_of("RFC3720"),
    "iSCSIProtocolLevel": _Number(0, 31, 1),
    "IFMarker": _boolean(operator.and_, False),
    "OFMarker": _boolean(operator.and_, False),
    "IFMarkInt": first_of(),
    "OFMarkInt": first_of(),
}
DECLARED = {"InitiatorName", "InitiatorAlias", "TargetName", "SessionType", "MaxRecvDataSegmentLength"}
"""Keys that state a fact, and get no answer."""


@dataclass(frozen=True)
class Terms:
    """What a login agreed."""

    header_digest: bool
    data_digest: bool
    immediate_data: bool
    initial_r2t: bool
    first_burst_bytes: int
    burst_bytes: int
    segment_bytes: int
    """The most that the initiator takes in one PDU."""


def answer(key: str, offer: str) -> str:
    return _RULES[key](offer) if key in _RULES else "NotUnderstood"


def is_known(key: str) -> bool:
    return key in _RULES or key in DECLARED


def terms_of(offers: Keys, answers: Keys) -> Terms:
    """A key that was not offered, or was rejected, keeps the standard's default."""
    return Terms(
        header_digest=answers.get("HeaderDigest") == "CRC32C",
        data_digest=answers.get("DataDigest") == "CRC32C",
        immediate_data=answers.get("ImmediateData") != "No",
        initial_r2t=answers.get("InitialR2T") != "No",
        first_burst_bytes=number(answers.get("FirstBurstLength", "")) or 64 << 10,
        burst_bytes=number(answers.get("MaxBurstLength", "")) or 256 << 10,
        segment_bytes=declared_segment(offers, LOGIN_SEGMENT_BYTES),
    )


def declared_segment(offers: Keys, otherwise: int) -> int:
    length = number(offers.get("MaxRecvDataSegmentLength", str(otherwise)))
    if length is None or not 512 <= length <= _LONGEST:
        raise ProtocolError("its MaxRecvDataSegmentLength is out of range")
    return length


def number(text: str) -> int | None:
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", text):
        return int(text, 16)
    return int(text) if re.fullmatch(r"[0-9]{1,20}", text) else None


def encode(pairs: Iterable[tuple[str, str]]) -> bytes:
    return "".join(f"{key}={value}\0" for key, value in pairs).encode()


class Text:
    """Gathers keys that may be continued over several PDUs."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def add(self, data: Piece) -> None:
        self._bytes += data
        if len(self._bytes) > _TEXT_BYTES:
            raise ProtocolError(f"it sent more than {_TEXT_BYTES:,} bytes of keys")

    def take(self) -> Keys:
        text, self._bytes = self._bytes.decode(errors="replace"), bytearray()
        keys: Keys = {}
        for pair in filter(None, text.split("\0")):
            key, equals, value = pair.partition("=")
            if not equals or not 0 < len(key) < 64 or key in keys:
                raise ProtocolError("it sent a key that is malformed or repeated")
            keys[key] = value
        return keys
