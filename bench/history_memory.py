"""Peak memory of each command while 10 GiB of changes are ingested, restored and pruned.

python -m bench.history_memory --dir DIR

The disk is rewritten whole at each point, with data that compresses about 8 to 1. That keeps the repository
small and leaves the number of records, which is what costs memory. DIR needs about four times the disk.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from blockprot.units import parse_size
from tests.support.serving import BLOCKPROT, run

CHUNK_BLOCKS = 1024


def write_image(path, size, seed):
    rng, blocks = np.random.default_rng(seed), np.zeros((CHUNK_BLOCKS, 4096), np.uint8)
    with path.open("wb") as file:
        for _ in range(size // blocks.nbytes):
            blocks[:, :512] = rng.integers(0, 256, (CHUNK_BLOCKS, 512), np.uint8)
            file.write(blocks)


def measure(name, *arguments):
    began = time.perf_counter()
    process = subprocess.Popen([*BLOCKPROT, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0, name
    seconds = round(time.perf_counter() - began, 1)
    print(
        json.dumps({"step": name, "peak_mb": round(usage.ru_maxrss * 1024 / 1e6), "seconds": seconds}),
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, required=True)
    parser.add_argument("--size", type=parse_size, default="2560M", help="of the disk")
    parser.add_argument("--points", type=int, default=4, help="how many times it is rewritten, at least 3")
    arguments = parser.parse_args()
    size, points = arguments.size, arguments.points
    with tempfile.TemporaryDirectory(dir=arguments.dir) as folder:
        volume, image, out = (Path(folder, name) for name in ("volume", "disk.raw", "out.raw"))
        write_image(image, size, 0)
        measure("init", "init", volume, "--from", image)
        for number in range(1, points + 1):
            write_image(image, size, number)
            measure(f"ingest {number}", "ingest", volume, image)
        for via, point in (("undo", 0), ("redo", points)):
            measure(
                f"restore by {via}", "restore", volume, "--at", point, "--via", via, "--to", out, "--force"
            )
        run("cmp", image, out)
        out.unlink()
        run(*BLOCKPROT, "pin", volume, 0)
        measure("prune, composing", "prune", volume, "--keep-last", 1)
        run(*BLOCKPROT, "pin", volume, 0, "--remove")
        measure("prune, moving the full backup", "prune", volume, "--keep-last", 1)
        measure("restore after pruning", "restore", volume / "history", "--at", points, "--to", out)
        run("cmp", image, out)


if __name__ == "__main__":
    main()
