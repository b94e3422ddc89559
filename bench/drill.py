"""Predicted against measured recovery time and data loss, for policies that are really run under load.

python -m bench.drill [--dir DIR] [--size SIZE] [POLICY...]

With --dir the volumes are kept there, and used again by the next run, which needs the same --size.
"""

import json
import random
import shutil
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import click
import numpy as np

from blockprot import Volume
from blockprot.cli.options import SIZE
from blockprot.errors import BlockprotError
from blockprot.experiments.drill.sources import Sources
from blockprot.models.policyfile import read_policy
from blockprot.models.tomlfile import read_toml
from blockprot.recovery.copy import copy
from blockprot.recovery.split import split
from blockprot.serve import operations
from tests.support import nbd
from tests.support.mirroring import standing_by
from tests.support.serving import BLOCKPROT, run, serving, wait_until

MIB = 1 << 20
WRITE_BYTES = 16 << 10
WRITES_A_SECOND = 100
LOOK_SECONDS = 0.25
TARGET = '\nobjectives.object.target_age = "5s"'

# Each policy's volume, and its text.
POLICIES = {
    "points": ("cup", 'points.every = "2s"\nflush_delay = "1s"'),
    "copy": ("cup", 'points.every = "3s"\ncopy = { to = "vault", every = "4s" }'),
    "split": (
        "cup",
        'points = { every = "4s", continuous = "1h" }\n'
        'split = { to = ["a.raw", "b.raw"], every = "30s", within = "10s" }',
    ),
    "incremental": ("incremental", 'points.every = "3s"\nkeep.within = "1m"'),
    "mirror": ("cup", 'points.every = "5s"\nmirror = { to = "STANDBY", mode = "batch", every = "3s" }'),
}


def content(rng, size):
    """Three blocks in four are noise, and the fourth compresses."""
    blocks = np.frombuffer(rng.bytes(size), np.uint8).reshape(-1, 4096).copy()
    blocks[::4] &= 3
    return blocks.tobytes()


def prepare(folder, name, size):
    """Makes what the policy needs, and seeds its copies, since the bounds are for a policy that is running."""
    mode, text = POLICIES[name]
    if not (folder / mode).exists():
        rng = np.random.default_rng(0)
        with (folder / "start.raw").open("wb") as file:
            file.writelines(content(rng, 16 * MIB) for _ in range(size // (16 * MIB)))
        Volume.create(folder / mode, source=folder / "start.raw", mode=mode, journal_size=32 * MIB).close()
        (folder / "start.raw").unlink()
    with Volume.open(folder / mode) as volume:
        point = volume.point()
        if name == "copy":
            copy(volume, folder / "vault")
        for file in ("a.raw", "b.raw") if name == "split" else ():
            split(volume, point, folder / file)
    (folder / mode / "policy.record").unlink(missing_ok=True)
    (folder / mode / "policy.record.copy").unlink(missing_ok=True)
    return folder / mode, text + TARGET


@contextmanager
def repeating(step, seconds):
    stop, failures = threading.Event(), []

    def repeat():
        due = time.monotonic()
        try:
            while not stop.wait((due := due + seconds) - time.monotonic()):
                step()
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert not failures, failures


def trial(folder, name, size, warm_s):
    """The drill's recoveries, and the most that each source would have lost at any look meanwhile."""
    volume, text = prepare(folder, name, size)
    rng, data, peaks = random.Random(name), np.random.default_rng(), defaultdict(float)
    with ExitStack() as stack:
        if "STANDBY" in text:
            standby = stack.enter_context(standing_by(folder / "standby"))
            text = text.replace("STANDBY", f"127.0.0.1:{standby.listening}")
        (folder / "policy.toml").write_text(text)
        server = stack.enter_context(serving(volume, "--policy", folder / "policy.toml"))
        wait_until(lambda: not (m := operations.status(volume).mirror) or m.state == "in sync", seconds=600)
        client = stack.enter_context(nbd.Client(server.socket))

        def write():
            assert not client.write(
                rng.randrange(size // WRITE_BYTES) * WRITE_BYTES, content(data, WRITE_BYTES)
            )

        def look():
            for source in sources:
                with suppress(BlockprotError):  # The drill reports a source that is not there.
                    peaks[source.name] = max(peaks[source.name], source.offer().loss_s)

        sources = list(Sources(volume, read_policy(read_toml(folder / "policy.toml"))))
        stack.enter_context(repeating(write, 1 / WRITES_A_SECOND))
        time.sleep(warm_s)
        stack.enter_context(repeating(look, LOOK_SECONDS))
        report = json.loads(run(*BLOCKPROT, "drill", volume, "--scratch", folder, "--json"))
    return [(each, max(peaks[each["source"]], each["data_loss_s"])) for each in report["recoveries"]]


def row(name, recovery, peak):
    measured, predicted = recovery["recovery_time_s"], recovery["predicted_recovery_time_s"]
    times, worst = ["not recovered", "", ""], recovery["worst_case_loss_s"]
    if measured:
        error = predicted / measured - 1
        times = [f"{measured:.2f} s", f"{predicted:.2f} s", f"{error:+.0%}" + " (miss)" * (abs(error) > 0.25)]
    losses = [
        f"{recovery['data_loss_s']:.1f} s",
        f"{peak:.1f} s",
        f"{worst:.1f} s" + " (miss)" * (peak > worst),
    ]
    return f"| {' | '.join([name, recovery['scope'], recovery['source'], *times, *losses])} |"


@click.command(help=__doc__)
@click.argument("names", metavar="[POLICY]...", nargs=-1, type=click.Choice(list(POLICIES)))
@click.option("--dir", "kept", type=click.Path(exists=True, path_type=Path), help="Where the volumes go.")
@click.option("--size", type=SIZE, default="1536M", help="Of each volume, in multiples of 16M.")
@click.option("--warm", default=7.0, help="Seconds of load before each drill.")
def main(names, kept, size, warm):
    folder = (kept or Path(tempfile.mkdtemp())).resolve()
    click.echo(
        "| Policy | Failure | Source | Measured | Predicted | Error | Loss | Highest loss | Worst case |"
    )
    click.echo("|---|---|---|--:|--:|--:|--:|--:|--:|")
    try:
        for name in names or POLICIES:
            for recovery, peak in trial(folder, name, size, warm):
                click.echo(row(name, recovery, peak))
    finally:
        if not kept:
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
