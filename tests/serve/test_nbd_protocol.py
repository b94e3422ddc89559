"""The NBD server, request by request."""

import errno
import random
import struct
import threading

import pytest

from blockprot import Volume
from blockprot.errors import StoppedError
from tests.support import nbd
from tests.support.nbd import FLUSH, FUA, READ, STATUS, TRIM, WRITE, ZERO, Client
from tests.support.servers import server_of
from tests.support.serving import wait_until
from tests.support.volumes import flip, noise

K, M = 1 << 10, 1 << 20
SIZE = 40 * M + 123
ALLOCATION = "base:allocation"

both_replies = pytest.mark.parametrize("structured", [False, True])


@pytest.fixture
def volume(tmp_path):
    with Volume.create(tmp_path / "vol", SIZE, journal_size=4 * M, backup=False) as volume:
        yield volume


@pytest.fixture
def server(volume):
    with server_of(volume) as server:
        yield server


@pytest.fixture
def sock(server):
    return server.settings.socket


@both_replies
def test_pipelined_requests_of_any_size_and_alignment_act_as_a_disk(sock, structured):
    rng, model = random.Random(structured), bytearray(SIZE)

    def span():
        length = rng.choice([1, 512, 4 * K, rng.randint(1, 70 * K), rng.choice([9, 300 * K, M, M + 1])])
        return rng.choice([rng.randrange(2 * M), rng.randrange(512) * 4 * K, SIZE - length]), length

    with Client(sock, structured=structured) as client:
        for _ in range(12):
            requests = [(FLUSH, 0, 0)]
            for offset, length in (span() for _ in range(rng.randint(1, 20))):
                command = rng.choice([WRITE, WRITE, WRITE, TRIM, ZERO])
                data = rng.randbytes(length) if command == WRITE else bytes(length)
                model[offset : offset + length] = data
                requests.append((command, offset, data if command == WRITE else length, rng.choice([0, FUA])))
            assert set(client.ask(*requests)) == {0}
            spans = [span() for _ in range(10)]
            assert client.ask(*((READ, *each) for each in spans)) == [model[at : at + n] for at, n in spans]


@both_replies
def test_the_largest_payload_passes_both_ways(sock, structured):
    data = (noise(M + 7) + bytes(7 * M - 7)) * 4
    with Client(sock, structured=structured) as client:
        assert client.write(777, data) == 0
        assert client.ask((FLUSH, 0, 0), (READ, 777, len(data)), (READ, 777, 9)) == [0, data, data[:9]]


def test_more_requests_than_a_batch_and_requests_sent_byte_by_byte(sock):
    with Client(sock) as client:
        assert client.ask(*((WRITE, at, bytes([at % 256])) for at in range(300))) == [0] * 300
        for byte in nbd.request(WRITE, 300, 2, cookie=7) + b"ab":
            client.socket.send(bytes([byte]))
        assert client.receive(16) == struct.pack(">IIQ", 0x67446698, 0, 7)
        assert client.read(0, 302) == bytes(at % 256 for at in range(300)) + b"ab"


@both_replies
def test_a_wrong_request_fails_alone(sock, structured):
    cases = [
        ((WRITE, 0, b"good"), 0),
        ((WRITE, SIZE - 1, b"xx"), nbd.ENOSPC),
        ((WRITE, 2**64 - 1, b"xx"), nbd.ENOSPC),
        ((WRITE, SIZE - M, noise(2 * M)), nbd.ENOSPC),
        ((WRITE, 8, b"flag", 0x40), nbd.EINVAL),
        ((WRITE, 8, b""), nbd.EINVAL),
        ((READ, SIZE - 1, 2), nbd.EINVAL),
        ((READ, SIZE - 2, 2), bytes(2)),
        ((READ, 0, 32 * M + 1), nbd.EINVAL),
        ((READ, 0, 0), nbd.EINVAL),
        ((TRIM, SIZE, 1), nbd.EINVAL),
        ((ZERO, 1, 2**32 - 1), nbd.ENOSPC),
        ((STATUS, 0, 512), nbd.EINVAL),
        ((FLUSH, 0, 0, 0x40), nbd.EINVAL),
        ((99, 0, 512), nbd.EINVAL),
    ]
    with Client(sock, structured=structured) as client:
        assert client.ask(*(asked for asked, _ in cases)) == [answer for _, answer in cases]
        assert client.ask((READ, 0, 12), (READ, SIZE - M, M)) == [b"good" + bytes(8), bytes(M)]


