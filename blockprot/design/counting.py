"""Whole disks, drives, tapes and links."""

import math


def units_for(demand: float, unit: float) -> int:
    """The fewest units that cover a demand. Rounding error in a sum of demands does not buy one more."""
    return math.ceil(demand / unit * (1 - 1e-9))
