"""What the engine's tests share."""

import random

from blockprot import Repository, UnrecoverableError, Volume

BLOCK = 512
MODES = ("cup", "cow", "incremental")


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def prose(size, seed=0):
    """Bytes that compress."""
    rng = random.Random(seed)
    words = [rng.randbytes(rng.randint(2, 6)).hex().encode() + b" " for _ in range(12)]
    return b"".join(rng.choices(words, k=size // 5 + 1))[:size]


def make_volume(folder, content, **options):
    """A volume that starts out holding `content`. It has small blocks and no threads, unless told otherwise."""
    folder.mkdir(exist_ok=True)
    (folder / "start.raw").write_bytes(content)
    options = {"block_size": BLOCK, "background": False, **options}
    return Volume.create(folder / "vol", source=folder / "start.raw", **options)


def restored(past, at, folder, **options):
    """The bytes of a point, restored through a file."""
    target = folder / "restored.raw"
    past.restore(at, target, force=True, **options)
    return target.read_bytes()


def refused_blocks(past, at, expected, folder, **options):
    """The set of blocks that a restore refuses. Everything that it does return has to be right."""
    try:
        assert restored(past, at, folder, **options) == expected
    except UnrecoverableError as error:
        lost = {first + n for first, count in error.result.unrecoverable for n in range(count)}
        salvaged, unit = restored(past, at, folder, salvage=True, **options), past.block_size
        for block in range(-(-len(expected) // unit)):
            span = slice(block * unit, (block + 1) * unit)
            assert salvaged[span] == (bytes(len(expected[span])) if block in lost else expected[span])
        return lost
    return set()


def pack_files(volume_path, point, part="delta"):
    """The files of a point's delta, full backup or log."""
    history = volume_path / "history"
    manifest = next(m for m in Repository.open(history).catalogue.manifests() if m.id == point)
    return [history / ref.name for ref in getattr(manifest, part)]


def flip(path, offset):
    with path.open("r+b") as file:
        file.seek(offset, 0 if offset >= 0 else 2)
        byte = file.read(1)[0]
        file.seek(-1, 1)
        file.write(bytes([byte ^ 0x55]))
