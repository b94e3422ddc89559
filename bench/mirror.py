"""What each mirror protocol costs, against the same volume unmirrored.

python -m bench.mirror pgbench    (needs root)
python -m bench.mirror trace
python -m bench.mirror promote
"""

import json
import random
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click

from blockprot import Volume
from blockprot.serve import operations
from blockprot.traces import demo_trace, open_trace
from blockprot.traces.requests import Op
from tests.support import nbd
from tests.support.mirroring import standing_by
from tests.support.mounts import mounted_export
from tests.support.postgres import postgres
from tests.support.serving import BLOCKPROT, run, serving, wait_until

MIB = 1 << 20

folder_option = click.option("--dir", "parent", type=click.Path(exists=True), help="Where the volumes go.")


def mirrored(stack, volume, standby_path, *flags):
    """Serves a volume to a standby of its own, and returns both once they are in sync."""
    standby = stack.enter_context(standing_by(standby_path))
    server = stack.enter_context(serving(volume, "--mirror", f"127.0.0.1:{standby.listening}", *flags))
    wait_until(lambda: operations.status(volume).mirror.state == "in sync", seconds=600)
    return server, standby


@click.group(help=__doc__)
def main():
    pass


@main.command()
@folder_option
@click.option("--seconds", default=10, help="The length of a run, which is two batches.")
@click.option("--rounds", default=5)
def pgbench(parent, seconds, rounds):
    """PostgreSQL on ext4. The protocols take turns, and each has caught up before the next starts."""
    protocols = {
        "unmirrored": None,
        "sync": (),
        "async": (),
        "batch": ("--mirror-interval", f"{seconds / 2}s"),
    }
    with tempfile.TemporaryDirectory(dir=parent) as scratch, ExitStack() as stack:
        folder, databases = Path(scratch), {}
        run(*BLOCKPROT, "init", folder / "start", "--size", "1G", "--journal-size", "64M")
        with (
            serving(folder / "start") as server,
            mounted_export(server.uri(), fresh=True) as mount,
            postgres(mount, fresh=True) as database,
        ):
            database.pgbench("-i", "-q", "-s", 5)
        for name, flags in protocols.items():
            run(*BLOCKPROT, "init", folder / name, "--from", folder / "start/image.raw", "--no-backup")
            if flags is None:
                server = stack.enter_context(serving(folder / name))
            else:
                server, _ = mirrored(
                    stack, folder / name, folder / f"{name}-standby", "--mirror-mode", name, *flags
                )
            databases[name] = stack.enter_context(postgres(stack.enter_context(mounted_export(server.uri()))))

        def settled(name):
            return wait_until(
                lambda: (s := operations.status(folder / name)) and not (s.mirror and s.mirror.lag_s) and s
            )

        before = {name: settled(name) for name in protocols}
        rates = {name: [] for name in protocols}
        for number in range(rounds):
            for name in random.Random(number).sample(list(protocols), len(protocols)):
                rates[name].append(databases[name].throughput("-c", 4, "-T", seconds))
                databases[name].sql("checkpoint")
                settled(name)
        for name, found in rates.items():
            ratios = [ours / theirs for ours, theirs in zip(found, rates["unmirrored"], strict=True)]
            line = f"{name:10} {statistics.median(found):6.0f} tps, {statistics.median(ratios):.2f}x"
            line += f" ({min(ratios):.2f} to {max(ratios):.2f})"
            if (after := settled(name)).mirror:
                sent = after.mirror.bytes - before[name].mirror.bytes
                written = after.bytes_written - before[name].bytes_written
                line += (
                    f"; sent {sent / MIB:.1f} MiB for {written / MIB:.0f} MiB written, {sent / written:.1%}"
                )
            click.echo(line)


@main.command()
@folder_option
@click.option("--speed", default=12, help="How many times faster than it was recorded.")
def trace(parent, speed):
    """The bundled trace over NBD, with a batch for each of its minutes, against its unique update rate."""
    (profile,) = json.loads(run(*BLOCKPROT, "profile", demo_trace(), "--window", "1m", "--json"))["volumes"]
    seconds = profile["duration_s"] // 60 * 60  # The rate is that of the complete minutes.
    predicted = profile["unique_update_rate"][0]["mean"] * seconds / 4096
    writes = [
        request
        for batch in open_trace([demo_trace()]).batches()
        for request in zip(
            *(
                column[batch.op == Op.WRITE.value].tolist()
                for column in (batch.time_ns, batch.offset, batch.length)
            ),
            strict=True,
        )
    ]
    writes = [write for write in writes if write[0] < writes[0][0] + seconds * 1e9]
    with tempfile.TemporaryDirectory(dir=parent) as scratch, ExitStack() as stack:
        volume = Path(scratch, "vol")
        run(*BLOCKPROT, "init", volume, "--size", "1G", "--journal-size", "128M")
        flags = "--mirror-mode", "batch", "--mirror-interval", f"{60 / speed}s"
        server, _ = mirrored(stack, volume, Path(scratch, "standby"), *flags)
        with nbd.Client(server.socket) as client:
            began = time.monotonic()
            for number, (time_ns, offset, length) in enumerate(writes, start=1):
                time.sleep(max(0, began + (time_ns - writes[0][0]) / 1e9 / speed - time.monotonic()))
                assert not client.write(offset, number.to_bytes(8) * (length // 8))
        status = wait_until(lambda: (found := operations.status(volume).mirror) and not found.lag_s and found)
    click.echo(
        f"Sent {status.blocks:,} blocks in {status.batches - 1} batches; the profile predicts {predicted:,.0f}."
    )
    click.echo(f"The difference is {status.blocks / predicted - 1:+.1%}.")


@main.command()
@folder_option
def promote(parent):
    """The whole command, on a running standby whose primary was killed with 200 MiB just mirrored."""
    for size in (1 << 30, 8 << 40):
        with tempfile.TemporaryDirectory(dir=parent) as scratch, ExitStack() as stack:
            Volume.create(Path(scratch, "a"), size).close()
            server, _ = mirrored(stack, Path(scratch, "a"), Path(scratch, "b"), "--mirror-mode", "sync")
            with nbd.Client(server.socket) as client:
                for n in range(200):
                    assert not client.write(n * (size // 200 // MIB) * MIB, random.randbytes(MIB))
            server.kill()
            began = time.monotonic()
            run(*BLOCKPROT, "promote", Path(scratch, "b"))
            click.echo(f"{size >> 30:,} GiB: {time.monotonic() - began:.2f} s")


if __name__ == "__main__":
    main()
