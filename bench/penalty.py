"""Xiao and Yang's penalty experiment, as root: python -m bench.penalty --dir DIR [--quick]"""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click
import numpy as np

from bench.nbd_loads import fio_command, write_random_image
from blockprot.cli.options import DURATION, SIZE
from blockprot.serve import operations
from blockprot.units import format_duration
from tests.support.mounts import mounted_export
from tests.support.postgres import postgres
from tests.support.serving import BLOCKPROT, run, serving, wait_until

BASE = "incremental"
MODES = (BASE, "cup", "cow", "none")
WARM_UP = 0.15
"""As a share of the interval. It also leaves that long after the last point, so that its cost is counted."""
SETUP_SECONDS = 25
PAPER_WORST = 0.0526

METHOD = """\
Penalty = (incremental's throughput - the mode's) / incremental's. pgbench stands in for the paper's TPC-C.
All modes' servers are up at once, and get the load in turn for {slice_s:g} s each, in a rotating order. The other
servers and their loads are stopped meanwhile, so no background work is done in another's time. A point is
sealed after each interval of a mode's own running time. PostMark's file system is synced as each slice ends,
within the slice's time. The range is a 95% bootstrap interval over the rounds of slices: where it spans zero,
the difference is noise."""


@contextmanager
def background(command, **options):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


# Each load yields its process, a count of the work done so far, and a file system to sync or None.


@contextmanager
def pgbench(server, volume, size):
    """Transactions. Scale 32 on 2 GiB is about the 500 MB of the paper's five warehouses."""
    with mounted_export(server.uri(), fresh=True) as folder, postgres(folder, fresh=True) as database:
        database.sql(f"alter system set max_wal_size = '{size >> 23}MB'")
        database.sql("select pg_reload_conf()")
        database.pgbench("-i", "-q", "-I", "dtGvp", "-s", max(1, size >> 26))
        database.sql("checkpoint")
        with database.under_load("-c", 8) as process:
            yield process, lambda: int(database.sql("select pg_snapshot_xmax(pg_current_snapshot())")), None


@contextmanager
def postmark(server, volume, size):
    """4 KiB reads and writes, in transactions on the paper's pool of 200,000 files (on 2 GiB)."""
    files, script = 200_000 * size >> 31, volume.with_suffix(".postmark")
    with mounted_export(server.uri(), fresh=True, inodes=2 * files) as folder:
        settings = f"location {folder}", f"number {files}", "transactions 2000000000", "subdirectories 100"
        sizes = "size 512 4096", "read 4096", "write 4096", "buffering false"
        script.write_text("".join(f"set {setting}\n" for setting in settings + sizes) + "run\nquit\n")
        with background(["postmark", script]) as process:

            def calls(kind="[rw]"):
                counts = re.findall(rf"sysc{kind}: (\d+)", Path(f"/proc/{process.pid}/io").read_text())
                return sum(map(int, counts))

            wait_until(lambda: calls("r") > 100, "PostMark to create its files", seconds=3600)
            yield process, calls, folder


@contextmanager
def fio(server, volume, size):
    """Random 4 KiB requests, 67% of them writes, on a disk that is already full."""

    def requests():
        status = operations.status(volume)
        return (status.bytes_read + status.bytes_written) // 4096

    with background(fio_command("mixed", server.uri(), 10**6)) as process:
        wait_until(requests, "fio to start")
        yield process, requests, None


LOADS = {load.__name__: load for load in (pgbench, postmark, fio)}


class Contender:
    """One mode's volume, server and load. Between its slices they are stopped."""

    def __init__(self, stack, folder, mode, load, size):
        self.volume, self.elapsed, self.points = folder / mode, 0.0, []
        start = ("--from", folder / "start.raw") if load is fio else ("--size", size)
        run(*BLOCKPROT, "init", self.volume, *start, "--mode", mode, "--no-backup")
        self.pausable = load is not fio  # fio takes a stop for an error, and waits for its server anyway.
        self.pool = stack.enter_context(ThreadPoolExecutor(1))
        self.server = stack.enter_context(serving(self.volume))
        self.process, self.count, self.mount = stack.enter_context(load(self.server, self.volume, size))
        self._pause_load()
        operations.point(self.volume, None)
        self.done = self.count()
        self.server.process.send_signal(signal.SIGSTOP)

    def take_slice(self, seconds, interval):
        """Returns the work done, and the time that it took."""
        self.server.process.send_signal(signal.SIGCONT)
        start = time.monotonic()
        self.process.send_signal(signal.SIGCONT)
        if self.elapsed >= interval * (len(self.points) + 1):
            self.points.append(self.pool.submit(operations.point, self.volume, None))
        time.sleep(seconds)
        self._pause_load()
        paused = time.monotonic()
        before, self.done = self.done, self.count()
        self.server.process.send_signal(signal.SIGSTOP)
        took = (paused if self.pausable else time.monotonic()) - start
        self.elapsed += took
        return self.done - before, took

    def _pause_load(self):
        assert self.process.poll() is None, f"the load has ended early:\n{self.server.log}"
        if self.pausable:
            self.process.send_signal(signal.SIGSTOP)
        if self.mount:
            run("sync", "--file-system", self.mount)


