import math
import random
from collections import Counter, defaultdict

import pytest

from blockprot.errors import InputError
from blockprot.traces import open_trace
from blockprot.traces.measure import profile_trace
from blockprot.traces.write_sets import profile_write_sets


@pytest.fixture
def profile(save):
    """Of (seconds, volume, op, offset, length) rows."""

    def run(rows, *windows, burst=None):
        lines = ["time_s,volume,op,offset_bytes,length_bytes", *(",".join(map(str, row)) for row in rows), ""]
        return profile_trace(open_trace(save("\n".join(lines))), windows, burst)

    return run


def by_definition(rows, window):
    """One volume's mean, 95th percentile and maximum of unique bytes a second, and its peak rate."""
    start, blocks, written = rows[0][0], defaultdict(set), Counter()
    for time, _, op, offset, length in rows:
        if op == "w":
            blocks[(time - start) // window] |= set(range(offset // 4096, (offset + length - 1) // 4096 + 1))
            written[(time - start) // window] += length
    whole = sorted(len(blocks[i]) for i in range((rows[-1][0] - start) // window))
    counts = sum(whole) / len(whole), whole[math.ceil(0.95 * len(whole)) - 1], max(map(len, blocks.values()))
    return [count * 4096 / window for count in counts], max(written.values(), default=0) / window


@pytest.mark.parametrize("seed", range(8))
def test_rates_follow_their_definitions(profile, small_batches, either_backend, seed):
    rng, time, rows = random.Random(seed), 0, []
    for _ in range(300):
        time += rng.choice([0, 0, 1, 1, 2, 30])
        offset = rng.choice([0, 1 << 50]) + rng.randrange(100_000)
        rows.append((time, rng.randrange(1 + seed % 4), rng.choice("rww"), offset, rng.randrange(1, 20_000)))
    if seed % 3 == 0:
        rows.sort(key=lambda row: row[1])
    found = profile(rows, 1, 7, 10, 20, 100, burst=7)
    for volume in found.volumes:
        own = [row for row in rows if str(row[1]) == volume.volume]
        for rate in volume.unique_update_rate:
            assert [rate.mean, rate.p95, rate.max] == pytest.approx(by_definition(own, int(rate.window_s))[0])
        assert volume.peak_update_rate == by_definition(own, 7)[1]
        distinct = {
            n for *_, op, at, size in own if op == "w" for n in range(at >> 12, (at + size + 4095) >> 12)
        }
        assert volume.distinct_4k_written == len(distinct)
        edges, rates = volume.timeline.edges_s, volume.timeline.update_rate
        charted = sum(rate * (edges[i + 1] - edges[i]) for i, rate in enumerate(rates))
        assert charted == pytest.approx(volume.bytes_written)
    assert len(found.volumes) == 1 + seed % 4
    assert found.warnings == ()
    if seed % 3:
        assert found.peak_update_rate == by_definition(rows, 7)[1]


def test_one_block_written_every_second(profile):
    (volume,) = profile([(t, 0, "w", 0, 4096) for t in range(601)]).volumes
    assert [(r.window_s, r.mean, r.max) for r in volume.unique_update_rate] == [
        (window, 4096 / window, 4096 / window) for window in (60, 300, 600)
    ]
    assert (volume.avg_update_rate, volume.burst_multiplier) == (601 * 4096 / 600, 1)


@pytest.mark.parametrize(("duration", "window"), [(600, 60), (100, 1)])
def test_the_burst_window_suits_the_duration(profile, duration, window):
    (volume,) = profile([(0, 0, "w", 0, 6000), (duration, 0, "r", 0, 512)]).volumes
    assert (volume.burst_window_s, volume.burst_multiplier) == (window, duration / window)


def test_a_huge_write_costs_no_more_than_a_small_one(profile):
    assert profile([(0, 0, "w", 1, 1 << 45)]).volumes[0].distinct_4k_written == (1 << 33) + 1


def test_a_long_window_is_extrapolated_until_the_disk_is_full(profile):
    found = profile([(0, 0, "w", 0, 4096), (10, 0, "r", 9 * 4096, 4096)], 20, 1000)
    assert [(r.mean, r.extrapolated) for r in found.volumes[0].unique_update_rate] == [
        (409.6, True),
        (40.96, True),
    ]
    assert "20 s window is longer than what was measured (10 s)" in found.warnings[0]
    assert found.workload().unique_update_rates == ((10, 409.6),)


def test_requests_far_out_of_order_are_reported_and_still_counted(profile, small_batches):
    found = profile([(t, 0, "w", 4096 * t, 4096) for t in reversed(range(100))])
    assert (found.volumes[0].distinct_4k_written, found.duration_s) == (100, 99)
    assert "far out of order" in found.warnings[0]


def test_a_trace_with_no_duration_has_no_rates(profile):
    found = profile([(5, 0, "w", 0, 512)])
    assert (found.volumes[0].avg_update_rate, found.volumes[0].unique_update_rate) == (None, ())
    with pytest.raises(InputError, match="no time passes"):
        found.workload()


def test_volumes_add_up_to_one_workload(profile):
    long = [(t, "a", "w", 0, 4096) for t in range(0, 100, 5)] + [(100, "a", "r", 4096, 4096)]
    workload = profile(sorted([*long, (50, "b", "w", 0, 8192)]), 10).workload()
    assert (workload.size, workload.update_rate) == (16384, 22 * 4096 / 100)
    assert workload.unique_update_rates == ((10, 12 * 4096 / 100), (100, 3 * 4096 / 100))
    assert workload.peak_update_rate == pytest.approx(3 * 4096)


def minutes(count, block_size=4096, windows=(), jitter=0):
    """In each minute, block 0 and one new block are written ten times."""
    edges = [1e9 + 60 * i + jitter * (i % 2) for i in range(count + 1)]
    sets = ((edges[i], edges[i + 1], [(0, 1), (5 + i, 1)], 20 * block_size, 100) for i in range(count))
    return profile_write_sets("db", sets, block_size, 1 << 30, windows)


@pytest.mark.parametrize("block_size", [4096, 65536])
def test_write_sets_give_the_rates_that_their_points_resolve(block_size):
    found = minutes(10, block_size)
    assert found.workload().unique_update_rates == tuple(
        (window, pytest.approx(blocks * block_size / window))
        for window, blocks in ((60, 2), (300, 6), (600, 11))
    )
    (volume,) = found.volumes
    assert (volume.capacity, volume.bytes_read, volume.distinct_4k_written) == (
        1 << 30,
        1000,
        11 * block_size // 4096,
    )
    assert (volume.avg_update_rate, volume.burst_multiplier) == pytest.approx((block_size / 3, 1))


def test_jitter_in_the_schedule_does_not_double_the_window():
    assert minutes(10, windows=[60], jitter=0.5).volumes[0].unique_update_rate[0].windows == 10


def test_windows_that_write_sets_cannot_resolve_are_flagged():
    found = minutes(10, windows=[1, 60, 3600])
    assert [rate.extrapolated for rate in found.volumes[0].unique_update_rate] == [True, False, True]
    assert "shorter than the time between points" in found.warnings[0]
    assert "longer than what was measured" in found.warnings[1]


def test_time_between_write_sets_is_idle():
    sets = [(0, 60, [(0, 3)], 6000, 0), (540, 600, [], 0, 0)]
    (volume,) = profile_write_sets("db", sets, 4096, 1 << 20, [60]).volumes
    (rate,) = volume.unique_update_rate
    assert (rate.mean, rate.max, volume.burst_multiplier) == (3 * 4096 / 600, 3 * 4096 / 60, 10)


def test_a_volume_without_history_cannot_be_measured():
    with pytest.raises(InputError, match="no history"):
        profile_write_sets("db", [], 4096, 1 << 20)
