"""Both ends in this process, over loopback."""

import errno
import socket
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager

import pytest

from blockprot import BlockprotError, InputError, Repository, StoppedError, Volume
from blockprot.serve import operations
from blockprot.serve.addresses import Address
from blockprot.serve.mirror.promotion import promote
from blockprot.serve.mirror.settings import MirrorSettings
from blockprot.serve.mirror.standby import Standby, StandbySettings
from blockprot.serve.server import Server
from blockprot.serve.settings import Settings
from blockprot.volume.ledger import Ledger
from tests.support.mirroring import Proxy, standing_by
from tests.support.serving import wait_until
from tests.support.volumes import flip, make_volume, noise, prose

SIZE, BLOCK = 2 << 20, 4096
START = noise(SIZE // 2) + bytes(SIZE // 2)
PROTOCOLS = ("sync", "async", "batch")


@pytest.fixture
def a(tmp_path):
    make_volume(tmp_path, START, block_size=BLOCK).close()
    return tmp_path / "vol"


@pytest.fixture
def b(tmp_path):
    return tmp_path / "standby"


@contextmanager
def standby(path, **settings):
    """Yields a proxy in front of it."""
    server = Standby(path, StandbySettings(Address("127.0.0.1", 0), **settings), lambda: None)
    with closing(server), Proxy(server.listener.where.port) as proxy:
        yield proxy


@contextmanager
def primary(path, proxy, protocol, *, settled=True, tls=None, **settings):
    """Yields the live export, with `.mirror()` for the mirror's status."""
    mirror = MirrorSettings(Address("127.0.0.1", proxy.port), protocol, **settings)
    with Volume.open(path) as volume, Server(volume, Settings(mirror=mirror, tls=tls)) as server:
        disk = server.exports.live
        disk.volume, disk.mirror, disk.server = volume, lambda: volume.status().mirror, server
        disk.write = lambda offset, data: disk.write_many([(offset, data)])
        if settled:
            settle(disk)
        yield disk


def settle(disk):
    wait_until(lambda: disk.mirror().state == "in sync" and not disk.mirror().lag_s, "the standby")


def content(path, at=None):
    with Volume.open(path, read_only=True) as volume:
        disk = volume if at is None else volume.view(at)
        return disk.read(0, disk.size)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_clean_stop_leaves_the_standby_equal(a, b, protocol):
    with standby(b) as proxy, primary(a, proxy, protocol) as disk:
        disk.write(100, prose(70_000))
        disk.zero(BLOCK * 50, BLOCK * 9 + 1)
        disk.write_many([(0, noise(SIZE, 1)), (BLOCK, b"x" * BLOCK)])  # more than a journal record holds
        disk.volume.resize(SIZE + 1000)
        disk.write(SIZE + 5, b"tail")
        disk.flush()
        disk.volume.resize(SIZE - 1000)
        disk.write(7, b"last")
    assert content(b) == content(a)
    assert content(b)[7:11] == b"last"


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_mirrored_corruption_is_undone_on_the_standby(cli, a, b, protocol):
    with standby(b) as proxy, primary(a, proxy, protocol, interval_s=0.05) as disk:
        disk.write(0, b"good")
        settle(disk)
        disk.volume.point("good")
        settle(disk)
        disk.write(0, b"evil")
    promote(b)
    cli("rollback", b, "--to", "good")
    assert content(b) == b"good" + START[4:]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_standby_prunes_its_own_history_and_still_catches_up_by_differences(cli, a, b, protocol):
    with standing_by(b, "--every", "0.1s", "--keep-last", 2) as server, Proxy(server.listening) as proxy:
        with primary(a, proxy, protocol, interval_s=0.05) as disk:
            for turn in range(5):
                disk.write(turn * BLOCK, b"turn")
                disk.volume.point()
                settle(disk)
        server.wait_for_log("Pruned")
        with Repository.open(b / "history") as history:
            wait_until(lambda: history.refresh() or len(history.points()) == 2, "the standby to prune")
        with Volume.open(a) as volume:
            volume.write(0, b"meanwhile")
            assert len(volume.points()) > 5
        with primary(a, proxy, protocol) as disk:
            assert disk.mirror().blocks == 1
    assert content(b) == content(a)
    cli("check", b)


def test_seeding_skips_holes_and_catching_up_sends_only_what_changed(a, b):
    with standby(b) as proxy:
        with primary(a, proxy, "async") as disk:
            assert disk.mirror().blocks == SIZE // 2 // BLOCK
        with Volume.open(a) as volume:
            volume.write_many([(0, b"light edit"), (10 * BLOCK, b"another")])
        with primary(a, proxy, "async") as disk:
            assert disk.mirror().blocks == 2
            assert disk.mirror().bytes < 1000
    assert content(b) == content(a)


def test_a_block_rewritten_with_light_edits_is_sent_as_their_xor(a, b):
    with standby(b) as proxy, primary(a, proxy, "sync") as disk:
        before = disk.mirror().bytes
        for n in range(100):
            disk.write(n, b"!")
        assert disk.mirror().bytes - before < BLOCK + 100 * 200
    assert content(b) == content(a)


def test_async_gathers_a_burst_once_and_not_before_each_message(a, b, monkeypatch):
    burst_is_over, gathered = threading.Event(), []

    def gather(outbox, seconds):
        gathered.append(len(outbox._unsent))
        assert burst_is_over.wait(60)

    monkeypatch.setattr("blockprot.serve.mirror.outbox.Outbox.gather", gather)
    with standby(b) as proxy, primary(a, proxy, "async") as disk:
        for n in range(10):
            disk.write(n * BLOCK, b"!")
            disk.volume.mark()
        burst_is_over.set()
        settle(disk)
    assert len([count for count in gathered if count]) <= 2
    assert content(b) == content(a)


def test_a_batch_coalesces_overwrites(a, b):
    with standby(b) as proxy, primary(a, proxy, "batch", interval_s=3600) as disk:
        seeded = disk.mirror().blocks
        for n in range(50):
            disk.write(0, noise(2 * BLOCK, n + 1))
        assert disk.mirror().lag_s > 0
        mirror = disk.volume.replication
    assert mirror.status().blocks - seeded == 2


@pytest.mark.parametrize("action", [lambda disk: disk.write(0, b"more"), lambda disk: disk.flush()])
def test_sync_blocks_while_the_link_is_lost(a, b, action):
    with standby(b) as proxy, primary(a, proxy, "sync") as disk, ThreadPoolExecutor() as pool:
        disk.write(0, b"first")
        proxy.refusing = True
        proxy.cut()
        request = pool.submit(action, disk)
        wait_until(lambda: disk.mirror().state == "disconnected")
        assert not wait([request], timeout=0.3).done
        assert "writes wait" in " ".join(disk.volume.status().warnings)
        proxy.heal()
        request.result(60)
        assert not operations.status(b).unsealed
    assert content(b) == content(a)


def test_a_blocked_write_fails_when_the_server_stops(a, b):
    with standby(b) as proxy, ThreadPoolExecutor() as pool:
        proxy.refusing = True
        with primary(a, proxy, "sync", settled=False) as disk:
            request = pool.submit(disk.write, 0, b"never confirmed")
            wait_until(lambda: disk.volume.writer.unsealed)
            disk.server.stopping.set()
            assert "stopping" in str(request.exception(60))


def test_sync_degrades_loudly_when_told_to_and_a_silent_link_counts_as_lost(a, b, caplog):
    with standby(b) as proxy, primary(a, proxy, "sync", degrade=True, timeout_s=1) as disk:
        proxy.silent = True
        disk.write(0, b"alone")
        assert "DEGRADED" in " ".join(disk.volume.status().warnings)
        proxy.heal()
        settle(disk)
    assert "DEGRADED" in caplog.text
    assert content(b) == content(a)


def test_async_holds_writers_to_its_lag_and_the_link_to_its_bandwidth(a, b):
    with standby(b) as proxy:
        with primary(a, proxy, "async"):
            pass
        with primary(a, proxy, "async", lag_bytes=64 << 10, bytes_per_second=1 << 20) as disk:
            start = proxy.forwarded
            for n in range(1, 65):
                disk.write(n * BLOCK, noise(BLOCK, n))
                assert proxy.forwarded - start >= n * BLOCK - (64 << 10) - (1 << 16)
    assert content(b) == content(a)


def test_writes_that_overflow_the_lag_during_a_catch_up_follow_in_another(a, b):
    with standby(b) as proxy:
        proxy.bytes_per_second = 2 << 20
        with primary(a, proxy, "async", settled=False, lag_bytes=BLOCK) as disk:
            wait_until(lambda: proxy.forwarded > 1 << 16)
            disk.write(0, noise(8 * BLOCK, 5))
            proxy.heal()
            settle(disk)
    assert content(b) == content(a)


def test_a_catch_up_ends_although_writers_never_pause(a, b):
    with standby(b) as proxy, primary(a, proxy, "async", settled=False, lag_bytes=BLOCK) as disk:
        proxy.delay_s = 0.002
        proxy.cut()
        while disk.mirror().state != "in sync" or disk.mirror().batches < 2:
            disk.write(0, noise(2 * BLOCK, disk.volume.bytes_written))
            assert disk.mirror().batches < 10
    assert content(b) == content(a)


def test_a_standby_that_cannot_finish_a_transaction_takes_nothing_after_it(a, b, monkeypatch):
    commit = Ledger.commit

    def full_when_seeded(ledger, **changes):
        if "role" in changes and changes["role"].seeded:
            raise OSError(errno.ENOSPC, "No space left on device")
        commit(ledger, **changes)

    monkeypatch.setattr(Ledger, "commit", full_when_seeded)
    with (
        pytest.raises(StoppedError),
        standby(b) as proxy,
        primary(a, proxy, "async", settled=False, timeout_s=0.5),
    ):
        wait_until(lambda: "takes no more writes" in " ".join(operations.status(b).warnings))
    monkeypatch.undo()
    Volume.open(b).close()
    assert content(b) == START


def test_a_message_damaged_on_the_way_is_never_applied(a, b):
    with standby(b) as proxy, primary(a, proxy, "sync") as disk:
        proxy.corrupt_next = True
        disk.write(0, noise(BLOCK, 9))
        assert disk.mirror().batches == 2
    assert content(b) == content(a)


def test_a_standby_with_a_rotten_block_is_put_right(a, b):
    with standby(b) as proxy, primary(a, proxy, "batch"):
        pass
    flip(b / "image.raw", 5)
    for pack in (b / "history/packs").iterdir():
        flip(pack, 13)
    with standby(b) as proxy, primary(a, proxy, "batch", interval_s=0.05) as disk:
        disk.write(0, b"edit")
        settle(disk)
    assert content(b) == content(a)


def test_failover_fences_the_old_primary_and_failback_keeps_what_diverged(cli, a, b):
    with standby(b) as proxy, primary(a, proxy, "async") as disk:
        disk.write(0, b"shared")
    with Volume.open(a) as volume:
        volume.write(BLOCK, b"diverged")
    diverged = content(a)
    assert cli("promote", b, "--json").json == {"generation": 2}
    with Volume.open(b) as volume:
        volume.write(2 * BLOCK, b"after failover")

    with standby(b) as proxy, pytest.raises(BlockprotError, match="taken over"), primary(a, proxy, "sync"):
        pass
    with Volume.open(a) as volume, pytest.raises(BlockprotError, match="is a standby"):
        volume.write(0, b"x")

    with standby(a) as proxy, primary(b, proxy, "sync") as disk:
        assert disk.mirror().blocks == 2
    assert promote(a).generation == 3
    assert content(a) == content(b) != diverged
    (kept,) = (point for point in cli("log", a, "--json").json["points"] if point["pinned"])
    assert (kept["name"], content(a, kept["id"])) == ("diverged-2", diverged)


def test_a_running_primary_stops_taking_writes_once_it_hears_of_its_successor(a, b):
    with ExitStack() as stack:
        with standby(b) as first:
            proxy = stack.enter_context(Proxy(first.port))
            disk = stack.enter_context(primary(a, proxy, "async"))
        promote(b)
        proxy.target = stack.enter_context(standby(b)).port
        wait_until(lambda: disk.volume.status().role == "standby")
        with pytest.raises(BlockprotError, match="is a standby"):
            disk.write(0, b"x")


def test_another_disk_is_replaced_only_by_force_and_then_kept(tmp_path, a):
    other = START[:-BLOCK] + b"y" * BLOCK
    make_volume(tmp_path / "other", other, block_size=BLOCK).close()
    b = tmp_path / "other/vol"
    with standby(b) as proxy, pytest.raises(BlockprotError, match="another disk"), primary(a, proxy, "sync"):
        pass
    with standby(b, force=True) as proxy, primary(a, proxy, "sync") as disk:
        assert disk.mirror().blocks == 1
    assert (content(b), content(b, "diverged-1")) == (START, other)


def test_a_standby_is_neither_served_nor_written_and_only_a_seeded_one_is_promoted(cli, a, b, tmp_path):
    assert "primary already" in cli("promote", a, code=2).stderr
    with standby(b) as proxy:
        proxy.bytes_per_second = 100_000
        with primary(a, proxy, "async", settled=False, timeout_s=2) as disk:
            assert "being served" in cli("promote", a, code=1).stderr
            wait_until(lambda: disk.mirror().state == "catching up")
            assert "never been brought up to date" in cli("promote", b, code=2).stderr
            proxy.heal()
            settle(disk)
    assert "is a standby" in cli("ingest", b, tmp_path / "start.raw", code=1).stderr
    with Volume.open(b) as volume, pytest.raises(BlockprotError, match="is a standby"):
        Server(volume, Settings())


def test_strangers_on_the_standbys_port_disturb_no_one(a, b):
    with standby(b) as proxy, primary(a, proxy, "sync") as disk:
        for junk in (
            b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n",
            b"BPMR" + b"\xff" * 16,
            b"BPMR" + bytes(16),
        ):
            with socket.create_connection(("127.0.0.1", proxy.target), 30) as stranger:
                stranger.sendall(junk)
                assert stranger.recv(100) == b""
        disk.write(0, b"still mirrored")
        assert disk.mirror().batches == 1


def test_a_mode_that_cannot_read_its_points_is_not_mirrored(tmp_path):
    with (
        make_volume(tmp_path, START, mode="none") as volume,
        pytest.raises(InputError, match="cannot be mirrored"),
    ):
        Server(volume, Settings(mirror=MirrorSettings(Address("127.0.0.1", 0))))
    assert not [thread for thread in threading.enumerate() if thread.name == "mirror"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("standby new --listen 0.0.0.0:0", "not a loopback address"),
        ("standby new --listen nowhere", "not an address"),
        ("serve vol --mirror-mode sync", "needs a standby"),
        ("serve vol --mirror 127.0.0.1:0 --mirror-interval 1m", "only to --mirror-mode batch"),
    ],
)
def test_bad_flags_are_refused(cli, a, monkeypatch, args, message):
    monkeypatch.chdir(a.parent)
    assert message in cli(*args.split(), code=2).stderr
