import itertools
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from blockprot import Volume
from blockprot.cli import app
from tests.support.volumes import noise

FIRST = noise(40_000)
SECOND = FIRST[:4096] + noise(8192, 1) + FIRST[12288:-1] + b"!"


@pytest.fixture
def vol(cli, tmp_path, monkeypatch):
    """A volume with points 0 and 1, in the current directory."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "first.raw").write_bytes(FIRST)
    (tmp_path / "second.raw").write_bytes(SECOND)
    cli("init", "vol", "--from", "first.raw")
    cli("ingest", "vol", "second.raw", "--name", "tuesday")
    return tmp_path / "vol"


def test_log_lists_the_same_points_for_a_volume_and_its_repository(cli, vol):
    log = cli("log", vol, "--json").json
    assert log == cli("log", vol / "history", "--json").json
    assert (log["mode"], log["size"], log["block_size"]) == ("cup", 40_000, 4096)
    assert [(p["id"], p["name"], p["blocks"], p["full"]) for p in log["points"]] == [
        (0, None, 0, True),
        (1, "tuesday", 3, False),
    ]
    assert {"time", "stored_bytes", "digest"} <= log["points"][1].keys()
    assert "tuesday" in cli("log", vol).stdout


@pytest.mark.parametrize("via", ["auto", "undo", "redo"])
def test_restore_gives_each_point_exactly(cli, vol, via):
    for point, content in enumerate((FIRST, SECOND)):
        result = cli("restore", vol, "--at", point, "--to", f"{point}.raw", "--via", via, "--json").json
        assert (result["point"], result["unrecoverable"]) == (point, [])
        assert result["via"] in (("undo", "redo") if via == "auto" else (via,))
        assert (vol.parent / f"{point}.raw").read_bytes() == content


def test_a_point_is_found_by_name_time_or_latest(cli, vol):
    zero, one = cli("log", vol, "--json").json["points"]
    for at, expected in {"tuesday": 1, "latest": 1, one["time"]: 1, zero["time"]: 0, "2999-01-01": 1}.items():
        assert cli("restore", vol, "--at", at, "--to", "out", "--force", "--json").json["point"] == expected


def test_a_refused_restore_still_prints_its_json_and_leaves_no_file(cli, vol):
    result = cli("restore", vol / "history", "--at", 0, "--to", "out", "--via", "undo", "--json", code=3)
    assert result.json["unrecoverable"] == [[0, 10]]
    assert not os.path.exists("out")


def test_salvage_writes_what_survives_and_exits_3(cli, vol):
    cli("init", "bare", "--from", "first.raw", "--no-backup", "--mode", "incremental")
    cli("ingest", "bare", "second.raw")
    result = cli("restore", "bare", "--at", 0, "--to", "out", "--salvage", "--json", code=3)
    assert result.json["unrecoverable"] == [[1, 2], [9, 1]]
    assert (vol.parent / "out").read_bytes() == FIRST[:4096] + bytes(8192) + FIRST[12288:36864] + bytes(3136)


def test_diff_lists_changed_extents(cli, vol):
    diff = cli("diff", vol, 0, "tuesday", "--json").json
    assert (diff["extents"], diff["byte_extents"]) == ([[1, 2], [9, 1]], [[4096, 8192], [36864, 3136]])
    assert "differ in 0 blocks" in cli("diff", vol, 1, 1).stdout


def test_a_rollback_can_be_taken_back_with_even_the_unsealed_writes(cli, vol):
    with Volume.open(vol) as volume:
        volume.write(0, b"unsealed")
    assert cli("rollback", vol, "--to", 0, "--json").json["id"] == 3
    assert (vol / "image.raw").read_bytes() == FIRST
    cli("rollback", vol, "--to", 2)
    assert (vol / "image.raw").read_bytes() == b"unsealed" + SECOND[8:]


def test_a_rollback_that_cannot_finish_changes_nothing(cli, vol):
    cli("init", "bare", "--from", "first.raw", "--no-backup", "--mode", "incremental")
    cli("ingest", "bare", "second.raw")
    assert cli("rollback", "bare", "--to", 0, "--json", code=3).json["unrecoverable"] == [[1, 2], [9, 1]]
    assert (vol.parent / "bare/image.raw").read_bytes() == SECOND


def test_point_backup_and_status(cli, vol):
    assert cli("point", vol, "--json").json["blocks"] == 0
    assert cli("backup", vol, "--json").json["full"]
    status = cli("status", vol, "--json").json
    assert (status["latest_point"], status["unsealed"], status["damaged"]) == (3, False, False)
    assert status["kernels"] in cli("status", vol).stdout


def test_old_points_keep_their_size(cli, vol):
    cli("resize", vol, "1M")
    cli("resize", vol, "--size", "100", "--shrink")
    for at, content in {1: SECOND, 2: SECOND.ljust(1 << 20, b"\0"), 3: SECOND[:100]}.items():
        cli("restore", vol, "--at", at, "--to", "out", "--force")
        assert (vol.parent / "out").read_bytes() == content


def test_an_adopted_image_is_protected_in_place(cli, vol):
    cli("init", "adopted", "--adopt", "first.raw", "--repo", "elsewhere")
    cli("ingest", "adopted", "second.raw")
    assert (vol.parent / "first.raw").read_bytes() == SECOND
    cli("restore", "elsewhere", "--at", 0, "--to", "out")
    assert (vol.parent / "out").read_bytes() == FIRST
    assert "belongs to" in cli("restore", "adopted", "--at", 0, "--to", "first.raw", "--force", code=2).stderr


def test_history_is_restored_with_the_image_lost(cli, vol):
    (vol / "image.raw").unlink()
    assert "image.raw is missing" in cli("status", vol, code=3).stdout
    assert cli("restore", vol, "--at", 1, "--to", "out", "--json").json["via"] == "redo"
    cli("point", vol, code=3)


def test_a_volume_is_profiled_from_its_write_sets(cli, tmp_path):
    now = itertools.count(1_800_000_000, 30)
    with Volume.create(tmp_path / "vol", 1 << 20, clock=lambda: next(now)) as volume:
        for _ in range(10):
            volume.write(0, noise(8192))
            volume.point()
    (profile,) = cli("profile", tmp_path / "vol", "--window", "2m", "--json").json["volumes"]
    assert (profile["bytes_written"], profile["distinct_4k_written"], profile["duration_s"]) == (
        81920,
        2,
        600,
    )
    assert profile["unique_update_rate"][0]["mean"] == pytest.approx(8192 / 120)
    assert (
        cli("evaluate", "--example", "baseline", "--workload", tmp_path / "vol", "--json").json["outlay"] > 0
    )


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("init vol --size 1M", "already a volume"),
        ("init . --size 1M", "not empty"),
        ("init first.raw --size 1M --force", "is a file"),
        ("init new", "exactly one"),
        ("init new --size 1M --from first.raw", "exactly one"),
        ("init new --size 0", "more than zero"),
        ("init new --size big", "not a size"),
        ("init new --size 9000P", "1 EiB"),
        ("init new --size 1M --block-size 1000", "power of two"),
        ("init new --size 1M --journal-size 1K", "at least 1M"),
        ("init new --size 1M --mode best", "no mode 'best'"),
        ("init new --size 1M --repo vol/history", "already holds a repository"),
        ("init new --size 1M --repo new", "inside its repository"),
        ("init new --from missing.raw", "missing.raw"),
        ("init new --from vol", "neither a regular file"),
        ("init new --from empty.raw", "0 bytes"),
        ("init new --from disk.qcow2", "qcow2 container"),
        ("init vol --from vol/image.raw --force", "its own image"),
        ("ingest vol short.raw", "blockprot resize"),
        ("ingest vol first.raw --name tuesday", "already named"),
        ("point vol --name 12", "reads as a number"),
        ("point vol --name latest", "reads as a number"),
        ("point missing", "not a blockprot volume"),
        ("point vol/history", "blockprot clone vol/history NEW --take-over"),
        ("init new --size 1M --repo vol/history", "vol/history new --take-over"),
        ("log missing", "neither a blockprot volume nor a repository"),
        ("log first.raw", "neither a blockprot volume nor a repository"),
        ("diff vol 0 9", "no point 9"),
        ("resize vol 1K", "--shrink"),
        ("rollback vol --to tusday", "did you mean 'tuesday'"),
        ("restore vol --at 2001-01-01 --to out", "no point at or before"),
        ("restore vol --at 0 --to second.raw", "--force"),
        ("restore vol --at 0 --to vol/image.raw --force", "belongs to"),
        ("restore vol --at 0 --to missing/out", "no directory"),
        ("restore vol --at 0 --to . --force", "is a directory"),
        ("restor vol", "Did you mean 'restore'"),
    ],
)
def test_bad_input_gets_a_sentence_and_changes_nothing(cli, vol, args, message):
    for name, content in {"empty.raw": b"", "short.raw": b"x", "disk.qcow2": b"QFI\xfb" + bytes(999)}.items():
        (vol.parent / name).write_bytes(content)

    def files():
        return {path: path.is_file() and path.read_bytes() for path in vol.parent.rglob("*")}

    before = files()
    assert message in cli(*args.split(), code=2).stderr
    assert files() == before


def test_force_replaces_a_volume_and_spares_other_files(cli, vol):
    (vol / "notes.txt").write_text("mine")
    cli("init", vol, "--size", "1M", "--force")
    assert [point["size"] for point in cli("log", vol, "--json").json["points"]] == [1 << 20]
    assert (vol / "notes.txt").read_text() == "mine"


def test_a_volume_in_use_exits_1_but_can_be_listed_and_redone(cli, vol):
    with Volume.open(vol):
        assert "in use" in cli("point", vol, code=1).stderr
        cli("init", vol, "--size", "1M", "--force", code=1)
        cli("log", vol)
        cli("restore", vol, "--at", 1, "--to", "out", "--via", "redo")


def test_a_volume_that_lost_its_state_is_sent_to_a_repair_that_works(cli, vol):
    for file in vol.glob("state*"):
        file.unlink()
    assert "'blockprot check vol --repair' rebuilds" in cli("point", "vol", code=2).stderr
    CliRunner().invoke(app, ["check", "vol", "--repair"])
    assert cli("point", "vol", "--json").json["size"] == len(SECOND)


def test_log_needs_no_numpy_and_warns_when_the_newest_point_is_unreadable(cli, tmp_path):
    cli("init", tmp_path / "db", "--size", "1M")
    cli("point", tmp_path / "db")
    code = "import sys; from blockprot.cli import app; app(['log', 'db'], standalone_mode=False); print(*sys.modules)"
    assert (
        "numpy" not in subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path).split()
    )
    assert not cli("log", tmp_path / "db").stderr
    for file in (tmp_path / "db/history/points").glob("0000000001-*"):
        file.write_bytes(b"damage")
    assert "Some points cannot be read" in cli("log", tmp_path / "db").stderr


def test_help_imports_no_heavy_library_and_every_command_has_an_example(cli):
    code = "import sys; from blockprot.cli import app; app(['--help'], standalone_mode=False); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pyarrow", "matplotlib", "msgspec", "rich", "highspy"} & set(modules)
    for name in app.list_commands(None):
        assert f"blockprot {name}" in cli(name, "--help").stdout.split("Example:")[1]
