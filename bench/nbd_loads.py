"""What the serving benchmarks share: fio's loads, and a disk of random bytes."""

import json
import os
import subprocess

LOADS = {
    "mixed": "--rw=randrw --rwmixwrite=67 --bs=4k --iodepth=16",
    "serial": "--rw=randwrite --bs=4k --iodepth=1",
    "flushed": "--rw=randwrite --bs=4k --iodepth=16 --fsync=32",
    "stream": "--rw=write --bs=1M --iodepth=4",
    "reads": "--rw=randread --bs=4k --iodepth=16",
    "scan": "--rw=read --bs=1M --iodepth=4",
}


def fio_command(load, uri, seconds):
    """Every write has fresh random bytes. Reused buffers would cancel under XOR, and flatter `cup`."""
    common = "--thread --ioengine=nbd --time_based --randrepeat=0 --refill_buffers --output-format=json"
    return [
        "fio",
        f"--name={load}",
        *common.split(),
        f"--uri={uri}",
        f"--runtime={seconds:.0f}",
        *LOADS[load].split(),
    ]


def run_fio(load, uri, seconds):
    output = subprocess.run(
        fio_command(load, uri, seconds), check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    job = json.loads(output[output.index("{") :])["jobs"][0]
    sides = [job[side] for side in ("read", "write") if job[side]["io_bytes"]]
    return {
        "iops": sum(side["iops"] for side in sides),
        "written": job["write"]["io_bytes"],
        "p99_ms": max(side["clat_ns"]["percentile"]["99.000000"] for side in sides) / 1e6,
    }


def write_random_image(path, size):
    with path.open("wb") as file:
        while file.tell() < size:
            file.write(os.urandom(min(1 << 20, size - file.tell())))
        file.flush()
        os.fsync(file.fileno())
    return path
