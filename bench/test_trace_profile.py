"""``blockprot profile`` on 5 and 50 million requests, against pyarrow merely parsing the same file.

All run as whole processes, start-up included. The larger file takes 2.7 GB of temporary space.
"""

import json
import subprocess
import sys
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

MILLION = 10**6
BLOCKS = 1 << 20
WEEK_TICKS = 7 * 86400 * 10**7

# A child's peak memory starts from its parent's, so a small process stands between.
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024, file=sys.stderr)
"""
PARSE = """
import sys, pyarrow.csv as csv
print(sum(map(len, csv.open_csv(sys.argv[1], csv.ReadOptions(autogenerate_column_names=True)))))
"""
READ = """
import sys, blockprot.traces as traces
print(sum(map(len, traces.open_trace(sys.argv[1]))))
"""


def write_msr_trace(path, millions):
    """A week of random requests of 4 to 16 KiB, 70% writes, at a million scattered places on four disks."""
    rng = np.random.default_rng(1)
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    with path.open("wb") as file:
        for part in range(millions):
            place = rng.integers(BLOCKS, size=MILLION)
            ticks = np.arange(part * MILLION, (part + 1) * MILLION) * (WEEK_TICKS // (millions * MILLION))
            columns = {
                "time": 128166372000000000 + ticks,
                "host": pa.repeat("web", MILLION),
                "disk": place % 4,
                "type": pa.array(["Read", "Write"]).take((rng.random(MILLION) < 0.7).astype(np.int8)),
                "offset": place * 65536,
                "size": rng.integers(1, 5, MILLION) * 4096,
                "response": rng.integers(100, 100_000, MILLION),
            }
            pyarrow.csv.write_csv(pa.table(columns), file, options)


def run(*args):
    """Seconds, peak bytes of memory, and what was printed."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", METER, sys.executable, *args], capture_output=True, check=True
    )
    return time.perf_counter() - start, int(done.stderr.split()[-1]), json.loads(done.stdout)


@pytest.mark.parametrize("millions", [5, 50])
def test_profile_against_bare_parsing(benchmark, tmp_path, millions):
    path = tmp_path / "trace.csv"
    write_msr_trace(path, millions)
    ours, peers = [], []
    try:
        benchmark.pedantic(
            lambda: ours.append(run("-m", "blockprot", "profile", path, "--json")),
            setup=lambda: peers.append(run("-c", PARSE, path)),
            rounds=3 if millions < 10 else 1,
        )
        read_seconds, _, requests = run("-c", READ, path)
    finally:
        path.unlink()
    (seconds, memory, profile), (peer_seconds, _, rows) = (sorted(r)[len(r) // 2] for r in (ours, peers))
    assert sum(volume["requests"] for volume in profile["volumes"]) == rows == requests == millions * MILLION
    benchmark.extra_info.update(
        million_requests_a_second=round(millions / seconds, 2),
        read_million_a_second=round(millions / read_seconds, 2),
        pyarrow_million_a_second=round(millions / peer_seconds, 2),
        time_against_pyarrow=round(seconds / peer_seconds, 2),
        peak_mib=memory >> 20,
        distinct_4k_written=sum(volume["distinct_4k_written"] for volume in profile["volumes"]),
    )
    print(benchmark.extra_info)
