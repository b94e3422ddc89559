import random
import time
from contextlib import suppress

import pytest

from blockprot.serve.iscsi.pdu import Parser, digest
from blockprot.serve.peer import Limits
from tests.support import iscsi
from tests.support.iscsi import FINAL, NO_TAG, SECTOR, cdb10
from tests.support.serving import wait_until
from tests.support.volumes import noise

READ, WRITE = 0x28, 0x2A
DIGESTS = {"HeaderDigest": "CRC32C", "DataDigest": "CRC32C"}


def begin_write(initiator, sectors=2):
    """A write that waits for its data. Returns its R2T."""
    r2t = initiator.ask(initiator.command_pdu(cdb10(WRITE, 0, sectors), length=sectors * SECTOR))
    assert r2t.opcode == iscsi.R2T
    return r2t


def test_digests_match_the_examples_in_the_standard():
    for data, expected in (
        (bytes(32), "aa36918a"),
        (b"\xff" * 32, "43aba862"),
        (bytes(range(32)), "4e79dd46"),
    ):
        assert digest(data).hex() == iscsi.crc32c(data).hex() == expected


@pytest.mark.parametrize("digests", [False, True])
def test_the_parser_finds_the_same_pdus_however_the_bytes_are_cut(digests):
    rng, make, parser = random.Random(1), iscsi.Requests(), Parser()
    make.header_digest = make.data_digest = parser.header_digest = parser.data_digest = digests
    sent = [rng.randbytes(length) for length in (*range(9), 100, 0, 777)] * 3
    stream, found = b"".join(make.pdu(iscsi.NOP_OUT, FINAL, data) for data in sent), []
    while stream:
        cut = rng.choice([1, 2, 47, 48, 52, 300])
        found += parser.feed(stream[:cut])
        stream = stream[cut:]
    assert [bytes(pdu.data) for pdu in found] == sent and not parser.unfinished


@pytest.mark.parametrize("keys", [{}, {"HeaderDigest": "CRC32C"}, {"DataDigest": "CRC32C,None"}, DIGESTS])
def test_data_and_pings_pass_under_any_digests(target, keys):
    initiator = target.session(**keys)
    assert (initiator.header_digest, initiator.data_digest) == ("HeaderDigest" in keys, "DataDigest" in keys)
    initiator.write(512, noise(9216, 1))
    assert initiator.read(0, 9728) == target.content[:512] + noise(9216, 1)
    silent = initiator.pdu(iscsi.NOP_OUT | iscsi.IMMEDIATE, tag=NO_TAG)
    reply = initiator.ask(silent, initiator.pdu(iscsi.NOP_OUT, FINAL, b"hello"))
    assert (reply.opcode, reply.tag, reply.data) == (iscsi.NOP_IN, initiator.tag, b"hello")


@pytest.mark.parametrize("spoilt", [6, 37, 49, 100, -1])
def test_a_wrong_digest_ends_the_connection_and_writes_nothing(target, spoilt):
    initiator = target.session(**DIGESTS)
    pdu = bytearray(initiator.command_pdu(cdb10(WRITE, 0, 1), bytes(SECTOR)))
    pdu[spoilt] ^= 1
    initiator.send(pdu)
    assert initiator.is_dropped()
    assert target.volume.read(0, len(target.content)) == target.content


def test_a_write_may_be_immediate_then_unsolicited_then_solicited(target):
    initiator = target.session(InitialR2T="No", FirstBurstLength=2048, MaxBurstLength=4096)
    data = noise(8192, 1)
    initiator.send(initiator.command_pdu(cdb10(WRITE, 8, 16), data[:512], length=8192, final=False))
    initiator.send(initiator.data_pdu(initiator.tag, NO_TAG, 0, 512, data[512:1024], final=False))
    initiator.send(initiator.data_pdu(initiator.tag, NO_TAG, 1, 1024, data[1024:2048]))
    asked = []
    while (reply := initiator.receive()).opcode == iscsi.R2T:
        asked.append(reply.words)
        initiator.satisfy(reply, data)
    assert asked == [[0, 2048, 4096], [1, 6144, 2048]]
    assert reply.status == 0 and target.volume.read(4096, 8192) == data


