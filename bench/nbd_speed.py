"""`blockprot serve` against a qcow2 overlay and unprotected nbdkit: python -m bench.nbd_speed --dir DIR"""

import json
import math
import os
import random
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import click

from bench.nbd_loads import LOADS, run_fio, write_random_image
from bench.pauses import machine_pauses, running_time
from blockprot.cli.options import SIZE
from blockprot.serve import operations
from tests.support.nbd import Client
from tests.support.serving import BLOCKPROT, foreign_server, run, serving

FLOORS = {"mixed": (1.25, 0.7), "serial": (1.25, 0.7), "flushed": (1.25, 0.7), "stream": (0.5, None)}


def warm(path):
    """Every server starts with its disk in the page cache, and nothing left to write back."""
    with path.open("rb", buffering=0) as file:
        while file.read(1 << 20):
            pass
    run("sync", "--file-system", path)


class Servers:
    """Each is started for one run and then stopped, so that none works in another's turn."""

    def __init__(self, folder, size):
        self.folder, self.size = folder, size
        self.base = write_random_image(folder / "base.raw", size)
        self.volume = folder / "vol"
        self.peak_memory = 0
        run("dd", f"if={self.base}", f"of={folder / 'plain.raw'}", "bs=1M")

    @contextmanager
    def served(self):
        if sum(path.stat().st_size for path in self.volume.glob("*/packs/*")) > 4 * self.size:
            shutil.rmtree(self.volume)  # before its history fills the disk
        if not self.volume.exists():
            run(*BLOCKPROT, "init", self.volume, "--from", self.base)
        with serving(self.volume) as server:
            warm(self.volume / "image.raw")
            yield server
            self.peak_memory = max(self.peak_memory, server.peak_memory())

    @contextmanager
    def blockprot(self):
        with self.served() as server:
            yield server.uri()

    @contextmanager
    def qcow2(self):
        overlay, options = self.folder / "overlay.qcow2", "extended_l2=on,cluster_size=128k"
        run("qemu-img", "create", "-f", "qcow2", "-o", options, "-b", self.base, "-F", "raw", overlay)
        warm(self.base)
        with foreign_server(
            "qemu-nbd", "-t", "-f", "qcow2", "-k", "SOCKET", "--pid-file", "PID", overlay
        ) as uri:
            yield uri
        overlay.unlink()

    @contextmanager
    def nbdkit(self):
        warm(self.folder / "plain.raw")
        with foreign_server(
            "nbdkit", "-f", "-U", "SOCKET", "-P", "PID", "file", self.folder / "plain.raw"
        ) as uri:
            yield uri


def seconds_to_wrap(servers, load):
    """From a short trial, which is faster than a long one, and the journal's size."""
    with servers.blockprot() as uri:
        rate, journal = run_fio(load, uri, 2)["written"] / 2, operations.status(servers.volume).journal_size
    return math.ceil(2.5 * journal / rate) if rate else 0, journal


def compare(servers, load, rounds, seconds):
    wrap_s, journal = seconds_to_wrap(servers, load)
    names, seconds = ["blockprot", "qcow2", "nbdkit"], max(seconds, wrap_s)
    runs = {name: [] for name in names}
    for turn in range(rounds):
        for name in names[turn % 3 :] + names[: turn % 3]:
            with getattr(servers, name)() as uri:
                runs[name].append(run_fio(load, uri, seconds))
    unit = "MiB/s" if "bs=1M" in LOADS[load] else "IOPS"
    laps = min(each["written"] for each in runs["blockprot"]) / journal
    print(f"\n{load}: {rounds} runs of {seconds} s, the shortest writing {laps:.1f} times the journal")
    ours = median(each["iops"] for each in runs["blockprot"])
    for name, floor in zip(names, (None, *FLOORS.get(load, (None, None))), strict=True):
        rates, p99 = [each["iops"] for each in runs[name]], median(each["p99_ms"] for each in runs[name])
        line = f"  {name:<10}{median(rates):>9,.0f} {unit} ({min(rates):,.0f} to {max(rates):,.0f}), p99 {p99:.2f} ms"
        if name != "blockprot":
            line += f"; blockprot is {ours / median(rates):.2f}x"
        if floor:
            line += f", {'meeting' if ours / median(rates) >= floor else 'MISSING'} the floor of {floor}x"
        print(line, flush=True)
    return runs


def slow_writes(client, size, finished):
    """The (start, end) of each of a client's serial writes that took over a millisecond."""
    spans = []
    while not finished():
        offset, data, start = random.randrange(size // 4096) * 4096, os.urandom(4096), time.monotonic()
        assert client.write(offset, data) == 0
        if (end := time.monotonic()) > start + 0.001:
            spans.append((start, end))
    return spans


def sealing_stalls(servers, points):
    """The slowest write from asking for a point until it is durable, and in the second between two points."""
    spans, found = {"sealing": [], "otherwise": []}, {}
    with (
        servers.served() as server,
        Client(server.socket) as client,
        ThreadPoolExecutor(1) as pool,
        machine_pauses() as pauses,
    ):
        operations.point(servers.volume, None)
        for _ in range(points):
            spans["otherwise"].append(slow_writes(client, servers.size, pool.submit(time.sleep, 1).done))
            sealed = pool.submit(operations.point, servers.volume, None)
            spans["sealing"].append(slow_writes(client, servers.size, sealed.done))
            sealed.result()
    print(f"\nThe slowest write, over {points} points a second apart:")
    for when, turns in spans.items():
        for clock, left_out in (("by the clock", []), ("less the machine's own pauses", pauses)):
            worst = [1000 * max((running_time(*s, left_out) for s in turn), default=0.001) for turn in turns]
            found[f"{when}, {clock}"] = worst
            print(f"  {when}, {clock}: median {median(worst):.1f} ms, at most {max(worst):.1f} ms")
    return found


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--dir", "parent", type=click.Path(exists=True), default=".", help="On the disk to measure.")
@click.option("--size", type=SIZE, default="1G")
@click.option("--load", "loads", type=click.Choice([*LOADS, "sealing"]), multiple=True, help="[default: all]")
@click.option("--rounds", default=3)
@click.option("--seconds", default=5, help="For each run, or more if that would not wrap the journal.")
@click.option("--json", "output", type=click.File("x"), help="Keep every run's figures in this file.")
def main(parent, size, loads, rounds, seconds, output):
    results = {}
    with tempfile.TemporaryDirectory(prefix="nbd-speed-", dir=parent) as folder:
        servers = Servers(Path(folder).resolve(), size)
        for load in loads or [*LOADS, "sealing"]:
            sealing = load == "sealing"
            results[load] = (
                sealing_stalls(servers, 4 * rounds) if sealing else compare(servers, load, rounds, seconds)
            )
    print(f"\nPeak memory of blockprot: {servers.peak_memory / 1e6:.0f} MB")
    if output:
        json.dump(results | {"peak_memory": servers.peak_memory}, output, indent=1)


if __name__ == "__main__":
    main()
