"""Peers that are malformed, oversized, stalled or too many are dropped, and disturb no one else."""

import socket
import ssl
import time
from contextlib import ExitStack

import pytest

from blockprot import Volume
from blockprot.serve.addresses import Address
from blockprot.serve.peer import Limits
from blockprot.serve.tls import client_context
from tests.support import nbd
from tests.support.certificates import make_certificates
from tests.support.nbd import READ, WRITE, Client
from tests.support.servers import server_of
from tests.support.serving import serving, wait_until
from tests.support.volumes import noise

M = 1 << 20


@pytest.fixture
def volume(tmp_path):
    with Volume.create(tmp_path / "vol", 64 * M, journal_size=4 * M) as volume:
        volume.write(0, b"safe")
        yield volume


@pytest.mark.parametrize(
    ("export", "data", "complaint"),
    [
        (None, b"GET / HTTP/1.1\r\n\r\n", "wrong magic"),
        (None, b"IHAVEOPT\0\0\0\7\xff\xff\xff\xff", "an option of 4,294,967,295 bytes"),
        (None, nbd.option(1, b"nothing"), "no export 'nothing'"),
        ("", bytes(28), "wrong magic"),
        ("", nbd.request(WRITE, 0, 32 * M + 1), "a write of 33,554,433 bytes"),
    ],
    ids=["http", "option", "export", "request", "write"],
)
def test_a_malformed_peer_is_dropped(volume, caplog, export, data, complaint):
    with server_of(volume) as server, Client(server.settings.socket) as good:
        with Client(server.settings.socket, export) as bad:
            bad.socket.sendall(data)
            assert bad.is_dropped()
        assert good.read(0, 4) == b"safe"
    assert complaint in caplog.text


def test_stalled_peers_are_dropped_and_an_idle_one_is_not(volume):
    with server_of(volume, limits=Limits(handshake_s=1.5, stall_s=0.5)) as server, ExitStack() as stack:
        idle, header, payload, deaf, silent = (
            stack.enter_context(Client(server.settings.socket, name)) for name in ("", "", "", "", None)
        )
        header.socket.sendall(nbd.request(READ, 0, 4)[:9])
        payload.socket.sendall(nbd.request(WRITE, 0, 4096) + b"half")
        deaf.submit(*[(READ, 0, M)] * 64)
        wait_until(lambda: server.clients == 1)
        assert all(each.is_dropped() for each in (header, payload, deaf, silent))
        assert idle.read(0, 4) == b"safe"


def test_a_handshake_that_keeps_moving_may_take_longer_than_one_step(volume):
    with (
        server_of(volume, limits=Limits(handshake_s=1)) as server,
        Client(server.settings.socket, None) as client,
    ):
        for _ in range(16):
            time.sleep(0.1)
            client.option(3)
        assert client.go("") == nbd.ACK


def test_a_peer_that_trickles_is_dropped_too(volume):
    with server_of(volume, limits=Limits(stall_s=0.3)) as server, Client(server.settings.socket) as slow:
        slow.socket.sendall(nbd.request(WRITE, 0, 4096))
        with pytest.raises(ConnectionError):
            for _ in range(1000):
                slow.socket.send(b"x")
                time.sleep(0.02)
    assert volume.read(0, 4) == b"safe"


def test_a_client_too_many_is_refused_until_another_leaves(volume):
    with (
        server_of(volume, limits=Limits(clients=1)) as server,
        Client(server.settings.socket, None) as second,
    ):
        with Client(server.settings.socket) as first:
            assert second.go("") == nbd.POLICY
            assert first.read(0, 4) == b"safe"
        wait_until(lambda: not server.clients)
        assert second.go("") == nbd.ACK


def test_silent_connections_cannot_keep_a_client_out_or_fill_the_log(volume, caplog):
    with server_of(volume, limits=Limits(handshakes=4, handshake_s=600)) as server, ExitStack() as stack:
        silent = [stack.enter_context(Client(server.settings.socket, None)) for _ in range(40)]
        with Client(server.settings.socket) as client:
            assert client.read(0, 4) == b"safe"
        assert all(each.is_dropped() for each in silent[:36])
    assert caplog.text.count("Dropped") == 10


def test_the_largest_requests_from_every_client_at_once_take_little_memory(cli, tmp_path):
    cli("init", tmp_path / "vol", "--size", "64M")
    with serving(tmp_path / "vol") as server, ExitStack() as stack:
        clients = [stack.enter_context(Client(server.socket, structured=True)) for _ in range(64)]
        for client in clients:
            client.socket.sendall(nbd.request(WRITE, 0, M) + bytes(M) + nbd.request(READ, 0, 32 * M) * 100)
        for client in clients:
            client.receive(100)
        assert server.peak_memory() < 300e6


def port_of(server):
    return int(server.urls[0].rpartition(":")[2])


def start_tls(port, context):
    client = Client(port, None)
    assert client.option(5) == [(nbd.ACK, b"")]
    client.socket = context.wrap_socket(client.socket, server_hostname="localhost")
    return client


def test_tls_admits_only_the_authoritys_clients(volume, tmp_path):
    ours, theirs = (make_certificates(tmp_path / name) for name in ("ours", "theirs"))
    stranger = client_context(theirs)
    stranger.load_verify_locations(ours / "ca-cert.pem")
    with server_of(volume, tls=ours, address=Address("127.0.0.1", 0)) as server:
        port = port_of(server)
        with Client(port, None) as plain:
            assert plain.go("") == plain.option(3)[0][0] == nbd.TLS_REQUIRED
            plain.socket.sendall(nbd.option(1))
            with pytest.raises((EOFError, ConnectionError)):
                plain.receive(1)
        for context in (stranger, ssl.create_default_context(cafile=ours / "ca-cert.pem")):
            with pytest.raises((OSError, EOFError)), start_tls(port, context) as refused:
                refused.go("")
        with start_tls(port, client_context(ours)) as client:
            data = noise(3 * M)
            assert client.go("") == nbd.ACK
            assert client.ask((WRITE, 4, data, nbd.FUA), *[(nbd.FLUSH, 0, 0)] * 9) == [0] * 10
            assert client.read(0, 4 + len(data)) == b"safe" + data


def test_a_revoked_certificate_is_refused(volume, tmp_path, caplog):
    folder = make_certificates(tmp_path / "tls", revoke_client=True)
    with (
        server_of(volume, tls=folder, address=Address("127.0.0.1", 0)) as server,
        pytest.raises((OSError, EOFError)),
        start_tls(port_of(server), client_context(folder)) as client,
    ):
        client.go("")
    assert "revoked" in caplog.text


def test_the_metrics_port_drops_an_endless_request(volume, caplog):
    caplog.set_level("INFO", "blockprot")
    with server_of(volume, metrics=Address("127.0.0.1", 0)):
        port = int(caplog.text.partition("127.0.0.1:")[2].partition("/")[0])
        with socket.create_connection(("127.0.0.1", port), 60) as peer:
            peer.sendall(b"x" * 8192)
            assert peer.recv(1) == b""
    assert "too long" in caplog.text
