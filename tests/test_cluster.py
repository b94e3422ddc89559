"""A real Dask scheduler and two workers on loopback give what local processes give."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

distributed = pytest.importorskip("distributed")

HOST = "127.0.0.1"
# Left to itself, Dask listens on every interface and finds its own address by a route to the outside.
LOOPBACK = ("--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0")
SWEEP = ("sweep", "--example", "peer-sites", "--vary", "site-rate=0.05,0.1,0.2,0.4", "--solver", "search")


def until(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def blockprot(*args):
    done = subprocess.run([sys.executable, "-m", "blockprot", *map(str, args), "--json"], capture_output=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, a client, and the workers' processes by name."""
    started = []

    def dask(*args):
        command = [sys.executable, "-m", "dask", *map(str, args), *LOOPBACK]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment))
        return started[-1]

    try:
        announcement = tmp_path / "scheduler.json"
        dask("scheduler", "--port", 0, "--scheduler-file", announcement)
        until(lambda: announcement.exists() and announcement.read_text().endswith("}"))
        address = json.loads(announcement.read_text())["address"]
        workers = {
            name: dask("worker", address, "--name", name, "--nthreads", 1, "--no-nanny") for name in "ab"
        }
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield address, client, workers
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_results_are_identical_though_a_worker_is_killed_midway(cli, cluster, tmp_path):
    address, client, workers = cluster
    traces = [tmp_path / f"{size}.csv" for size in (4096, 8192, 65536)]
    for trace in traces:
        rows = (
            f"{128166372000000000 + i * 10**7},db,0,Write,{i % 50 << 16},{trace.stem},9\n" for i in range(300)
        )
        trace.write_text("".join(rows))
    searches = ("design", "--example", "peer-sites", "--solver", "search", "--evaluations", 200, "--runs", 2)
    for command in (("profile", *traces), searches):
        assert cli(*command, "--scheduler", address, "--json").json == cli(*command, "--json").json

    doomed = next(at for at, info in client.scheduler_info()["workers"].items() if info["name"] == "a")
    until(lambda: not any(client.processing().values()))
    with ThreadPoolExecutor() as pool:
        remote = pool.submit(blockprot, *SWEEP, "--evaluations", 1200, "--scheduler", address)
        until(lambda: remote.done() or client.processing()[doomed])
        assert not remote.done()
        os.kill(workers["a"].pid, signal.SIGKILL)
        assert remote.result() == cli(*SWEEP, "--evaluations", 1200, "--json").json
    assert len(client.nthreads()) == 1
