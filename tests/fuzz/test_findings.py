"""Replays what `tools/fuzz.py` has found, and keeps its targets working."""

import pytest

from blockprot import kernels
from tests.fuzz import targets
from tests.fuzz.targets import FINDINGS, TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_gets_past_the_checksums_with_one_of_its_seeds(name):
    def accepted(seed):
        try:
            getattr(targets, name)(seed)
        except targets.REFUSALS:
            return False
        return True

    assert any(map(accepted, TARGETS[name][1]()))


@pytest.mark.parametrize("file", sorted(FINDINGS.glob("*-*")), ids=lambda file: file.name)
def test_an_input_that_once_failed_is_used_or_refused(file):
    run, _ = TARGETS[file.name.partition("-")[0]]
    run(file.read_bytes())


@pytest.mark.skipif(not kernels.serve_nbd, reason="needs the native kernels")
def test_the_lane_target_reaches_the_lane():
    lane = targets._real_volume()[0].lane
    before = lane.blocks_written, lane.blocks_read
    for seed in TARGETS["nbd_lane"][1]():
        targets.nbd_lane(seed)
    assert lane.blocks_written > before[0] and lane.blocks_read > before[1]
