"""Disk images that a volume is made from, or brought up to date with."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from blockprot.errors import InputError
from blockprot.history.extents import Extents
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Lbas
from blockprot.progress import Progress
from blockprot.storage.blocks import allocated_blocks, read_blocks
from blockprot.storage.disk import Disk, Readable

ImageSource = str | os.PathLike[str] | Readable
"""The path of a raw image or a device, or anything that reads like one."""

_CONTAINERS = {
    b"QFI\xfb": "qcow2",
    b"KDMV": "VMDK",
    b"# Disk DescriptorFile": "VMDK",
    b"vhdxfile": "VHDX",
    b"conectix": "VHD",
    b"<<< Oracle VM VirtualBox Disk Image": "VDI",
}


@contextmanager
def open_image(disk: Disk, image: ImageSource, *, raw: bool) -> Iterator[Readable]:
    """Unless ``raw`` insists, refuses a file that wraps a disk rather than being one."""
    if not isinstance(image, str | os.PathLike):
        yield image
        return
    with closing(disk.open(Path(image))) as file:
        head = file.read(0, 64)
        kind = next((kind for magic, kind in _CONTAINERS.items() if head.startswith(magic)), None)
        if kind and not raw:
            raise InputError(
                f"{image} is a {kind} container, not a raw disk. Export it with 'qemu-nbd --read-only --socket "
                f"SOCK {image}' and give 'nbd+unix:///?socket=SOCK', or add --raw to store these very bytes."
            )
        yield file


def read_image(
    image: Readable, block_size: int, progress: Progress, also: Extents | None = None
) -> Iterator[tuple[Lbas, Blocks]]:
    """The image's blocks in order, skipping its holes except for those in ``also``."""
    size = image.size()
    wanted = Extents(allocated_blocks(image, block_size, 0, size)) | (also or Extents())
    done, total = 0, wanted.blocks
    for lbas in wanted.chunks(chunk_blocks(block_size)):
        blocks = np.empty((len(lbas), block_size), np.uint8)
        read_blocks(image, size, lbas, blocks)
        yield lbas, blocks
        done += len(lbas)
        progress("Reading", done, total)
