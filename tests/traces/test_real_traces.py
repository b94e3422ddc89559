"""Against figures that were computed independently of blockprot."""

import json

import pytest

from blockprot.traces import demo_trace, open_trace

FORMATS = {
    "msr/rsrch_1.csv": "msr",
    "msr/wdev_3.csv": "msr",
    "cloudphysics/cloudPhysicsIO.csv": "cloudphysics",
    "cloudphysics/cloudPhysicsIO.vscsi": "vscsi",
    "disksim/mqsim_tpcc-small.trace": "disksim",
    "fiu/web-vm-sample.blkparse": "fiu",
    "blkreplay/linux-mysql.load.gz": "blkreplay",
    "blkparse/msclaudz_ext4.txt": "blkparse",
    "hp_srt/ajw.1week.srt": "srt",
    "blktrace/keks": "blktrace",
    "pgbench-ext4.iolog.gz": "fio",
}
SUMS = ("requests", "reads", "writes", "bytes_read", "bytes_written", "distinct_4k_written")


@pytest.fixture(scope="module")
def expected(traces):
    return json.loads((traces / "expected.json").read_text())["files"]


@pytest.mark.parametrize("name", FORMATS)
def test_profile_agrees_exactly(cli, traces, expected, name):
    want, got = expected[name], cli("profile", traces / name, "--json").json
    volumes = {volume["volume"]: volume for volume in got["volumes"]}

    def column(key):
        return [volume[key] for volume in volumes.values()]

    assert (got["format"], got.get("stage")) == (FORMATS[name], want.get("stage"))
    assert (len(volumes), got["duration_s"]) == (want["volume_count"], want["duration_s"])
    assert {key: sum(column(key)) for key in SUMS} == {key: want[key] for key in SUMS}
    assert max(column("highest_byte")) == want["highest_byte"]
    for volume, figures in want.get("top_volumes", {}).items():
        assert {key: volumes[volume][key] for key in figures} == figures
    if quirks := want.get("quirks"):
        assert max(column("largest_request")) == quirks["largest_request"]
        assert sum(column("writes_not_4k_aligned")) == quirks.get("writes_not_4k_aligned", 0)
        assert sum(column("trims")) == quirks.get("discards_D", 0)
        assert sum(column("flushes")) == quirks.get("zero_length", 0)


@pytest.mark.parametrize(
    ("name", "quirks"),
    [
        ("blkreplay/linux-mysql.load.gz", ["non_record_lines"]),
        ("blkparse/msclaudz_ext4.txt", ["non_record_lines", "time_steps_back", "wrapped_timestamps"]),
        ("blktrace/keks", ["events", "notify_events"]),
    ],
)
def test_the_reader_meets_the_same_quirks(traces, expected, name, quirks):
    trace = open_trace(traces / name)
    list(trace)
    assert [trace.findings.counts[q] for q in quirks] == [expected[name]["quirks"][q] for q in quirks]


def test_the_demo_trace_is_bundled(cli):
    (volume,) = cli("profile", demo_trace(), "--json").json["volumes"]
    assert [volume[key] for key in SUMS] == [57217, 17208, 40009, 160759808, 553406464, 61389]
    assert (volume["duration_s"], volume["highest_byte"]) == (719.991584, 543289343)
