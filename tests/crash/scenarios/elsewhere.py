"""Scenarios that write outside the volume: restore, split, clone and copy.

Their checks are cached so that equal ones are the same object, and a disk that recurs is examined only once.
"""

from functools import cache
from pathlib import Path
from unittest import mock

from blockprot import Repository, Volume
from blockprot.history.chain import is_repository
from blockprot.recovery.check import check_repository
from blockprot.recovery.copy import copy
from blockprot.recovery.split import split
from blockprot.storage.store import DirectoryStore
from blockprot.volume.check import check_volume
from blockprot.volume.clone import clone
from blockprot.volume.filling import fill_image
from blockprot.volume.state import is_volume
from tests.crash.life import RESTORED, scenario

CLONE = Path("/main/disks/clone")
COPY = Path("/spare/copy")


@scenario()
def restore_to_a_file(life):
    _restore(life, None)


@scenario()
def restore_over_a_file(life):
    _restore(life, b"what was there before")


@scenario()
def restore_to_a_device(life):
    life.start(points=1)
    expected = life.promise.sealed[0] + b"\xdd" * 700
    life.disk.plant(RESTORED, b"\xdd" * len(expected), device=True)
    life.record()
    life.volume.restore(0, RESTORED, force=True)
    life.answered("restore", first=(_restored_is(expected),))


def _restore(life, before):
    life.start(points=1)
    expected = life.promise.sealed[0]
    life.disk.plant(RESTORED, before)
    life.expect(first=(_restored_is(before, expected),))
    life.record()
    life.volume.restore(0, RESTORED, force=before is not None)
    life.answered("restore", first=(_restored_is(expected),))


@cache
def _restored_is(*contents):
    def check(disk, setting):
        assert disk.files().get(str(RESTORED)) in contents, "the target is neither as it was nor complete"

    return check


@scenario("cup", "incremental")
def resynchronise_a_split(life):
    life.start(points=1)
    split(life.volume, life.volume.find(0), RESTORED)
    life.expect(first=(_split_again, _restored_is(life.content)))
    life.record()
    split(life.volume, life.volume.find(1), RESTORED)
    life.answered("split", first=(_restored_is(life.content),))


def _split_again(disk, setting):
    repository = Repository.open(setting.history, disk=disk)
    split(repository, repository.find(1), RESTORED)


@scenario("cup", "cow", "incremental")
def clone_and_fill(life):
    life.start(points=1)
    life.expect(first=(_clone_is(life.content, made=False),))
    life.record()
    with mock.patch("blockprot.volume.clone.FILLED_AT_ONCE_BYTES", 0):
        clone(life.volume, 1, CLONE)
    life.answered("clone", first=(_clone_is(life.content, made=True),))
    with Volume.open(CLONE, background=False, disk=life.disk) as volume:
        fill_image(volume)
    life.answered("filling")


@cache
def _clone_is(content, made):
    def check(disk, setting):
        if made or is_volume(disk, CLONE):
            with Volume.open(CLONE, background=False, disk=disk) as volume:
                fill_image(volume)
                assert disk.files()[f"{CLONE}/image.raw"] == content, "the clone is not the point"
                volume.point()
            assert (checked := check_volume(CLONE, disk=disk)).sound, checked.faults

    return check


@scenario("cup", "incremental")
def copy_history(life):
    life.start(points=1)
    points = tuple(life.promise.sealed.values())

    def run(life):
        _copy(life.disk, life.setting)
        life.answered("copy", first=(_copy_holds(points, complete=True),))

    life.expect(first=(_copy_holds(points, complete=False),), again=run)
    life.record()
    run(life)


def _copy(disk, setting):
    copy(Repository.open(setting.history, disk=disk), COPY, disk=disk)


@cache
def _copy_holds(points, complete):
    def check(disk, setting):
        if complete:
            assert is_repository(DirectoryStore(disk, COPY)), "the copy is gone"
        else:
            _copy(disk, setting)
        copied = Repository.open(COPY, disk=disk)
        assert tuple(copied.view(n).read(0, len(content)) for n, content in enumerate(points)) == points
        assert (checked := check_repository(COPY, disk=disk)).sound, checked.faults

    return check
