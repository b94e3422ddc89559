"""Xiao and Yang's recovery experiment on real ext4, and PostgreSQL recovered to the middle of a run."""

import pytest

from blockprot import Repository
from tests.support.mounts import frozen, make_ext4, mounted_export, mounted_image, need_mounts
from tests.support.postgres import need_postgres, postgres
from tests.support.serving import run, serving, wait_until
from tests.support.volumes import prose

FIRST = prose(60_000, 1)
EXTENDED = FIRST + prose(200_000, 2)
CUT = EXTENDED[:5_000]


def edit_document(cli, volume, mode):
    """Point 0 is the backup. The document is extended before point 1, and mostly deleted before point 2."""
    start = volume.with_name("start.raw")
    make_ext4(start, "32M")
    with mounted_image(start) as folder:
        (folder / "document").write_bytes(FIRST)
    cli("init", volume, "--from", start, "--mode", mode)
    with serving(volume) as server, mounted_export(server.uri()) as folder:
        for content in (EXTENDED, CUT):
            with (folder / "document").open("ab") as file:
                file.write(content[file.tell() :])
                file.truncate(len(content))
            with frozen(folder):
                cli("point", volume)


def document_in(image):
    run("e2fsck", "-fn", image)
    with mounted_image(image) as folder:
        return (folder / "document").read_bytes()


@pytest.mark.parametrize(
    ("mode", "undoes", "redoes"), [("cow", True, False), ("incremental", False, True), ("cup", True, True)]
)
def test_only_cup_recovers_the_document_in_both_directions(need, cli, tmp_path, mode, undoes, redoes):
    need_mounts(need)
    volume, undone, redone = tmp_path / "vol", tmp_path / "undone.raw", tmp_path / "redone.raw"
    edit_document(cli, volume, mode)

    cli("restore", volume, "--at", 1, "--via", "undo", "--to", undone, code=0 if undoes else 3)
    assert document_in(undone) == EXTENDED if undoes else not undone.exists()

    (volume / "image.raw").unlink()
    cli("restore", volume / "history", "--at", 1, "--to", redone, code=0 if redoes else 3)
    assert document_in(redone) == EXTENDED if redoes else not redone.exists()


def test_snapshots_laid_over_the_backup_do_not_hold_the_document(need, cli, tmp_path):
    need_mounts(need)
    edit_document(cli, tmp_path / "vol", "cow")
    history, salvaged = tmp_path / "vol" / "history", tmp_path / "salvaged.raw"
    result = cli("restore", history, "--at", 1, "--to", salvaged, "--salvage", "--json", code=3).json

    # Theorem 1: what is lost changed in the point's own interval, and was never written again.
    def blocks(extents):
        return {first + n for first, count in extents for n in range(count)}

    past, lost = Repository.open(history), blocks(result["unrecoverable"])
    assert lost <= blocks(past.diff(0, 1)) - blocks(past.written(1, 2))
    assert len(lost) >= (len(EXTENDED) - len(FIRST)) // 4096
    assert EXTENDED[-4000:-3000] not in salvaged.read_bytes()


def test_postgres_is_recovered_to_the_middle_of_a_run_by_undo_and_by_redo(need, cli, tmp_path):
    need_mounts(need)
    need_postgres(need)
    volume = tmp_path / "vol"
    cli("init", volume, "--size", "256M", "--journal-size", "32M")
    with (
        serving(volume, "--every", "2s") as server,
        mounted_export(server.uri(), fresh=True) as folder,
        postgres(folder, fresh=True) as database,
    ):
        database.pgbench("-i", "-q")
        with database.under_load("-c", 4):
            before = wait_until(lambda: (count := database.transactions()) > 300 and count)
            cli("point", volume, "--name", "middle")
            after = database.transactions()
            wait_until(lambda: database.transactions() > after + 300)

    recovered = []
    for via, source in (("undo", volume), ("redo", volume / "history")):
        image = tmp_path / f"{via}.raw"
        assert (
            cli("restore", source, "--at", "middle", "--via", via, "--to", image, "--json").json["via"] == via
        )
        with mounted_image(image) as folder, postgres(folder) as database:
            database.check()
            recovered.append(database.transactions())
        run("e2fsck", "-fn", image)
        image.unlink()
    # Each of the four clients may have had a commit on the disk that was not yet visible.
    assert before <= recovered[0] == recovered[1] <= after + 4