def test_a_read_is_cut_into_segments_and_bursts(target):
    initiator = target.session(MaxRecvDataSegmentLength=1500, MaxBurstLength=2048)
    initiator.send(initiator.command_pdu(cdb10(READ, 0, 9), expect=4608))
    replies = [initiator.receive() for _ in range(5)]
    assert [(each.flags, *each.words[:2]) for each in replies] == [
        (0, 0, 0),
        (FINAL, 1, 1500),
        (0, 2, 2048),
        (FINAL, 3, 3548),
        (FINAL | 1, 4, 4096),
    ]
    assert b"".join(each.data for each in replies) == target.content[:4608]


@pytest.mark.parametrize(
    ("number", "offset", "length"), [(1, 0, 1024), (0, 512, 512), (0, 0, 1536), (0, 0, 512)]
)
def test_data_out_of_step_fails_its_command_only(target, number, offset, length):
    initiator = target.session()
    r2t = begin_write(initiator)
    reply = initiator.ask(initiator.data_pdu(r2t.tag, r2t.transfer_tag, number, offset, bytes(length)))
    assert reply.sense == 0x0B4705
    assert initiator.read(0, 2048) == target.content[:2048]


def test_commands_that_arrive_together_share_one_write_and_one_flush(target, monkeypatch):
    initiator, calls = target.session(), []
    monkeypatch.setattr(target.server.exports, "after_write", [lambda: calls.append("write")])
    monkeypatch.setattr(target.server.exports, "after_flush", [lambda: calls.append("flush")])
    writes = [
        initiator.command_pdu(cdb10(WRITE, n, 1, flags=8 * (n % 2)), bytes([n]) * 512) for n in range(8)
    ]
    initiator.send(*writes, initiator.command_pdu(cdb10(0x35)))
    replies = [initiator.receive() for _ in range(9)]
    assert calls == ["write", "flush"] and not any(each.status for each in replies)
    assert [each.stat_sn - replies[0].stat_sn for each in replies] == list(range(9))
    assert initiator.read(0, 4096) == b"".join(bytes([n]) * 512 for n in range(8))


def test_one_bad_command_in_a_batch_fails_alone(target):
    initiator, first = target.session(), 3
    pdus = [initiator.command_pdu(cdb10(WRITE, lba, 1), b"w" * 512) for lba in (0, 512, 1)]
    initiator.send(*pdus, *(initiator.command_pdu(cdb10(READ, lba, 1), expect=512) for lba in (512, 9)))
    senses = {reply.tag - first: reply.sense for reply in (initiator.receive() for _ in range(5))}
    assert senses == {0: None, 1: 0x052100, 2: None, 3: 0x052100, 4: None}
    assert initiator.read(0, 1024) == b"w" * 1024


def test_an_ordered_read_does_not_see_the_write_after_it(target):
    initiator = target.session()
    ordered = initiator.pdu(iscsi.COMMAND, FINAL | iscsi.READS | 2, argument=512, tail=cdb10(READ, 0, 1))
    reply = initiator.ask(ordered, initiator.command_pdu(cdb10(WRITE, 0, 1), bytes(512)))
    assert reply.data == target.content[:512]


def test_waiting_tasks_close_the_window_and_are_asked_for_a_bounded_amount(start):
    initiator = start().session()
    writes = [initiator.command_pdu(cdb10(WRITE, 0, 8192), length=4 << 20) for _ in range(129)]
    initiator.send(*writes, initiator.pdu(iscsi.NOP_OUT | iscsi.IMMEDIATE))
    replies = [initiator.receive() for _ in range(3)]
    assert [each.opcode for each in replies] == [iscsi.R2T, iscsi.R2T, iscsi.NOP_IN]
    assert replies[-1].max_cmd_sn == replies[-1].exp_cmd_sn - 1 == initiator.cmd_sn - 2


def test_an_aborted_write_is_never_made_and_frees_those_behind_it(target):
    initiator = target.session()
    r2t = begin_write(initiator)
    initiator.send(initiator.command_pdu(cdb10(READ, 0, 1), expect=512), initiator.task_pdu(1, r2t.tag))
    replies = {reply.opcode: reply for reply in (initiator.receive(), initiator.receive())}
    assert replies[iscsi.TASK_RESPONSE].response == 0 and replies[iscsi.DATA_IN].data == target.content[:512]
    initiator.satisfy(r2t, bytes(1024))
    assert initiator.read(0, 1024) == target.content[:1024]


