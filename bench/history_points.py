"""A volume with 10,000 points against one with 10: `log`, sealing, and the first read of a point's export.

python -m bench.history_points --dir DIR
"""

import argparse
import json
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from blockprot import Volume
from tests.support.nbd import Client
from tests.support.serving import BLOCKPROT, run, serving

DISK_BYTES = 64 << 20
BLOCKS_A_POINT = 16


def scribble(volume, rng):
    """Light edits at random places, and one to block 0, which thereby has a record in every point."""
    lbas = [0, *rng.integers(volume.block_count, size=BLOCKS_A_POINT - 1).tolist()]
    volume.write_many([(lba * 4096, rng.bytes(64)) for lba in lbas])


def build(path, points):
    """Once, since it takes minutes."""
    if path.exists():
        return
    draft, rng = path.with_suffix(".draft"), np.random.default_rng(0)
    start = path.with_suffix(".raw")
    start.write_bytes(rng.bytes(DISK_BYTES))
    with Volume.create(draft, source=start, background=False, force=True) as volume:
        for _ in range(points):
            scribble(volume, rng)
            volume.point()
    start.unlink()
    draft.rename(path)


def seconds(action, *arguments):
    began = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - began


def first_read(socket, point, block):
    with Client(socket, f"@{point}") as client:
        assert len(client.read(block * 4096, 4096)) == 4096


def measure(path, points):
    rng, seals = np.random.default_rng(1), []
    figures = {
        "log_s": statistics.median(seconds(run, *BLOCKPROT, "log", path) for _ in range(9)),
        "point_command_s": statistics.median(seconds(run, *BLOCKPROT, "point", path) for _ in range(3)),
    }
    with Volume.open(path) as volume:
        for _ in range(31):
            scribble(volume, rng)
            seals.append(seconds(volume.point))
    figures["seal_s"] = statistics.median(seals)
    for name, block in (("first_read_s", 7), ("first_read_of_hottest_block_s", 0)):
        for point in (0, points // 2, points):
            with serving(path) as server:  # A new one each time, so that nothing is cached in it.
                figures[name] = max(figures.get(name, 0), seconds(first_read, server.socket, point, block))
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, required=True, help="where the volumes are cached")
    parser.add_argument("--work", type=Path, help="where copies of them are measured (default: --dir)")
    parser.add_argument("--points", type=int, default=10_000)
    arguments = parser.parse_args()
    arguments.dir.mkdir(parents=True, exist_ok=True)
    for points in (10, arguments.points):
        build(cached := arguments.dir / f"points-{points}", points)
        with tempfile.TemporaryDirectory(dir=arguments.work or arguments.dir) as folder:
            copy = shutil.copytree(cached, Path(folder, "volume"))
            run("sync", "--file-system", copy)
            figures = measure(copy, points)
        print(json.dumps({"points": points} | {k: round(v, 4) for k, v in figures.items()}), flush=True)


if __name__ == "__main__":
    main()