def test_the_past_is_read_only_and_stays_as_it_was(volume, sock):
    with Client(sock) as live:
        live.write(0, b"then")
        volume.point("a name")
        with Client(sock, "@1") as past, Client(sock, "@a name") as named, Client(sock, "@latest") as latest:
            live.write(0, b"now!")
            volume.point()
            assert [each.read(0, 4) for each in (live, past, named, latest)] == [b"now!", *[b"then"] * 3]
            changes = (WRITE, 0, b"x"), (WRITE, 0, bytes(2 * M)), (TRIM, 0, 512), (ZERO, 0, 512)
            assert past.ask(*changes, (FLUSH, 0, 0), (READ, SIZE, 1)) == [nbd.EPERM] * 4 + [0, nbd.EINVAL]
            assert [bool(each.flags & 2) for each in (live, past)] == [False, True]
            # A second connection to "@latest" could reach another point, so it must not offer multi-conn.
            assert [bool(each.flags & 256) for each in (live, past, named, latest)] == [
                True,
                True,
                True,
                False,
            ]


def test_a_bad_option_is_refused_and_the_handshake_goes_on(sock):
    with Client(sock, None) as client:
        for number, data, reply in [
            (4242, noise(5000), nbd.UNSUPPORTED),
            (3, b"x", nbd.INVALID),
            (5, b"", nbd.POLICY),
            (7, b"\xff\xff\xff\xff", nbd.INVALID),
            (7, nbd.counted("") + b"\0\0extra", nbd.INVALID),
            (7, nbd.counted("x" * 5000) + b"\0\0", nbd.INVALID),
            (10, nbd.counted("") + bytes(4), nbd.INVALID),
            (9, nbd.counted("") + b"\xff\xff\xff\xff", nbd.INVALID),
            *((7, nbd.counted(n) + b"\0\0", nbd.UNKNOWN) for n in ("x", "@", "@7", "@\0", "@1999-01-01")),
        ]:
            assert [kind for kind, _ in client.option(number, data)] == [reply]
        assert [data[4:6] for _, data in client.option(3)] == [b"th", b"@0", b""]
        client.socket.sendall(nbd.option(1, b"@0"))
        assert struct.unpack(">QH", client.receive(10))[0] == SIZE
        assert client.read(0, 3) == bytes(3)


def test_block_status_shows_holes_and_what_was_written_since_a_point(volume, sock):
    volume.write(0, noise(8 * K))
    volume.point("base")
    volume.write(20 * M + 5, b"x")
    volume.zero(0, 4 * K)
    volume.point()
    volume.write(SIZE - 1, b"y")
    wanted = ALLOCATION, "qemu:dirty-bitmap:base", "qemu:dirty-bitmap:nothing", "other:thing"
    with Client(sock, contexts=wanted) as live, Client(sock, "@2", contexts=wanted) as past:
        assert live.contexts == list(wanted[:2])
        gap = 20 * M - 4 * K
        assert live.ask((STATUS, 0, SIZE), (STATUS, 8 * K + 1, 30 * M, nbd.REQ_ONE), (STATUS, 1, SIZE)) == [
            [
                [(4 * K, 3), (4 * K, 0), (gap - 4 * K, 3), (4 * K, 0), (gap, 3), (123, 0)],
                [(4 * K, 1), (gap, 0), (4 * K, 1), (gap, 0), (123, 1)],
            ],
            [[(gap - 4 * K - 1, 3)], [(gap - 4 * K - 1, 0)]],
            nbd.EINVAL,
        ]
        assert past.ask((STATUS, 0, SIZE))[0][1] == [(4 * K, 1), (gap, 0), (4 * K, 1), (gap + 123, 0)]
        live.write(4 * K, b"z")
        assert live.ask((STATUS, 0, SIZE, nbd.REQ_ONE))[0][1] == [(8 * K, 1)]
    with Client(sock, "@0", contexts=["qemu:dirty-bitmap:1"]) as older:
        assert older.contexts == []


