import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from blockprot.history.extents import Extents

ranges = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), max_size=6)


def as_set(pairs):
    return {block for first, end in pairs for block in range(first, end)}


def members(extents):
    return [block for chunk in extents.chunks(7) for block in chunk.tolist()]


@given(ranges, ranges)
def test_extents_behave_as_sets(a, b):
    left, right = Extents(a), Extents(b)
    assert members(left | right) == sorted(as_set(a) | as_set(b))
    assert members(left & right) == sorted(as_set(a) & as_set(b))
    assert members(left - right) == sorted(as_set(a) - as_set(b))
    assert left == Extents.of(np.array(sorted(as_set(a)), np.int64))


def test_a_description_names_the_first_few_ranges():
    assert Extents([(7, 8), (0, 2)]).describe() == "3 blocks (0-1, 7)"
    assert Extents.of(np.arange(0, 99, 2)).describe() == "50 blocks (0, 2, 4, 6, 8, 10, ...)"
