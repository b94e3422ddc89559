import pytest

from blockprot.design.counting import units_for


@pytest.mark.parametrize(
    ("demand", "unit", "units"), [(0, 5, 0), (42, 10**11, 1), (0.1 + 0.2, 0.1, 3), (3.001, 1, 4)]
)
def test_any_demand_takes_a_unit_but_rounding_error_takes_none(demand, unit, units):
    assert units_for(demand, unit) == units