def test_aborting_a_command_that_was_never_sent_fills_its_gap(target):
    initiator = target.session()
    unsent = initiator.cmd_sn
    initiator.command_pdu(bytes(6))
    assert initiator.ask(initiator.task_pdu(1, initiator.tag, unsent)).response == 0
    assert initiator.command(bytes(6)).status == 0


@pytest.mark.parametrize(
    ("function", "lun", "response"), [(1, 0, 1), (2, 0, 0), (3, 0, 5), (5, 1, 2), (8, 0, 4)]
)
def test_task_management_says_what_it_did(target, function, lun, response):
    initiator = target.session()
    assert initiator.ask(initiator.task_pdu(function, 999, 999, lun << 48)).response == response


def test_a_reset_aborts_the_waiting_writes_of_every_session(target):
    one, other = target.session(), target.session()
    mine, theirs = begin_write(one), begin_write(other)
    assert one.ask(one.task_pdu(5)).response == 0
    one.satisfy(mine, bytes(1024))
    other.satisfy(theirs, bytes(1024))
    assert other.receive().status == 0x40
    for initiator in (one, other):
        assert initiator.command(bytes(6)).sense == 0x062903
        assert initiator.read(0, 1024) == target.content[:1024]


def test_a_cold_reset_ends_every_session_of_the_target(target):
    one, other, past = target.session(), target.session(), target.session(target=f"{iscsi.TARGET}:0")
    assert one.ask(one.task_pdu(7)).response == 0
    assert one.is_dropped() and other.is_dropped() and past.command(bytes(6)).status == 0


def test_an_unknown_opcode_is_rejected_with_its_header(target):
    initiator = target.session()
    snack = initiator.pdu(0x10 | iscsi.IMMEDIATE)
    reply = initiator.ask(snack)
    assert (reply.opcode, reply.response, reply.data) == (iscsi.REJECT, 5, snack)
    assert initiator.command(bytes(6)).status == 0


@pytest.mark.parametrize(
    "offence",
    [
        lambda i: b"\x01\x80\0\0\0\xff\xff\xff" + bytes(40),
        lambda i: i.command_pdu(cdb10(WRITE, 0, 1), bytes(1024), length=512),
        lambda i: i.command_pdu(cdb10(WRITE, 0, 256), bytes(128 << 10)),
        lambda i: i.command_pdu(cdb10(WRITE, 0, 1), length=512, final=False),
        lambda i: i.command_pdu(bytes(6))[:0] + i.command_pdu(bytes(6)),
    ],
    ids=["huge segment", "more than expected", "more than the first burst", "unasked data", "gap"],
)
def test_breaking_the_protocol_ends_that_connection_only(target, caplog, offence):
    initiator, bystander = target.session(), target.session()
    initiator.send(offence(initiator))
    assert initiator.is_dropped() and "Dropped" in caplog.text
    assert bystander.read(0, len(target.content)) == target.content


def test_stalled_peers_are_dropped_and_idle_ones_are_not(start):
    target = start(8 << 20, limits=Limits(handshake_s=1.5, stall_s=1))
    idle, halfway, owing, deaf, trickling = (target.session() for _ in range(5))
    silent, discovering = target.connect(), target.session(target=None)
    halfway.send(halfway.command_pdu(bytes(6))[:20])
    begin_write(owing)
    deaf.send(*(deaf.command_pdu(cdb10(READ, 0, 16384), expect=8 << 20) for _ in range(8)))
    with suppress(OSError):
        for byte in trickling.command_pdu(cdb10(WRITE, 0, 1), bytes(512)):
            trickling.send(bytes([byte]))
            time.sleep(0.05)
    assert all(each.is_dropped() for each in (silent, discovering, halfway, owing, trickling))
    wait_until(lambda: target.server.clients == 1, "the deaf peer to be dropped")
    assert idle.read(0, 512) == target.content[:512]


def test_a_stopping_server_hangs_up_rather_than_fail_a_write(target):
    initiator = target.session()
    target.server.exports.refusing = True
    initiator.send(initiator.command_pdu(cdb10(WRITE, 0, 1), bytes(512)))
    assert initiator.is_dropped()
