"""The C loops agree with their twins, and give up on what they cannot read."""

import random

import numpy as np
import pytest

from blockprot.traces import backend
from blockprot.traces.extents import union_by_cell
from blockprot.traces.lines import Lines
from blockprot.traces.rows import split_rows, trimmed_lines
from blockprot.traces.tidy import WHOLE, WORD, Tidy, time_kind

native = pytest.importorskip("blockprot.traces._native")


def scan(text, kinds, rows=1, ragged=False):
    out = np.zeros((len(kinds.replace("-", "")), rows), np.int64)
    return None if native.scan(text, b",", kinds, ragged, out) is None else out.tolist()


@pytest.mark.parametrize("delimiter", ",; \t")
def test_scanning_agrees_with_careful_splitting(monkeypatch, delimiter):
    monkeypatch.setattr(backend, "IS_NATIVE", True)
    monkeypatch.delattr(Tidy, "_parsed")
    rng = random.Random(delimiter)

    def digits(most):
        return "".join(rng.choices("0123456789", k=rng.randint(1, most)))

    def line():
        fields = [
            digits(18),
            "x",
            rng.choice(["a", "é", f"{digits(2)}/long/name"]),
            f"{digits(9)}.{digits(12)}",
        ]
        return delimiter.join(rng.choice(["", " "]) + field for field in fields) + rng.choice(["\n", "\r\n"])

    lines = Lines("".join(line() for _ in range(500)).encode(), 1, 500)

    def converted(rows):
        index, words = rows.words([2], "word")
        return rows.integers(0, "n").tolist(), [words[i] for i in index], rows.times(3, 10**9).tolist()

    fast = Tidy(4, {0: WHOLE, 2: WORD, 3: time_kind(10**9)}).rows(lines, delimiter)
    assert converted(fast) == converted(split_rows(*trimmed_lines(lines), delimiter))


@pytest.mark.parametrize(
    "text",
    [
        b"",
        b"\n",
        b"1,2",
        b"1\n",
        b"1,\n",
        b"1,2,3\n",
        b"1,2\n3,4\n",
        b"1 1,2\n",
        b"-1,2\n",
        b"1.5,2\n",
        b"1,2\r3\n",
    ]
    + [b"%d,2\n" % number for number in (2**62, 2**64 + 1)],
)
def test_scanning_gives_up_on_irregular_text(text):
    assert scan(b"1,2\n", "00") == [[1], [2]]
    assert scan(text, "00") is None


def test_scanning_gives_up_on_too_many_words():
    assert scan(b"".join(b"%d\n" % i for i in range(20000)), "w", 20000) is None


def test_ragged_rows_may_go_on():
    assert scan(b"1,2,x,y\n3,4\n", "00", 2, ragged=True) == [[1, 3], [2, 4]]


@pytest.mark.parametrize("seed", range(20))
def test_merging_agrees_with_its_twin(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    starts = rng.integers(5, size=10 * seed) << 12 | rng.integers(200, size=10 * seed)
    ends, shifts, stays = (
        starts + rng.integers(1, 9, len(starts)),
        rng.integers(-9, 9, 5),
        rng.random(5) < 0.5,
    )
    results = []
    for is_native in (True, False):
        monkeypatch.setattr(backend, "IS_NATIVE", is_native)
        blocks, kept, left = union_by_cell(starts.copy(), ends.copy(), 12, shifts, stays)
        results.append([array.tolist() for array in (blocks, *kept, *left)])
    assert results[0] == results[1]


def test_merging_refuses_a_run_outside_every_cell():
    runs = [np.array([1 << 12]) for _ in range(4)]
    with pytest.raises(ValueError, match="do not fit"):
        native.merge(*runs, *np.zeros((3, 1), np.int64), 12)
