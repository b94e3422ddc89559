"""Growth of history and the time to ingest, against restic and borg on the same images. Needs root.

python -m bench.history_space --dir DIR [pgbench] [postmark] [random] [continuous]
"""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path

from bench.history_inputs import Images, copy_sparse, pgbench
from blockprot import Repository
from tests.support.mounts import frozen, mounted_export
from tests.support.serving import BLOCKPROT, run, serving

MIB = 1 << 20


def tools(folder, image):
    """For each tool: its repository, the commands that store the first image, and the one that stores the next."""
    volume, restic, borg = folder / "volume", folder / "restic", folder / "borg"
    restic_backup = ["restic", "-q", "-r", restic, "backup", image]
    borg_create = ["borg", "create", "--sparse", "--chunker-params=fixed,4194304", "--compression=zstd,3"]
    borg_create += [f"{borg}::{{now:%s.%f}}", image]
    return {
        "blockprot": (
            volume / "history",
            [[*BLOCKPROT, "init", volume, "--from", image]],
            [*BLOCKPROT, "ingest", volume, image],
        ),
        "restic": (restic, [["restic", "-r", restic, "init"], restic_backup], restic_backup),
        "borg": (borg, [["borg", "init", "--encryption=none", borg], borg_create], borg_create),
    }


def size_of(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def against_peers(images, count, folder):
    """The tools take turns on each image. Figures are means per point."""
    image = folder / "disk.raw"
    copy_sparse(images.first, image)
    private = {"RESTIC_CACHE_DIR": folder / "restic-cache", "BORG_BASE_DIR": folder / "borg-home"}
    environment = os.environ | private | {"RESTIC_PASSWORD": "benchmark"}
    each = tools(folder, image)
    for _, first, _ in each.values():
        for command in first:
            run(*command, env=environment)
    before = {name: size_of(repository) for name, (repository, _, _) in each.items()}
    seconds, changed = dict.fromkeys(each, 0.0), 0
    for number in range(1, count + 1):
        changed += images.advance(image, number)
        for name, (_, _, command) in each.items():
            run("sync", "--file-system", folder)
            began = time.perf_counter()
            run(*command, env=environment)
            seconds[name] += time.perf_counter() - began
    run("cmp", image, folder / "volume/image.raw")
    growth = {name: size_of(each[name][0]) - before[name] for name in each}
    return {
        "write_set_mib": changed / count / MIB,
        "growth_against_write_set": growth["blockprot"] / changed,
        **{f"{name}_mib": growth[name] / count / MIB for name in each},
        **{f"{name}_seconds": seconds[name] / count for name in each},
        **{f"growth_against_{peer}": growth["blockprot"] / growth[peer] for peer in ("restic", "borg")},
        **{f"time_against_{peer}": seconds["blockprot"] / seconds[peer] for peer in ("restic", "borg")},
    }


def continuous(images, count, folder):
    """PostgreSQL runs on the served volume itself, since images do not show the writes between them."""
    volume = folder / "volume"
    run(*BLOCKPROT, "init", volume, "--from", images.first)
    with (
        serving(volume, "--continuous") as server,
        mounted_export(server.uri()) as mount,
        pgbench(mount, False) as interval,
    ):
        for number in range(count + 1):
            interval(number)
            with frozen(mount):
                run(*BLOCKPROT, "point", volume)
    measured = Repository.open(volume / "history").catalogue.manifests()[
        2:
    ]  # The first holds crash recovery.
    totals = {
        "written_mib": sum(m.bytes_written for m in measured),
        "write_set_mib": sum(m.point.blocks for m in measured) * 4096,
        "delta_mib": sum(ref.size for m in measured for ref in m.delta),
        "log_mib": sum(ref.size for m in measured for ref in m.log),
    }
    return {name: total / count / MIB for name, total in totals.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=["pgbench", "postmark", "random", "continuous"])
    parser.add_argument("--dir", type=Path, required=True, help="where the images are cached")
    parser.add_argument("--work", type=Path, help="where the repositories go (default: --dir)")
    parser.add_argument("--points", type=int, default=3, help="how many images follow the first")
    arguments = parser.parse_args()
    for workload in arguments.workloads:
        live = workload == "continuous"
        images = Images(arguments.dir, "pgbench" if live else workload, arguments.points)
        with tempfile.TemporaryDirectory(dir=arguments.work or arguments.dir) as folder:
            figures = (continuous if live else against_peers)(images, arguments.points, Path(folder))
        print(json.dumps({"workload": workload} | {k: round(v, 4) for k, v in figures.items()}), flush=True)


if __name__ == "__main__":
    main()
