"""The engine against plain copies, in the same run. Set TMPDIR to choose the disk."""

import json
import statistics
import subprocess
import sys
import time

import numpy as np
import pytest

from blockprot import Volume, kernels

MIB, GIB = 1 << 20, 1 << 30


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def against(benchmark, ours, peer, rounds, reset=lambda: None):
    """Takes turns with the peer, and returns the median seconds of each."""
    theirs = []

    def setup():
        reset()
        theirs.append(seconds(peer))
        reset()

    benchmark.pedantic(ours, setup=setup, rounds=rounds)
    return benchmark.stats["median"], statistics.median(theirs)


def report(benchmark, **figures):
    benchmark.extra_info.update(figures)
    print({name: round(value, 3) for name, value in figures.items()})


def run(*args):
    return subprocess.run([str(arg) for arg in args], check=True, stdout=subprocess.PIPE).stdout


@pytest.mark.parametrize("size", [4 * MIB, 256 * MIB])
def test_fused_xor_against_memcpy(benchmark, size):
    target, source = np.random.default_rng(0).integers(0, 256, (2, size // 4096, 4096), np.uint8)
    assert kernels.BACKEND == "native"
    ours, peer = against(
        benchmark, lambda: kernels.xor_into(target, source), lambda: np.copyto(target, source), 21
    )
    report(benchmark, speed_against_memcpy=peer / ours, gb_per_second=size / ours / 1e9)


def test_redo_of_a_gibibyte_against_cp_and_sync(benchmark, tmp_path):
    """The point is a full backup of random data, and a delta that rewrites a tenth of it."""
    rng, target = np.random.default_rng(0), tmp_path / "out.raw"
    with (tmp_path / "start.raw").open("wb") as file:
        file.writelines(rng.bytes(16 * MIB) for _ in range(64))
    with Volume.create(tmp_path / "vol", source=tmp_path / "start.raw") as volume:
        for block in rng.choice(GIB // 4096, GIB // 40960, replace=False).tolist():
            volume.write(block * 4096, rng.bytes(4096))
        volume.point()
    (tmp_path / "start.raw").unlink()
    image = volume.path / "image.raw"

    def restore():
        run(sys.executable, "-m", "blockprot", "restore", volume.path / "history", "--at", 1, "--to", target)

    def copy():
        run("cp", "--reflink=never", image, target)
        run("sync", target)

    def reset():
        target.unlink(missing_ok=True)
        run("sync")

    for warm_up in (copy, restore):
        warm_up()
        reset()
    ours, peer = against(benchmark, restore, copy, 3, reset)
    run("cmp", image, target)
    report(benchmark, time_against_cp=ours / peer, seconds=ours)


HUGE = """
import json, re, sys
from blockprot import Volume
with Volume.create(sys.argv[1], int(sys.argv[2]), force=True) as volume:
    for n in range(1000):
        volume.write(n * (volume.size // 1000), b"data" * 1024)
    volume.point()
    assert volume.check().sound
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def test_eight_sparse_tebibytes_against_one_gibibyte(benchmark, tmp_path):
    """A whole process that creates, opens, writes in 1,000 places, seals and checks."""
    peaks = []

    def life(size):
        peaks.append(json.loads(run(sys.executable, "-c", HUGE, tmp_path / "vol", size)) * 1024)

    ours, peer = against(
        benchmark, lambda: life(8 << 40), lambda: life(GIB), 5, lambda: run("rm", "-rf", tmp_path / "vol")
    )
    report(benchmark, seconds=ours, time_against_1_gib=ours / peer, peak_mb=max(peaks) / 1e6)


def test_undoing_a_point_on_100_gibibytes_against_one(benchmark, tmp_path):
    """Rolls back a point that overwrote 1,000 blocks spread over the volume."""
    rng = np.random.default_rng(0)

    def overwrite(volume):
        volume.write_many([(n * (volume.block_count // 1000) * 4096, rng.bytes(4096)) for n in range(1000)])
        volume.point()

    def undo(volume):
        assert volume.rollback(volume.find("latest").id - 1).blocks == 1000

    with (
        Volume.create(tmp_path / "small", GIB) as small,
        Volume.create(tmp_path / "large", 100 * GIB) as large,
    ):
        for volume in (small, large, small, large):
            overwrite(volume)
        ours, peer = against(benchmark, lambda: undo(large), lambda: undo(small), 15)
    report(benchmark, time_against_1_gib=ours / peer, seconds=ours)


def test_help_against_an_empty_python(benchmark):
    ours, peer = against(
        benchmark,
        lambda: run(sys.executable, "-m", "blockprot", "--help"),
        lambda: run(sys.executable, "-c", ""),
        11,
    )
    report(benchmark, seconds=ours, time_against_python=ours / peer)
