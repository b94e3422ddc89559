"""Real ext4 on an NBD export or an image file, with no nbd kernel module. All of it needs root."""

import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.serving import run, wait_until

TOOLS = ("nbdfuse", "losetup", "mkfs.ext4", "e2fsck", "mount", "umount", "fsfreeze")


def need_mounts(need):
    """Even root cannot mount in most containers, so the devices count as tools."""
    missing = [device for device in ("/dev/fuse", "/dev/loop-control") if not Path(device).exists()]
    need(*TOOLS, *missing, root=True)


@contextmanager
def _mount_point():
    """Not under pytest's folder, which other users such as postgres cannot enter."""
    folder = Path(tempfile.mkdtemp(prefix="mount-"))
    try:
        yield folder
    finally:
        folder.rmdir()  # never recursive, in case it is still mounted


def _unmount(folder):
    def gone():
        return not subprocess.run(["umount", folder], capture_output=True).returncode

    try:
        wait_until(gone, f"{folder} to unmount", seconds=20)
    except AssertionError:
        subprocess.run(["umount", "--lazy", folder], capture_output=True)
        raise


@contextmanager
def nbd_file(uri):
    """The export as a file."""
    with _mount_point() as folder:
        process = subprocess.Popen(["nbdfuse", folder / "disk", uri])
        try:
            wait_until(lambda: process.poll() is not None or (folder / "disk").exists(), "nbdfuse")
            assert process.poll() is None, "nbdfuse failed"
            try:
                yield folder / "disk"
            finally:
                _unmount(folder)
        finally:
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()
            process.wait()


@contextmanager
def loop_device(file, *flags):
    device = run("losetup", "--find", "--show", *flags, file).strip()
    try:
        yield device
    finally:
        run("losetup", "--detach", device)


@contextmanager
def nbd_device(uri):
    """The export as a block device."""
    with nbd_file(uri) as file, loop_device(file, "--direct-io=on") as device:
        yield device


def make_ext4(device, *size, inodes=None):
    flags = ["-N", inodes] if inodes else []
    run(
        "mkfs.ext4",
        "-q",
        "-F",
        "-b",
        "4096",
        "-E",
        "lazy_itable_init=0,lazy_journal_init=0",
        *flags,
        device,
        *size,
    )


@contextmanager
def mounted(device):
    with _mount_point() as folder:
        run("mount", "-t", "ext4", device, folder)
        try:
            yield folder
        finally:
            _unmount(folder)


@contextmanager
def mounted_export(uri, *, fresh=False, inodes=None):
    """The ext4 on an export. `fresh` makes it first."""
    with nbd_device(uri) as device:
        if fresh:
            make_ext4(device, inodes=inodes)
        with mounted(device) as folder:
            yield folder


@contextmanager
def mounted_image(file):
    """The ext4 in an image file, which replaying its journal may change."""
    with loop_device(file) as device, mounted(device) as folder:
        yield folder


@contextmanager
def frozen(folder):
    run("fsfreeze", "--freeze", folder)
    try:
        yield
    finally:
        run("fsfreeze", "--unfreeze", folder)