def trial(parent, load, modes, size, interval, points, slice_s):
    """For each round after the warm-up, each mode's (work, seconds)."""
    with tempfile.TemporaryDirectory(prefix="penalty-", dir=parent) as name, ExitStack() as stack:
        folder, contenders, rounds = Path(name).resolve(), {}, []
        if load is fio:
            write_random_image(folder / "start.raw", size)
        try:
            for mode in modes:
                contenders[mode] = Contender(stack, folder, mode, load, size)
            everyone, turn = contenders.values(), 0
            while any(c.elapsed < interval * (points + WARM_UP) or len(c.points) < points for c in everyone):
                warm, turn = all(c.elapsed >= interval * WARM_UP for c in everyone), (turn + 1) % len(modes)
                took = {m: contenders[m].take_slice(slice_s, interval) for m in modes[turn:] + modes[:turn]}
                rounds += [[took[mode] for mode in modes]] * warm
            if late := [mode for mode, c in contenders.items() if not c.points[-1].done()]:
                print(f"Note: the last point was still being stored when time ran out, in {', '.join(late)}.")
        finally:
            for contender in contenders.values():  # Nothing can be unmounted while its server is stopped.
                contender.server.process.send_signal(signal.SIGCONT)
        for contender in contenders.values():
            contender.process.kill()
        for contender in contenders.values():
            for point in contender.points:
                point.result()
    return rounds


def penalties(rounds):
    """Each mode's throughput and penalty. The first mode is the base."""
    work, seconds = rounds.sum(axis=0).T
    return work / seconds, 1 - (work / seconds) / (work[0] / seconds[0])


def verdict(low, high, rounds):
    if rounds < 8:
        return "too few rounds to compare with"
    return "within" if high <= PAPER_WORST else "BEYOND" if low > PAPER_WORST else "too noisy to compare with"


def report(title, modes, trials):
    rounds, rng = np.concatenate(trials), np.random.default_rng(0)
    rates, found = penalties(rounds)
    resampled = [penalties(rng.choice(rounds, len(rounds)))[1] for _ in range(2000)]
    lows, highs = np.percentile(resampled, [2.5, 97.5], axis=0)
    print(f"\n{title}, {len(rounds)} rounds")
    for at, mode in enumerate(modes):
        line = f"  {mode:<12}{rates[at]:>9,.0f}/s"
        if at:
            line += f"  penalty {found[at]:+7.2%} ({lows[at]:+.2%} to {highs[at]:+.2%})"
        if at and len(trials) > 1:
            line += "  by repeat: " + " ".join(f"{penalties(np.array(each))[1][at]:+.2%}" for each in trials)
        if mode == "cup":
            line += f"  {verdict(lows[at], highs[at], len(rounds))} the paper's {PAPER_WORST:.2%}"
        print(line, flush=True)


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--dir", "parent", type=click.Path(exists=True), default=".", help="On the disk to measure.")
@click.option("--quick", is_flag=True, help="Intervals of 20 s, on 512M.")
@click.option("--load", "loads", type=click.Choice(list(LOADS)), multiple=True, default=list(LOADS))
@click.option("--mode", "modes", type=click.Choice(MODES), multiple=True, default=MODES)
@click.option("--interval", "intervals", type=DURATION, multiple=True, help="[default: 2m and 5m]")
@click.option(
    "--total", type=DURATION, help="Instead, use the one interval that makes it all take this long."
)
@click.option("--points", type=click.IntRange(1), default=1, help="Intervals in each trial.")
@click.option("--repeats", type=click.IntRange(1), default=1, help="Trials, each on new volumes.")
@click.option("--slice", "slice_s", type=DURATION, default="2s")
@click.option("--size", type=SIZE, help="The loads are scaled to it.  [default: 2G]")
@click.option("--estimate", is_flag=True, help="Only say how long it would take.")
@click.option("--json", "output", type=click.File("x"), help="Keep every slice's figures in this file.")
def main(parent, quick, loads, modes, intervals, total, points, repeats, slice_s, size, estimate, output):
    modes, size = list(dict.fromkeys([BASE, *modes])), size or (512 << 20 if quick else 2 << 30)
    runs, setup_s = len(loads) * len(modes) * repeats, SETUP_SECONDS * size / (1 << 30)
    intervals = intervals or ([20] if quick else [120, 300])
    if total:
        intervals = [(total / runs - setup_s) / (points + WARM_UP)]
    if min(intervals) < 2 * slice_s:
        raise click.UsageError(
            "An interval must last at least two slices; allow more time, or shorten --slice."
        )
    seconds = runs * sum(setup_s + interval * (points + WARM_UP) for interval in intervals)
    print(f"This will take about {format_duration(seconds)}.\n\n{METHOD.format(slice_s=slice_s)}", flush=True)
    if estimate:
        return
    if os.geteuid() and set(loads) != {"fio"}:
        raise click.UsageError("pgbench and PostMark need a mounted file system, so run this as root.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the mounts are undone
    for interval in intervals:
        for load in loads:
            trials = [
                trial(parent, LOADS[load], modes, size, interval, points, slice_s) for _ in range(repeats)
            ]
            report(f"{load}, a point every {format_duration(interval)}", modes, trials)
            if output:
                record = {"load": load, "interval_s": interval, "modes": modes, "trials": trials}
                print(json.dumps(record), file=output, flush=True)


if __name__ == "__main__":
    main()
