import base64
import hashlib

import pytest

from blockprot.serve.iscsi.chap import Account, Chap
from blockprot.serve.peer import Limits
from tests.support import iscsi
from tests.support.iscsi import TARGET, TO_FULL_FEATURE, TO_OPERATIONAL, introduction, text
from tests.support.serving import wait_until

ONE_WAY = Chap(Account("host", b"initiator secret"))
MUTUAL = Chap(ONE_WAY.initiator, Account("disk", b"the target's secret"))


def test_each_key_is_negotiated_by_its_own_rule(target):
    offered_and_agreed = {
        "HeaderDigest": ("None,CRC32C", "None"),
        "DataDigest": ("MD5", "Reject"),
        "MaxConnections": (8, "1"),
        "InitialR2T": ("Yes", "Yes"),
        "ImmediateData": ("No", "No"),
        "MaxBurstLength": ("0x2000", "8192"),
        "FirstBurstLength": (100, "Reject"),
        "DefaultTime2Wait": (2, "2"),
        "DefaultTime2Retain": (20, "0"),
        "DataPDUInOrder": ("No", "Yes"),
        "ErrorRecoveryLevel": (2, "0"),
        "X-com.example.key": (1, "NotUnderstood"),
    }
    agreed = target.session(**{key: offer for key, (offer, _) in offered_and_agreed.items()}).agreed
    declared = {"TargetPortalGroupTag": "1", "MaxRecvDataSegmentLength": "262144"}
    assert agreed == {key: answer for key, (_, answer) in offered_and_agreed.items()} | declared


def test_keys_may_be_continued_over_several_requests(target):
    initiator, keys = target.connect(), introduction(AuthMethod="CHAP,None")
    assert initiator.ask(initiator.login_pdu(0x40, keys[:21])).data == b""
    assert initiator.ask(initiator.login_pdu(TO_OPERATIONAL, keys[21:])).keys["AuthMethod"] == "None"
    last = initiator.ask(initiator.login_pdu(TO_FULL_FEATURE))
    assert (last.flags, last.login_status) == (TO_FULL_FEATURE, 0)
    assert last.header[8:14] == initiator.isid.to_bytes(6) and last.header[14:16] != bytes(2)


@pytest.mark.parametrize(
    ("flags", "keys", "fields", "status"),
    [
        (TO_FULL_FEATURE, introduction(f"{TARGET}2"), {}, 0x0203),
        (TO_FULL_FEATURE, introduction(f"{TARGET}:7"), {}, 0x0203),
        (TO_FULL_FEATURE, introduction(f"{TARGET}:"), {}, 0x0203),
        (TO_FULL_FEATURE, introduction(InitiatorName=None), {}, 0x0207),
        (TO_FULL_FEATURE, introduction(None, SessionType="Normal"), {}, 0x0207),
        (TO_FULL_FEATURE, introduction(SessionType="Boot"), {}, 0x0209),
        (TO_FULL_FEATURE, introduction(), {"versions": 0x0101}, 0x0205),
        (TO_FULL_FEATURE, introduction(), {"tsih": 5}, 0x020A),
        (TO_FULL_FEATURE, introduction() + b"no equals sign\0", {}, 0x0200),
        (TO_FULL_FEATURE, introduction() * 2, {}, 0x0200),
        (TO_FULL_FEATURE, introduction(MaxRecvDataSegmentLength=0), {}, 0x0200),
        (0x86, introduction(), {}, 0x0200),
        (TO_OPERATIONAL, introduction(AuthMethod="CHAP"), {}, 0x0201),
    ],
    ids=lambda value: hex(value) if isinstance(value, int) else "",
)
def test_a_bad_login_is_told_why_and_dropped(target, flags, keys, fields, status):
    initiator = target.connect()
    assert initiator.ask(initiator.login_pdu(flags, keys, **fields)).login_status == status
    assert initiator.is_dropped()


def send_targets(initiator, what="All"):
    reply = initiator.ask(initiator.pdu(iscsi.TEXT, iscsi.FINAL, text(SendTargets=what)))
    data = reply.data
    while not reply.flags & iscsi.FINAL:
        reply = initiator.ask(initiator.pdu(iscsi.TEXT, tag=reply.tag, argument=reply.transfer_tag))
        assert len(reply.data) <= 512
        data += reply.data
    return iscsi.Reply(reply.header, data).pairs


def test_discovery_lists_the_live_disk_and_the_newest_points(target):
    for _ in range(10):
        target.volume.point()
    initiator = target.session(target=None, MaxRecvDataSegmentLength=512)
    names = [TARGET, *(f"{TARGET}:{point}" for point in range(10, 2, -1))]
    address = "TargetAddress", f"127.0.0.1:{target.port},1"
    assert send_targets(initiator) == [pair for name in names for pair in (("TargetName", name), address)]
    assert initiator.ask(initiator.command_pdu(bytes(6))).opcode == iscsi.REJECT


