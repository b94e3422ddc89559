"""Choosing what to store of a delta that holds more parts than it needs.

A reversible layer's delta and the pair (old, new) carry the same information. A light edit is smaller as the
delta, which is mostly zeros. A rewritten block that compresses is smaller as the pair. Random data is
smallest as the delta.
"""

import numpy as np

from blockprot import kernels
from blockprot.history.delta import Delta
from blockprot.history.frames import compress
from blockprot.history.records import PAIR, SAME, drop
from blockprot.kernels import Mask
from blockprot.layers import COUPLED, NEW, OLD, Layer

LIGHT_EDIT = 1 / 4
"""The share of a block's bytes below which a change is smallest as XOR."""

_TRIAL_BLOCKS = 16


def choose_forms(layer: Layer, delta: Delta) -> Delta:
    """Trims the delta, in place, to the smallest forms that let the layer do all that it promises."""
    records = delta.records
    if layer.keeps != COUPLED:
        drop(records, PAIR & ~layer.keeps)
        return delta

    whole = delta.has(OLD) & delta.has(NEW)
    drop(records, PAIR, delta.has(COUPLED) & ~whole)
    records["form"][delta.has(SAME)] = SAME
    free_end = (records["before"] == 0) | (records["after"] == 0)
    records["form"][whole & free_end & ~delta.has(SAME)] = PAIR
    either = whole & ~free_end & ~delta.has(SAME)
    if either.any():
        if (missing := either & ~delta.has(COUPLED)).any():
            delta.set(COUPLED, missing, layer.couple(delta.get(OLD, missing), delta.get(NEW, missing)))
        records["form"][either] = COUPLED
        records["form"][_smaller_as_pairs(delta, either)] = PAIR
    return delta


def _smaller_as_pairs(delta: Delta, among: Mask) -> Mask:
    old, new = delta.part(OLD), delta.part(NEW)
    heavy = among & ~kernels.looks_random(new)
    if heavy.any():
        heavy &= ~kernels.looks_random(old) & (
            kernels.count_changes(old, new) >= LIGHT_EDIT * delta.block_size
        )
    rows = np.flatnonzero(heavy)
    if not len(rows):
        return heavy
    sample = rows[:: -(-len(rows) // _TRIAL_BLOCKS)]
    size = {part: len(compress(delta.part(part)[sample].data)) for part in (OLD, NEW, COUPLED)}
    return heavy if size[OLD] + size[NEW] < size[COUPLED] else np.zeros_like(heavy)
