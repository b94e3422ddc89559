"""`blockprot serve`: its life, its flags, and the other commands while it runs."""

import http.client
import os
import socket
import stat
import time
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from blockprot import Volume
from blockprot.errors import InputError
from blockprot.serve.addresses import Address, check_exposure
from blockprot.serve.recording import Recording
from blockprot.storage.disk import Space
from blockprot.traces import Op
from tests.support import nbd
from tests.support.nbd import Client
from tests.support.servers import server_of
from tests.support.serving import run, serving, wait_until

M = 1 << 20


@pytest.fixture
def vol(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("init", "vol", "--size", "4M")
    return Path("vol")


@pytest.fixture
def volume(vol):
    with Volume.open(vol) as volume:
        yield volume


def test_the_default_socket_is_private_and_a_killed_server_loses_nothing(vol):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(60)
        with serving(vol, socket=False, umask=0, env=os.environ | {"NOTIFY_SOCKET": "notify"}) as server:
            assert systemd.recv(99) == b"READY=1"
            assert [stat.S_IMODE((vol / name).stat().st_mode) for name in ("nbd.sock", "control")] == [
                0o600
            ] * 2
            with Client(vol / "nbd.sock") as client:
                assert client.write(5, b"answered") == 0
                server.kill()
    with serving(vol, socket=False) as server, Client(vol / "nbd.sock") as client:
        assert client.read(5, 8) == b"answered"
        client.write(0, b"more ")
        server.stop()  # with the client still there
    assert (vol / "image.raw").read_bytes()[:13] == b"more answered"
    assert not (vol / "nbd.sock").exists()


def test_the_other_commands_reach_a_running_server(cli, vol):
    with serving(vol) as server, Client(server.socket) as client:
        client.write(0, b"one")
        assert cli("point", vol, "--name", "one", "--json").json["blocks"] == 1
        client.write(0, b"two")
        assert cli("backup", vol, "--json").json["full"]
        assert cli("status", vol, "--json").json["bytes_written"] == 6
        cli("restore", vol, "--at", "one", "--via", "undo", "--to", "one.raw")
        assert Path("one.raw").read_bytes() == b"one".ljust(4 * M, b"\0")

        cli("resize", vol, "--size", "2M", "--shrink")
        assert client.ask((nbd.WRITE, 3 * M, b"x"), (nbd.READ, 0, 3)) == [nbd.ENOSPC, b"two"]
        with Client(server.socket) as later, Client(server.socket, "@one") as past:
            assert (later.size, past.size) == (2 * M, 4 * M)

        for refused in (("ingest", vol, "one.raw"), ("rollback", vol, "--to", "one"), ("serve", vol)):
            cli(*refused, code=1)
        cli("init", "other", "--size", "1M")
        assert "Another server" in cli("serve", "other", "--socket", server.socket, code=1).output
        assert client.read(0, 3) == b"two"


def test_continuous_history_serves_any_instant_until_it_is_left_out(cli, vol):
    with serving(vol, "--continuous") as server, Client(server.socket) as client:
        instants = {}
        for word in (b"one", b"two", b"six"):
            client.write(0, word)
            instants[word] = f"@{time.time():.6f}"
        for word, name in instants.items():
            with Client(server.socket, name, contexts=["qemu:dirty-bitmap:0"]) as past:
                assert past.ask((nbd.READ, 0, 3), (nbd.STATUS, 0, 8192)) == [word, [[(4096, 1), (4096, 0)]]]
    assert cli("status", vol, "--json").json["continuous_s"] == 86400
    with Volume.open(vol) as volume, server_of(volume):
        assert volume.status().continuous_s is None


def test_hooks_run_around_each_scheduled_point_and_metrics_follow(cli, vol):
    hooks = "--before", "echo before >>hooks", "--after", 'echo "after $BLOCKPROT_POINT" >>hooks'
    with serving(vol, "--every", "100ms", *hooks, "--metrics", 0) as server, Client(server.socket) as client:
        client.write(0, b"12345")
        wait_until(lambda: len(cli("log", vol, "--json").json["points"]) > 2)
        replies = {}
        for path in ("/metrics", "/other"):
            connection = http.client.HTTPConnection("127.0.0.1", server.port("http"))
            connection.request("GET", path)
            replies[path] = (reply := connection.getresponse()).status, reply.read().decode()
    assert Path("hooks").read_text().startswith("before\nafter 1\nbefore\nafter 2\n")
    assert [status for status, _ in replies.values()] == [200, 404]
    families = text_string_to_metric_families(replies["/metrics"][1])
    found = {sample.name.removeprefix("blockprot_"): sample.value for f in families for sample in f.samples}
    assert (found["written_bytes_total"], found["clients"], found["size_bytes"]) == (5, 1, 4 * M)
    assert found["last_point"] >= 1 and found["free_bytes"] > 0
    assert 0 <= found["journal_fill_ratio"] < 1 and 0 <= found["last_point_age_seconds"] < 60


@pytest.mark.parametrize(("before", "words"), [("exit 7", "exited with 7"), ("sleep 600", "killed after")])
def test_a_failed_hook_costs_neither_the_point_nor_the_thaw(volume, caplog, before, words):
    with server_of(volume, every_s=0.05, before=before, after="touch thawed", hook_timeout_s=0.5) as server:
        wait_until(lambda: server.schedule.failures["point"])
    assert volume.wait_for(1).id == 1 and Path("thawed").exists()
    assert words in caplog.text


def test_the_schedule_takes_backups_and_prunes(cli, vol):
    flags = "--every", "100ms", "--backup-every", "300ms", "--keep-last", 2
    with serving(vol, *flags) as server, Client(server.socket) as client:
        client.write(0, b"kept")
        server.wait_for_log("(?s)Stored point .* in full.*Pruned ")
    points = cli("log", vol, "--json").json["points"]
    assert points[0]["id"] > 0 and any(point["full"] for point in points) and "failed" not in server.log
    cli("restore", vol / "history", "--at", "latest", "--to", "latest.raw")
    assert Path("latest.raw").read_bytes()[:4] == b"kept"


def test_continuous_history_thins_to_points_even_with_no_schedule(volume):
    with server_of(volume, continuous_s=0.2):
        volume.write(0, b"x")
        wait_until(lambda: [(point.id, point.continuous) for point in volume.points()[1:]] == [(1, False)])


def test_a_point_that_is_pruned_while_in_use_fails_rather_than_change(cli, volume):
    volume.write(0, b"one")
    volume.point()
    with server_of(volume) as server, Client(server.settings.socket, "@latest") as past:
        assert past.read(0, 3) == b"one"
        volume.write(0, b"two")
        volume.point()
        cli("prune", volume.path, "--keep-last", 1)
        assert past.read(0, 3) == nbd.EIO


def test_serving_a_clone_fills_its_image(cli, vol, monkeypatch):
    monkeypatch.setattr("blockprot.volume.clone.FILLED_AT_ONCE_BYTES", 0)
    with Volume.open(vol) as volume:
        volume.write(0, b"cloned")
        volume.point()
    cli("clone", vol, "copy", "--at", 1)
    with Volume.open("copy") as clone:
        assert clone.ledger.state.filling
        with server_of(clone):
            wait_until(lambda: not clone.ledger.state.filling)
    assert Path("copy/image.raw").read_bytes()[:6] == b"cloned"


def test_stopping_waits_for_the_thaw(volume):
    with server_of(volume, every_s=0.01, before="touch frozen; sleep 0.2", after="rm frozen"):
        wait_until(Path("frozen").exists)
    assert not Path("frozen").exists()


def test_a_flush_delay_makes_unflushed_writes_durable(volume):
    journal = volume.backlog.journal
    with server_of(volume, flush_delay_s=0.05) as server, Client(server.settings.socket) as client:
        client.write(0, b"x")
        wait_until(lambda: journal.known_synced() == journal.tail.position > 0, seconds=20)


def test_low_space_is_logged_early_and_once(volume, caplog, monkeypatch):
    monkeypatch.setattr("blockprot.serve.jobs._WATCH_SECONDS", 0.01)
    looks = []
    monkeypatch.setattr(
        volume.disk, "space", lambda _: looks.append(1) or Space((5 << 30) - len(looks) * M, 1 << 40)
    )
    with server_of(volume):
        wait_until(lambda: len(looks) > 20)
    assert caplog.text.count("is free under the volume") == 1


def test_the_recording_is_a_trace_of_the_live_disk_alone(cli, volume):
    with server_of(volume, record=Path("log")) as server:
        with Client(server.settings.socket) as client, Client(server.settings.socket, "@0") as past:
            for request in (nbd.WRITE, 512, b"abc"), (nbd.READ, 0, 9), (nbd.TRIM, 0, M), (nbd.FLUSH, 0, 0):
                client.ask(request)
            past.read(0, 77)
        wait_until(lambda: "sync" in Path("log").read_text())
    lines = [line.partition(" vol ")[2] for line in Path("log").read_text().splitlines()[1:]]
    assert lines == ["add", "open", "write 512 3", "read 0 9", "trim 0 1048576", "sync 0 0", "close"]
    assert cli("profile", "log", "--json").json["volumes"][0]["bytes_written"] == 3


def test_a_recording_that_cannot_be_written_ends_without_failing_requests(tmp_path, caplog):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    recording = Recording(tmp_path / "pipe", "vol", force=True)
    os.close(reader)
    for _ in range(2):
        recording.add(Op.WRITE, [(0, 512)] * 9000)
    recording.close()
    assert caplog.text.count("has stopped") == 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--bind 127.0.0.1", "add --port"),
        ("--metrics nowhere", "not an address"),
        ("--before true", "add --every"),
        ("--every 0", "more than zero"),
        ("--continuous soon", "not a duration"),
        ("--tls vol", "add --port"),
        ("--port 0 --tls vol", "ca-cert.pem is missing"),
        ("--socket precious", "is not a socket"),
        ("--socket no/such/folder", "No such file"),
        ("--socket no/such/folder --record new", "No such file"),
        (f"--socket {'x' * 108}", "too long"),
        ("--record precious", "--force"),
        ("--record vol/image.raw --force", "belongs to the volume"),
        ("--record vol/state --force", "belongs to the volume"),
    ],
)
def test_bad_flags_are_named_and_harm_nothing(cli, vol, flags, words):
    Path("precious").write_text("kept")
    with Volume.open(vol) as volume:
        volume.keep_continuous(60)
    assert words in cli("serve", vol, *flags.split(), code=2).output
    assert Path("precious").read_text() == "kept" and not Path("new").exists()
    status = cli("status", vol, "--json").json
    assert (status["damaged"], status["continuous_s"]) == (False, 60)


