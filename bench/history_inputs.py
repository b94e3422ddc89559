"""Successive images of a disk under a real workload, made once and cached as a first image and its changes."""

import shutil
from contextlib import contextmanager

import numpy as np

from tests.support.mounts import frozen, make_ext4, mounted_image
from tests.support.postgres import postgres
from tests.support.serving import run

BLOCK = 4096
DISK_BYTES = 1 << 30
TRANSACTIONS = 4000


@contextmanager
def pgbench(folder, fresh):
    """Gives a function that runs one interval. PostgreSQL holds pgbench's tables at scale 15."""
    with postgres(folder, fresh=fresh) as server:
        if fresh:
            server.pgbench("-i", "-s", 15)
            server.sql("checkpoint")

        def interval(number):
            server.pgbench("-n", "-t", TRANSACTIONS, f"--random-seed={number}")
            server.sql("checkpoint")

        yield interval


@contextmanager
def postmark(folder, fresh):
    """PostMark deletes all its files as it ends, so it writes unbuffered and the file system syncs each."""

    def interval(number):
        settings = {"location": folder, "seed": number + 1, "number": 2000, "transactions": TRANSACTIONS}
        run("postmark", input="".join(f"set {k} {v}\n" for k, v in settings.items()) + "run\nquit\n")

    run("mount", "-o", "remount,sync", folder)
    if fresh:
        interval(1000)
    yield interval


FILE_SYSTEM_LOADS = {"pgbench": pgbench, "postmark": postmark}


class Images:
    """`first` is the first image, and `advance` turns a copy of it into each of the next."""

    def __init__(self, cache, workload, count):
        self.folder = cache / f"{workload}-{count}"
        self.first = self.folder / "first.raw"
        if not (self.folder / "done").exists():
            shutil.rmtree(self.folder, ignore_errors=True)
            self.folder.mkdir(parents=True)
            if workload == "random":
                self._make_random(count)
            else:
                self._record(FILE_SYSTEM_LOADS[workload], count)
            (self.folder / "done").touch()

    def advance(self, image, number):
        """Returns how many bytes of blocks changed."""
        change = np.load(self.folder / f"{number}.npz")
        disk = _blocks(image, "r+")
        disk[change["lbas"]] = change["blocks"]
        disk.flush()
        return len(change["lbas"]) * BLOCK

    def _make_random(self, count):
        rng, blocks = np.random.default_rng(0), 1 << 16
        self.first.write_bytes(rng.bytes(blocks * BLOCK))
        for number in range(1, count + 1):
            lbas = np.sort(rng.choice(blocks, blocks // 10, replace=False))
            self._save(number, lbas, rng.integers(0, 256, (len(lbas), BLOCK), np.uint8))

    def _record(self, load, count):
        live, last = self.folder / "live.raw", self.folder / "last.raw"
        run("truncate", "-s", DISK_BYTES, live)
        make_ext4(live)
        with mounted_image(live) as mount, load(mount, True) as interval:
            with frozen(mount):
                copy_sparse(live, self.first)
            copy_sparse(self.first, last)
            for number in range(1, count + 1):
                interval(number)
                with frozen(mount):
                    self._save(number, *_changes(last, live))
                self.advance(last, number)
        live.unlink()
        last.unlink()

    def _save(self, number, lbas, blocks):
        np.savez(self.folder / f"{number}.npz", lbas=lbas, blocks=blocks)


def copy_sparse(source, target):
    run("cp", "--sparse=always", source, target)


def _blocks(image, mode):
    return np.memmap(image, np.uint8, mode).reshape(-1, BLOCK)


def _changes(earlier, later):
    lbas, blocks = [], []
    with earlier.open("rb") as old_file, later.open("rb") as new_file:
        for first in range(0, DISK_BYTES // BLOCK, 4096):
            old, new = (
                np.fromfile(f, np.uint64, 4096 * BLOCK // 8).reshape(4096, -1) for f in (old_file, new_file)
            )
            rows = np.flatnonzero((old != new).any(axis=1))
            lbas.append(first + rows)
            blocks.append(new[rows].view(np.uint8))
    return np.concatenate(lbas), np.concatenate(blocks)
