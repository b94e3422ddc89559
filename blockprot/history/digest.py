"""The digest of a whole disk: a sum over its blocks, so it can be updated from the changed ones alone."""

import numpy as np

from blockprot.kernels import Lbas, Sums

EMPTY = "0" * 32
"""The digest of a disk of zeros, of any size."""

_LANE_KEYS = (0x9E3779B97F4A7C15, 0xD1B54A32D192ED03)


def advance(digest: str, lbas: Lbas, before: Sums | None, after: Sums | None) -> str:
    """The digest once these blocks change. None stands for zeros."""
    lanes = (
        int(lane, 16) - _total(lbas, before, key) + _total(lbas, after, key)
        for lane, key in zip((digest[:16], digest[16:]), _LANE_KEYS, strict=True)
    )
    return "".join(f"{lane % 2**64:016x}" for lane in lanes)


def _total(lbas: Lbas, sums: Sums | None, key: int) -> int:
    if sums is None:
        return 0
    places = _mix((lbas.astype(np.uint64) + np.uint64(1)) * np.uint64(key))
    return int(_mix(sums ^ places)[sums != 0].sum())


def _mix(words: Sums) -> Sums:
    """The SplitMix64 finaliser."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)