@pytest.mark.parametrize("flags", ["--port 0 --bind 0.0.0.0", "--port 0 --bind ::", "--metrics 0.0.0.0:0"])
def test_an_open_address_is_refused_before_anything_is_opened(cli, tmp_path, flags):
    assert "--insecure" in cli("serve", tmp_path / "no-volume", *flags.split(), code=2).output


def test_tls_or_insecure_allows_any_address_and_loopback_needs_neither():
    check_exposure(Address("0.0.0.0", 1), protected=True, insecure=False)
    check_exposure(Address("0.0.0.0", 1), protected=False, insecure=True)
    for text in ("1", "127.0.0.9:1", "[::1]:1", "localhost:1"):
        check_exposure(Address.parse(text), protected=False, insecure=False)
    for text in ("", "::1:1", "host:65536", "host:", "a b:1"):
        with pytest.raises(InputError, match="not an address"):
            Address.parse(text)


def test_the_systemd_unit_is_valid(need, tmp_path):
    need("systemd-analyze")
    text = (Path(__file__).parents[2] / "tools" / "blockprot@.service").read_text()
    (tmp_path / "blockprot@db.service").write_text(text.replace("ExecStart=blockprot", "ExecStart=true"))
    assert "blockprot@" not in run("systemd-analyze", "verify", "--man=no", tmp_path / "blockprot@db.service")