def test_a_normal_session_learns_only_of_its_own_target(target):
    initiator = target.session()
    assert send_targets(initiator) == [("SendTargets", "Reject")]
    assert [value for key, value in send_targets(initiator, "") if key == "TargetName"] == [TARGET]


def test_a_new_login_from_the_same_port_replaces_the_old_session(target):
    old = target.session(isid=77)
    assert old.command(b"\x16").status == 0
    target.session(isid=77)
    assert old.is_dropped()
    assert target.session().command(b"\x16").status == 0


def test_a_client_too_many_is_refused_until_one_leaves(start):
    target = start(limits=Limits(clients=1))
    first, second = target.session(), target.connect()
    assert second.ask(second.login_pdu(TO_FULL_FEATURE, introduction())).login_status == 0x0302
    assert first.ask(first.pdu(iscsi.LOGOUT)).opcode == iscsi.LOGOUT_RESPONSE
    assert first.is_dropped()
    wait_until(lambda: not target.server.clients)
    assert target.session().read(0, 512) == target.content[:512]


def proof(name, identifier, secret, challenge):
    return hashlib.new(name, bytes([identifier]) + secret + challenge).digest()


def challenged(target, algorithms="5", name=TARGET):
    """An initiator half way through CHAP, and the identifier and challenge that it got."""
    initiator = target.connect()
    first = initiator.ask(initiator.login_pdu(TO_OPERATIONAL, introduction(name, AuthMethod="None,CHAP")))
    assert (first.flags, first.keys["AuthMethod"]) == (0, "CHAP")
    keys = initiator.ask(initiator.login_pdu(0, text(CHAP_A=algorithms))).keys
    return initiator, int(keys["CHAP_I"]), bytes.fromhex(keys["CHAP_C"][2:])


@pytest.mark.parametrize(
    ("offer", "name"), [("5", "md5"), ("6,5", "sha1"), ("9,7", "sha256"), ("8", "sha3_256")]
)
def test_mutual_chap_proves_both_sides(start, offer, name):
    initiator, identifier, challenge = challenged(start(chap=MUTUAL), offer)
    response = "0b" + base64.b64encode(proof(name, identifier, b"initiator secret", challenge)).decode()
    keys = text(CHAP_N="host", CHAP_R=response, CHAP_I=9, CHAP_C="0x123")
    reply = initiator.ask(initiator.login_pdu(TO_OPERATIONAL, keys))
    expected = proof(name, 9, b"the target's secret", b"\x01\x23")
    assert reply.keys == {"CHAP_N": "disk", "CHAP_R": f"0x{expected.hex()}"}
    assert initiator.ask(initiator.login_pdu(TO_FULL_FEATURE)).flags == TO_FULL_FEATURE


@pytest.mark.parametrize("fault", ["secret", "name", "empty", "silence", "reflection", "unasked mutual"])
def test_chap_refuses_a_bad_proof_and_gives_none_of_its_own(start, caplog, fault):
    initiator, identifier, challenge = challenged(start(chap=ONE_WAY if "mutual" in fault else MUTUAL))
    response = proof("md5", identifier, b"initiator secret" + b"!" * (fault == "secret"), challenge).hex()
    keys = {"CHAP_N": "host", "CHAP_R": f"0x{response}", "CHAP_I": 1, "CHAP_C": "0x1234"} | {
        "name": {"CHAP_N": "guest"},
        "empty": {"CHAP_R": ""},
        "reflection": {"CHAP_C": f"0x{challenge.hex()}"},
    }.get(fault, {})
    reply = initiator.ask(initiator.login_pdu(TO_OPERATIONAL, b"" if fault == "silence" else text(**keys)))
    assert (reply.login_status, reply.data) == (0x0201, b"")
    assert initiator.is_dropped()
    assert "CHAP" in caplog.text and "initiator secret" not in caplog.text and response not in caplog.text


@pytest.mark.parametrize("name", [TARGET, f"{TARGET}:0", f"{TARGET}-absent", None])
@pytest.mark.parametrize(("flags", "method"), [(TO_FULL_FEATURE, None), (0x83, None), (0x83, "None")])
def test_chap_cannot_be_left_out(start, name, flags, method):
    initiator = start(chap=ONE_WAY).connect()
    assert (
        initiator.ask(initiator.login_pdu(flags, introduction(name, AuthMethod=method))).login_status
        == 0x0201
    )


def test_nothing_else_is_taken_in_the_middle_of_chap(start):
    target = start(chap=ONE_WAY)
    (one, _, first), (other, _, second) = challenged(target), challenged(target)
    assert first != second
    assert one.ask(one.login_pdu(TO_FULL_FEATURE)).login_status == 0x0200
    assert other.ask(other.command_pdu(iscsi.cdb10(0x28, 0, 1), expect=512)).login_status == 0x020B
