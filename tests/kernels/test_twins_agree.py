import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st

from blockprot import kernels
from blockprot.kernels import ABSENT, ZEROED, twins


@pytest.fixture(scope="module")
def native():
    if not shutil.which("cc"):
        return pytest.importorskip("blockprot.kernels._native", reason="there is no compiler")
    from blockprot.kernels import _native

    return _native


def random_blocks(seed, count, size):
    """A mix of noise, zeros, and zeros but for one byte."""
    rng = np.random.default_rng(seed)
    blocks = rng.integers(0, rng.choice([2, 16, 256]), (count, size), np.uint8)
    blocks[rng.random(count) < 0.5] = 0
    lone = np.flatnonzero(rng.random(count) < 0.3)
    blocks[lone, rng.choice([0, 7, 8, size - 1], len(lone))] = 1
    return blocks


shapes = st.tuples(st.integers(0, 999), st.integers(0, 9), st.sampled_from([512, 1024, 4096, 65536]))


@given(shapes)
@pytest.mark.parametrize(("name", "kind"), [("checksums", np.uint64), ("variety", np.int64)])
def test_measures_agree(native, name, kind, shape):
    blocks = random_blocks(*shape)
    ours, theirs = np.empty((2, len(blocks)), kind)
    getattr(native, name)(blocks, shape[2], ours)
    getattr(twins, name)(blocks, shape[2], theirs)
    assert ours.tolist() == theirs.tolist()


@given(shapes)
def test_xor_agrees_in_place_and_out(native, shape):
    a, b = random_blocks(*shape), random_blocks(shape[0] + 1, *shape[1:])
    for backend in (native, twins):
        target, changed, counted = a.copy(), *np.empty((2, len(a)), np.int64)
        backend.xor(a, b, shape[2], counted)
        backend.xor(target, b, shape[2], changed, target)
        assert np.array_equal(target, a ^ b)
        assert changed.tolist() == counted.tolist() == (a != b).sum(axis=1).tolist()


@given(st.lists(st.integers(-1, 12), max_size=10, unique=True))
def test_scattered_io_and_copies_agree(native, tmp_path_factory, places):
    places = np.array(places, np.int64)
    rows = np.random.default_rng(1).integers(1, 256, (len(places), 512), np.uint8)
    results = []
    for backend in (native, twins):
        with (tmp_path_factory.mktemp("io") / "file").open("w+b") as file:
            backend.write_rows(file.fileno(), places * 512, rows)
            back = np.full((15, 512), 9, np.uint8)
            backend.read_rows(file.fileno(), np.arange(-1, 14) * 512, back)
        copied = np.zeros_like(back)
        copied[0] = 9
        backend.copy_rows(copied, places[places >= 0] + 1, rows, np.flatnonzero(places >= 0), 512)
        assert np.array_equal(back, copied)
        results.append(back)
    assert np.array_equal(*results)


@given(st.lists(st.lists(st.tuples(st.integers(0, 300), st.integers(0, 2)), max_size=80), max_size=5))
def test_lba_maps_hold_each_blocks_newest_place(native, records):
    for backend in (native, twins):
        places, model = backend.LbaMap(), {}
        for number, record in enumerate(records):
            lbas, sums = np.array(record, np.int64).reshape(-1, 2).T.copy()
            places.put(lbas << 32, sums.astype(np.uint64), offset := number << 20, 512)
            for lba, checksum in record:
                model[lba] = (offset if checksum else ZEROED, checksum)
                offset += 512 * bool(checksum)
        offsets, sums = np.full(301, ABSENT), np.zeros(301, np.uint64)
        places.get(np.arange(301) << 32, offsets, sums)
        assert list(zip(offsets, sums, strict=True)) == [model.get(lba, (ABSENT, 0)) for lba in range(301)]
        assert sorted(np.frombuffer(places.keys(), np.int64) >> 32) == sorted(model)


def test_a_checksum_is_xxh3_and_zero_only_for_zeros():
    blocks = np.zeros((2, 4096), np.uint8)
    blocks[1, -1] = 1
    assert kernels.checksums(blocks).tolist() == [0, xxhash.xxh3_64_intdigest(blocks[1].tobytes())]


def test_only_noise_looks_random():
    blocks = np.random.default_rng(0).integers(0, 256, (300, 4096), np.uint8)
    blocks[100:200] &= 0x3F
    blocks[200:, 2048:] = 0
    assert kernels.looks_random(blocks).tolist() == [True] * 100 + [False] * 200


def test_native_kernels_refuse_arrays_that_do_not_fit(native):
    blocks, one, far = np.zeros((2, 512), np.uint8), np.zeros(1, np.int64), np.array([2])
    for call in (
        lambda: native.checksums(blocks, 512, one),
        lambda: native.checksums(blocks, 0, one),
        lambda: native.xor(blocks, blocks[:1], 512, np.zeros(2, np.int64)),
        lambda: native.copy_rows(blocks, far, blocks, one, 512),
        lambda: native.copy_rows(blocks, one, blocks, -far, 512),
        lambda: native.read_rows(0, np.zeros(3, np.int64), blocks),
        lambda: native.LbaMap().get(one, one, blocks),
    ):
        with pytest.raises(ValueError, match="do not fit"):
            call()


@pytest.mark.parametrize(("setting", "backend"), [("", "native"), ("numpy", "numpy")])
def test_native_is_the_default_and_the_twins_can_be_forced(native, setting, backend):
    code = "from blockprot import kernels; print(kernels.BACKEND)"
    environment = os.environ | {"BLOCKPROT_KERNELS": setting}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip() == backend
    )
