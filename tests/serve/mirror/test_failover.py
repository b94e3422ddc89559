"""Two real processes, a proxy that mistreats the link between them, and kills at random under load.

Set BLOCKPROT_FAILOVERS to run more seeds than one.
"""

import os
import random
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from blockprot import Repository, Volume
from tests.support import nbd
from tests.support.certificates import make_certificates
from tests.support.mirroring import Proxy, standing_by
from tests.support.mounts import mounted_export, need_mounts
from tests.support.postgres import need_postgres, postgres
from tests.support.serving import serving, wait_until

BLOCK, BLOCKS = 4096, 256


def nth_write(n):
    """Its offset and bytes. Each is a few blocks, not always aligned, and is filled with its own number."""
    rng = random.Random(n)
    return rng.randrange(8 * (BLOCKS - 4)) * 512, n.to_bytes(8, "little") * (64 * rng.randint(1, 24))


def writes_in(disk):
    """How many writes the disk holds. It has to hold exactly the first so many."""
    count = max(int.from_bytes(disk[at : at + 8], "little") for at in range(0, len(disk), 512))
    expected = bytearray(len(disk))
    for offset, data in map(nth_write, range(1, count + 1)):
        expected[offset : offset + len(data)] = data
    assert disk == expected, f"not the disk after {count} writes"
    return count


class Load(threading.Thread):
    """Carries on from what the primary holds, until the primary dies."""

    def __init__(self, socket):
        super().__init__(daemon=True)
        self.client = nbd.Client(socket)
        self.found = self.acknowledged = writes_in(self.client.read(0, BLOCK * BLOCKS))
        self.errors = []
        self.start()

    def run(self):
        with self.client, suppress(OSError, EOFError):
            while not self.errors:
                batch = [(nbd.WRITE, *nth_write(self.acknowledged + n)) for n in range(1, 5)]
                self.errors = [
                    e
                    for e in self.client.ask(*batch, *[(nbd.FLUSH, 0, 0)] * (self.acknowledged % 3 == 0))
                    if e
                ]
                self.acknowledged += len(batch)
                time.sleep(0.002)


@pytest.mark.parametrize("seed", range(int(os.environ.get("BLOCKPROT_FAILOVERS", 1))))
@pytest.mark.parametrize("protocol", ["sync", "async", "batch"])
def test_the_promoted_standby_holds_what_its_protocol_promises(cli, tmp_path, protocol, seed):
    rng, a, b = random.Random(f"{protocol} {seed}"), tmp_path / "a", tmp_path / "b"
    cli("init", a, "--size", BLOCK * BLOCKS, "--journal-size", "1M")
    flags = ["--mirror-mode", protocol, "--mirror-timeout", "2s"]
    flags += {"batch": ["--mirror-interval", "100ms"], "async": ["--mirror-lag", "256K"]}.get(protocol, [])
    acknowledged = 0

    with ExitStack() as stack:
        standby = stack.enter_context(standing_by(b))
        proxy = stack.enter_context(Proxy(standby.listening))

        def start_primary():
            server = stack.enter_context(serving(a, "--mirror", f"127.0.0.1:{proxy.port}", *flags))
            stack.callback(server.kill)
            return server, Load(server.socket)

        def kill_primary():
            server.kill()
            load.join()
            assert not load.errors
            return load.acknowledged if load.acknowledged > load.found else acknowledged

        server, load = start_primary()
        server.wait_for_log("in sync")
        for fault in rng.sample(["cut", "delay", "throttle", "silence", "kill standby", "kill primary"], 6):
            time.sleep(rng.uniform(0.05, 0.3))
            proxy.heal()
            if fault == "cut":
                proxy.cut()
            elif fault == "delay":
                proxy.delay_s = rng.uniform(0.005, 0.05)
            elif fault == "throttle":
                proxy.bytes_per_second = rng.uniform(2e4, 2e5)
            elif fault == "silence":
                proxy.silent = True
            elif fault == "kill standby":
                standby.kill()
                standby = stack.enter_context(standing_by(b, port=standby.listening))
            else:
                acknowledged = kill_primary()
                server, load = start_primary()
        time.sleep(rng.uniform(0.05, 0.3))

        # The disaster strikes at a random moment soon after the link has come back.
        proxy.heal()
        proxy.cut()
        so_far = load.acknowledged
        wait_until(
            lambda: (
                (cli("status", a, "--json").json["mirror"]["state"] == "in sync")
                and load.acknowledged > so_far
            )
        )
        proxy.delay_s = rng.choice([0, 0.01])
        time.sleep(rng.uniform(0.1, 0.4))
        acknowledged = kill_primary()
        if rng.random() < 0.5:
            standby.kill()
        cli("promote", b)
        assert standby.process.wait(60) in (0, -9)

    with Volume.open(b) as promoted:
        held = writes_in(promoted.read(0, promoted.size))
        digest = promoted.point().digest
    assert held > 0
    if protocol == "sync":
        assert held >= acknowledged
    if protocol == "batch":
        assert digest in {point.digest for point in Repository.open(a / "history").points()}
    cli("check", b)


def test_the_link_takes_tls_and_refuses_a_stranger(cli, tmp_path):
    ours, theirs = make_certificates(tmp_path / "ours"), make_certificates(tmp_path / "theirs")
    (theirs / "ca-cert.pem").write_bytes((ours / "ca-cert.pem").read_bytes())
    a, b = tmp_path / "a", tmp_path / "b"
    with Volume.create(a, 32 << 20) as volume:
        volume.write(0, data := random.Random(0).randbytes(16 << 20))
    with standing_by(b, "--tls", ours) as standby:
        mirror = "--mirror", f"127.0.0.1:{standby.listening}"
        for flags in ((), ("--tls", theirs)):
            with serving(a, *mirror, *flags) as server:
                server.wait_for_log("is disconnected")
            assert not b.exists()
        with serving(a, *mirror, "--tls", ours) as server:
            server.wait_for_log("in sync")
    assert (b / "image.raw").read_bytes()[: len(data)] == data


def test_postgres_fails_over_and_back(need, cli, tmp_path):
    need_mounts(need)
    need_postgres(need)
    a, b = tmp_path / "a", tmp_path / "b"
    cli("init", a, "--size", "256M", "--journal-size", "32M")

    with (
        standing_by(b) as standby,
        serving(
            a, "--mirror", f"127.0.0.1:{standby.listening}", "--mirror-mode", "sync", "--mirror-degrade"
        ) as server,
        mounted_export(server.uri(), fresh=True) as folder,
        postgres(folder, fresh=True) as database,
    ):
        database.pgbench("-i", "-q")
        with database.under_load("-c", 4):
            committed = wait_until(lambda: (count := database.transactions()) > 200 and count)
            assert "DEGRADED" not in server.log
            cli("promote", b)  # The old primary cannot know, and goes on alone.
            wait_until(lambda: database.transactions() > committed + 400)

    with standing_by(a) as standby:
        with (
            serving(b, "--mirror", f"127.0.0.1:{standby.listening}") as server,
            mounted_export(server.uri()) as folder,
            postgres(folder) as database,
        ):
            database.check()
            assert database.transactions() >= committed
            database.pgbench("-n", "-t", 100)
            final = database.transactions()
        cli("promote", a)
        assert standby.process.wait(60) == 0

    assert "diverged-2" in cli("log", a).stdout
    with serving(a) as server, mounted_export(server.uri()) as folder, postgres(folder) as database:
        database.check()
        assert database.transactions() == final
