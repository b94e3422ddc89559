import sys

import pytest

from blockprot.errors import InputError, MissingExtraError
from blockprot.parallel import parallel_map
from blockprot.units import parse_size


def test_results_come_in_order_with_progress():
    seen = []
    sizes = parallel_map(parse_size, ["3K", "1", "2M"], progress=lambda _, done, of: seen.append((done, of)))
    assert sizes == [3072, 1, 2 << 20]
    assert seen == [(0, 3), (1, 3), (2, 3), (3, 3)]


def test_no_items_give_no_results():
    assert parallel_map(parse_size, []) == []


def test_the_first_failing_item_raises_its_own_error():
    with pytest.raises(InputError, match="'big' is not a size"):
        parallel_map(parse_size, ["1", "big", "bigger"])


def test_a_cluster_needs_the_dask_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MissingExtraError, match="'dask' extra"):
        parallel_map(parse_size, ["1"], scheduler="tcp://127.0.0.1:8786")


@pytest.mark.parametrize("address", ["", ":8786", "tcp://127.0.0.1", "127.0.0.1:http", "127.0.0.1:70000"])
def test_an_address_needs_a_host_and_a_port(address):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="not a scheduler's address"):
        parallel_map(parse_size, ["1"], scheduler=address)
