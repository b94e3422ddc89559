import random

import numpy as np
import pytest

from blockprot.history.retention import Retention
from blockprot.recovery.prune import Pruner
from blockprot.recovery.timeline import RepositorySource
from blockprot.volume.prune import pruner_of
from tests.support.volumes import BLOCK, MODES, make_volume, noise, prose

SEEDS = 6
BLOCKS = 12
PALETTE = [bytes(BLOCK), noise(BLOCK, 1), noise(BLOCK, 2), noise(BLOCK, 3), prose(BLOCK, 1), prose(BLOCK, 2)]


def live_a_life(folder, mode, rng, unsealed):
    """Few distinct contents, so that luck is common. Returns the volume, and each point's blocks."""
    disk = [rng.choice(PALETTE) for _ in range(BLOCKS)] if rng.random() < 0.8 else [PALETTE[0]] * BLOCKS
    volume = make_volume(folder, b"".join(disk), mode=mode, backup=rng.random() < 0.7)
    points = {0: list(disk)}
    for number in range(1, 8 + unsealed):
        for block in rng.sample(range(BLOCKS), rng.randint(1, 4)):
            disk[block] = rng.choice(PALETTE)
            volume.write(block * BLOCK, disk[block])
        if number < 8:
            points[(volume.backup() if rng.random() < 0.15 else volume.point()).id] = list(disk)
    volume.writer.drain()
    return volume, points


def refusals(volume, points):
    """By point and route, the blocks that cannot be read. The others have to be right."""
    found = {}
    for point in volume.points():
        for via in ("undo", "redo", "auto"):
            got = volume.view(point, via=via).recover(np.arange(BLOCKS))
            for block in np.flatnonzero(got.ok):
                assert got.blocks[block].tobytes() == points[point.id][block]
            found[point.id, via] = set(np.flatnonzero(~got.ok)), set(np.flatnonzero(~got.known))
    return found


@pytest.mark.parametrize("mode", [*MODES, "none"])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_kept_block_becomes_less_recoverable_by_any_route(tmp_path, mode, seed):
    rng = random.Random(seed)
    volume, points = live_a_life(tmp_path, mode, rng, unsealed=seed % 2)
    with volume:
        pruner = pruner_of(volume) if seed % 2 else Pruner(RepositorySource(volume.catalogue))
        pins = rng.sample(range(7), rng.randint(0, 3))
        for point in pins:
            pruner.pin(point)
        before = refusals(volume, points)
        for last in (rng.randint(2, 5), 1):
            done = pruner.prune(Retention(last=last))
            assert [point.id for point in volume.points()] == [kept.point.id for kept in done.plan.keep]
            after = refusals(volume, points)
            for key, (refused, unknown) in after.items():
                assert refused <= before[key][0] and unknown <= before[key][1], key
            before = after
        if mode in ("cup", "incremental") or (mode == "cow" and seed % 2):
            assert {point.id for point in volume.points()} == {*pins, 7}
