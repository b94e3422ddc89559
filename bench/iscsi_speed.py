"""`blockprot serve --iscsi` against unprotected tgt, under qemu-img bench: python -m bench.iscsi_speed --dir DIR"""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import click

from bench.nbd_loads import write_random_image
from bench.nbd_speed import warm
from blockprot import Volume
from blockprot.cli.options import SIZE
from tests.support.iscsi import ISCSI_FLAGS, TARGET, url_of
from tests.support.serving import run, serving, wait_until

FLOOR = 0.7
REQUEST = 4096
LOADS = {"reads": (), "writes": ("-w", "--pattern=90")}
"""Left alone, qemu-img writes zeros, which blockprot would not have to store."""


@contextmanager
def blockprot(base, folder):
    Volume.create(folder / "vol", source=base, backup=False).close()
    with serving(folder / "vol", *ISCSI_FLAGS) as served:
        warm(folder / "vol/image.raw")
        yield url_of(served)
        served.kill()


@contextmanager
def tgt(base, folder):
    """A tgtd of its own: on loopback, with its control socket in the folder."""
    disk = shutil.copy(base, folder)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    control, environment = (
        f"--control-port={port % 32768}",
        os.environ | {"TGT_IPC_SOCKET": str(folder / "s")},
    )
    command = ["tgtd", "--foreground", control, "--iscsi", f"portal=127.0.0.1:{port}"]
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as daemon:
        try:
            admin = ["tgtadm", control, "--lld=iscsi"]
            show = [*admin, "--mode=system", "--op=show"]
            wait_until(
                lambda: not subprocess.run(show, env=environment, capture_output=True).returncode, "tgtd", 10
            )
            configure = partial(run, *admin, "--tid=1", env=environment)
            configure("--mode=target", "--op=new", f"--targetname={TARGET}")
            configure("--mode=logicalunit", "--op=new", "--lun=1", f"--backing-store={disk}")
            configure("--mode=target", "--op=bind", "--initiator-address=127.0.0.1")
            warm(Path(disk))
            yield f"iscsi://127.0.0.1:{port}/{TARGET}/1"
        finally:
            daemon.kill()


def iops(url, load, count):
    output = run("qemu-img", "bench", "-f", "raw", "-d", 16, "-s", REQUEST, "-c", count, *LOADS[load], url)
    return count / float(re.search(r"completed in ([\d.]+) seconds", output)[1])


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--dir", "parent", type=click.Path(exists=True), default=".", help="On the disk to measure.")
@click.option("--size", type=SIZE, default="128M", help="Each run passes over the disk once.")
@click.option("--rounds", default=3)
def main(parent, size, rounds):
    """Every turn starts from the same random bytes, so that no delta is smaller than its block."""
    servers = [blockprot, tgt]
    rates = {(load, server): [] for load in LOADS for server in servers}
    with tempfile.TemporaryDirectory(prefix="iscsi-speed-", dir=parent) as top:
        base = write_random_image(Path(top, "base.raw").resolve(), size)
        for turn in range(rounds):
            for server in servers[:: -1 if turn % 2 else 1]:
                with (
                    tempfile.TemporaryDirectory(dir=base.parent) as folder,
                    server(base, Path(folder)) as url,
                ):
                    for load in LOADS:
                        rates[load, server].append(iops(url, load, size // REQUEST))
                        click.echo(f"{server.__name__} {load}: {rates[load, server][-1]:,.0f} IOPS", err=True)
    for load in LOADS:
        ratio = median(rates[load, blockprot]) / median(rates[load, tgt])
        print(
            f"{load}: blockprot is {ratio:.2f}x, {'meeting' if ratio >= FLOOR else 'MISSING'} the floor of {FLOOR}x"
        )
        for server in servers:
            each = rates[load, server]
            print(f"  {server.__name__:<10}{median(each):>9,.0f} IOPS ({min(each):,.0f} to {max(each):,.0f})")


if __name__ == "__main__":
    main()
