"""Faults that the simulated disk, or reading with it in mind, has found."""

import errno

import msgspec
import pytest

from blockprot import BlockprotError, DamageError, StoppedError, Volume
from blockprot.storage.document import encode_document
from tests.crash.campaign import Judge, fail_step, live, live_again, power_cuts
from tests.crash.life import VOLUME, Setting
from tests.support.simulated_disk import SimulatedDisk
from tests.support.volumes import noise

CUP = Setting("cup")


def step_number(name, kind, ending):
    steps = enumerate(live(name, CUP).steps)
    return next(number for number, step in steps if step.kind == kind and step.path.endswith(ending))


@pytest.mark.parametrize(
    ("name", "just_after", "ending"),
    [
        pytest.param("create", "make_directory", "/disks", id="a parent directory that a killed init made"),
        pytest.param("create", "make_directory", "/vol", id="a directory that a killed init made"),
        pytest.param("create_over_another", "remove", "/state.copy", id="a state that a killed init removed"),
        pytest.param("grow", "truncate", "/image.raw", id="a size that a killed resize set"),
    ],
)
def test_what_a_killed_process_left_unsynced_is_not_taken_for_durable(name, just_after, ending):
    wanted = f"before step {step_number(name, just_after, ending) + 1}:"
    kill = next(moment for moment in live(name, CUP).moments if wanted in moment.label)
    judge, moments = Judge(CUP), live_again(CUP, kill).moments
    for moment in [*moments[:40:16], moments[-1]]:
        judge.cut(power_cuts(moment)[0])
    assert judge.counts["distinct disks"]


@pytest.mark.parametrize(
    ("name", "kind", "ending"),
    [
        ("backup", "sync_directory", "/history"),
        ("backup", "sync_directory", "/history/points"),
        ("rollback", "sync_directory", "/staging/packs"),
    ],
)
def test_a_failed_sync_in_the_callers_own_thread_stops_the_volume(name, kind, ending):
    life, _ = fail_step(name, CUP, step_number(name, kind, ending), errno.EIO)
    assert life.volume.ledger.health.failure


def test_a_stopped_volume_starts_no_maintenance():
    life = live("point", CUP)
    life.volume.ledger.health.stop(OSError(errno.EIO, "failed"))
    life.steps.clear()
    with pytest.raises(StoppedError):
        life.volume.backup()
    assert life.steps == []


def test_a_write_that_a_full_disk_refused_cannot_hide_later_ones():
    disk = SimulatedDisk()
    volume = Volume.create(VOLUME, 1 << 16, background=False, disk=disk)
    volume.write(0, noise(4096))

    def refuse(step):
        raise OSError(errno.ENOSPC, "No space left on device")

    # The half of the record that is written holds all of its block that is not zeros.
    disk.before_step = refuse
    with pytest.raises(OSError, match="No space"):
        volume.write(4096, b"refused".ljust(4096, b"\0"))
    disk.before_step = None
    volume.writer.drain()
    volume.write(8192, b"acknowledged")
    with Volume.open(VOLUME, background=False, disk=disk.after_kill()) as reopened:
        assert reopened.read(8192, 12) == b"acknowledged"


def test_a_reader_never_sees_part_of_an_interrupted_ingest():
    life, outcomes = live("ingest", CUP), set()
    for moment in (m for m in life.moments if m.label.endswith(f"write {VOLUME}/journal")):
        with Volume.open(VOLUME, read_only=True, disk=moment.disk) as reader:
            with pytest.raises(BlockprotError, match="interrupted"):
                reader.read(0, reader.size)
            outcomes.add(reader.view(0).read(0, reader.size))
    assert outcomes == {life.promise.sealed[0]}


def test_a_repair_that_was_interrupted_still_mends_a_lost_manifest():
    wanted = f"before step {step_number('repair_small_files', 'create', '0000000001-0.tmp')}:"
    judge = Judge(CUP)
    judge.kill(moment := next(m for m in live("repair_small_files", CUP).moments if wanted in m.label))
    assert moment.disk.exists(CUP.history / "unfinished")


def test_a_state_whose_journal_could_hold_no_record_is_damage():
    life = live("create", CUP)
    stored = msgspec.to_builtins(life.volume.ledger.state) | {"journal_size": 6}
    for name in ("state", "state.copy"):
        life.disk.plant(VOLUME / name, encode_document("volume", stored))
    with pytest.raises(DamageError, match="journal"):
        Volume.open(VOLUME, disk=life.disk.after_kill())