def test_flush_and_fua_wait_for_the_sync_and_other_requests_do_not(volume, sock, monkeypatch):
    began, proceed, syncs, flush = threading.Event(), threading.Event(), [], volume.flush

    def slow_flush():
        syncs.append(volume.read(0, 4))
        began.set()
        assert proceed.wait(60)
        flush()

    monkeypatch.setattr(volume, "flush", slow_flush)
    with Client(sock) as client:
        waiting = client.submit((WRITE, 0, b"1111", FUA))
        assert began.wait(60)
        waiting += client.submit((WRITE, 0, b"2222", FUA), (FLUSH, 0, 0), (ZERO, 3, 1, FUA), (FLUSH, 0, 0))
        assert client.read(0, 4) == b"222\0"  # Any other reply before this one would fail here.
        proceed.set()
        assert client.collect(waiting) == [0] * 5
    assert syncs == [b"1111", b"222\0"]


def test_hooks_run_before_the_client_is_answered_and_can_fail_it(server, sock):
    seen = []
    server.exports.after_write.append(lambda: seen.append(server.volume.read(0, 1)))
    server.exports.after_flush.append(lambda: seen.append("flush"))
    with Client(sock) as client:
        assert [client.write(0, b"a", FUA), *client.ask((ZERO, 0, 1))] == [0, 0]
        assert seen == [b"a", "flush", b"\0"]
        server.exports.after_flush.append(lambda: 1 / 0)
        assert client.flush() == nbd.EIO


@pytest.mark.parametrize(
    ("error", "number"),
    [
        (OSError(errno.ENOSPC, "full"), nbd.ENOSPC),
        (OSError(errno.EDQUOT, "quota"), nbd.ENOSPC),
        (OSError(errno.EFBIG, "large"), nbd.ENOSPC),
        (OSError(errno.EPERM, "immutable"), nbd.EPERM),
        (OSError(errno.EROFS, "remounted"), nbd.EIO),
        (StoppedError("stopped"), nbd.EIO),
    ],
)
def test_failed_writes_get_the_right_error_and_reads_go_on(volume, sock, monkeypatch, error, number):
    def fail(*_):
        raise error

    with Client(sock) as client, monkeypatch.context() as patch:
        client.write(0, b"kept")
        patch.setattr(volume.writer, "write", fail)
        changes = (WRITE, 0, b"a"), (WRITE, 1, b"b", FUA), (WRITE, 0, noise(3 * M)), (TRIM, 0, 4 * K)
        assert client.ask(*changes, (READ, 0, 4)) == [number] * 4 + [b"kept"]


@both_replies
def test_a_damaged_block_is_an_error_and_never_data(tmp_path, structured):
    content = noise(3 * M)
    (tmp_path / "start.raw").write_bytes(content)
    with Volume.create(tmp_path / "vol", source=tmp_path / "start.raw", backup=False) as volume:
        flip(volume.path / "image.raw", 2 * M + 5)
        with server_of(volume) as server, Client(server.settings.socket, structured=structured) as client:
            reads = (READ, 0, 9), (READ, 2 * M, 512), (READ, 0, 3 * M), (READ, M, 9)
            assert client.ask(*reads) == [content[:9], nbd.EIO, nbd.EIO, content[M : M + 9]]


def test_a_stopping_server_says_so(server, sock, monkeypatch):
    monkeypatch.setattr("blockprot.serve.listeners._GRACE_SECONDS", 60)
    with Client(sock) as client:
        closing = threading.Thread(target=server.close)
        closing.start()
        wait_until(lambda: not sock.exists())
        assert client.ask((WRITE, 0, b"x"), (READ, 0, 1), (FLUSH, 0, 0)) == [nbd.ESHUTDOWN] * 2 + [0]
    closing.join()
    assert server.volume.read(0, 1) == b"\0"
