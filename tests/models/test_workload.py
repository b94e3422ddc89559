import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blockprot.models.tomlfile import parse_toml
from blockprot.models.workload import Workload, workload_from

WORKLOAD = Workload(1e6, 200, 100, 3, ((1000, 10), (10, 40)), measured_s=5000)


@pytest.mark.parametrize(
    ("window", "changed"),
    [(0, 0), (1, 100), (8, 400), (10, 400), (100, 2000), (1000, 10_000), (3000, 30_000), (1e9, 1e6)],
)
def test_unique_bytes_interpolate_and_never_pass_the_size(window, changed):
    assert WORKLOAD.unique_bytes(window) == pytest.approx(changed)


def test_only_windows_beyond_the_measured_ones_are_extrapolated():
    assert WORKLOAD.extrapolation_note(10, 1000) is None
    assert "over 1 h is extrapolated" in WORKLOAD.extrapolation_note(10, 3600)
    assert Workload(1, 1, 1, 1, ((60, 1),), measured_s=20).is_extrapolated(60)


amounts = st.floats(1e-6, 1e15)


@settings(max_examples=40)
@given(
    st.integers(1, 2**50), amounts, st.dictionaries(amounts, amounts | st.just(0.0), max_size=3), st.text()
)
def test_a_workload_survives_its_file(size, rate, rates, name):
    workload = Workload(size, rate, rate, 2.5, tuple(rates.items()), rate, f"<{name}>")
    assert workload_from(parse_toml(workload.to_toml(), "w").table("workload")) == workload
