"""Scenarios of repair. One that is interrupted is run again, and one that has returned is durable."""

from contextlib import suppress
from functools import cache

from blockprot import Volume
from blockprot.storage.document import both_copies
from blockprot.volume.check import has_lost_state
from blockprot.volume.prune import pruner_of
from blockprot.volume.repair import Choices, repair_volume
from tests.crash.life import START_TIME, VOLUME, scenario
from tests.support.volumes import BLOCK

REDOING = ("cup", "incremental")


@scenario(*REDOING)
def repair_the_image(life):
    _closed(life)
    _flip(life, life.setting.image, 2 * BLOCK)
    _repair(life)


@scenario(*REDOING)
def repair_a_lost_image(life):
    _closed(life)
    _repair(life, life.setting.image)


@scenario(*REDOING)
def repair_a_lost_image_of_zeros(life):
    life.start()
    life.zero(0, len(life.content))
    life.close()
    _repair(life, life.setting.image)


@scenario()
def repair_lost_checksums(life):
    _closed(life)
    _repair(life, VOLUME / "checksums")


@scenario("cup")
def repair_a_lost_delta(life):
    _repair(life, life.setting.history / _closed(life)[1].delta[0].name)


@scenario("cup", "cow")
def repair_a_full_backup(life):
    _flip(life, life.setting.history / _closed(life)[0].full[0].name, 100)
    _repair(life)


@scenario("cup")
def repair_by_dropping_a_point(life):
    """Its size is unknown, so it goes, and its pack is set aside. No new pack is needed to bridge the gap."""
    life.start()
    life.write(7 * BLOCK, BLOCK)
    life.zero(7 * BLOCK, BLOCK)
    life.point()
    life.resize(20 * BLOCK)
    pack = life.setting.history / life.volume.catalogue.manifests()[1].delta[0].name
    life.close()
    life.expect(sealed={number: life.promise.sealed[number] for number in (0, 2)})
    manifests = (life.setting.history / "points" / name for name in both_copies("0000000001-0"))
    _repair(life, *manifests, always=(_is_kept(life.disk.files()[str(pack)]),))


@scenario()
def repair_small_files(life):
    _closed(life)
    _repair(life, VOLUME / "state", *(life.setting.history / n for n in ("config", "points/0000000001-0")))


@scenario()
def repair_a_lost_state(life):
    _closed(life)
    _repair(life, *(VOLUME / name for name in ("state", "state.copy", "checksums")))


@scenario()
def repair_a_lost_state_and_a_damaged_checksum(life):
    _closed(life)
    for word in (0, 8):
        _flip(life, VOLUME / "checksums", word)
    journal = life.disk.files()[f"{VOLUME}/journal"]
    _repair(life, VOLUME / "state", VOLUME / "state.copy", then=(_is_kept(journal),))


@scenario("cup")
def repair_by_accepting_an_image_that_cannot_be_proved(life):
    """Point 0 is lost for good, so it is cut off before anything is held to a promise."""
    life.create(backup=False)
    life.close()
    _flip(life, life.setting.image, 0)
    for word in (0, 8):
        _flip(life, VOLUME / "checksums", word)
    content = life.disk.files()[str(life.setting.image)]
    life.became(
        content, "damage", sealed={}, possible=dict.fromkeys(range(1, 5), (content,)), full=frozenset()
    )
    life.record()
    life.expect(first=(_accept, _cut), again=_finish)
    _accept(life.disk, life.setting)
    life.answered("repair", first=(_cut,))
    _cut(life.disk, life.setting)
    life.answered("cut", first=(), again=None)


def _finish(life):
    """Only once, or the points that are sealed afterwards would be cut off too."""
    for step in life.promise.first:
        step(life.disk, life.setting)
    life.expect(first=(), again=None)


def _accept(disk, setting):
    repair_volume(VOLUME, Choices(accept_loss=True), disk=disk, clock=lambda: START_TIME + 1e5)


def _cut(disk, setting):
    with Volume.open(VOLUME, disk=disk, background=False) as volume:
        if not volume.find("latest").full:  # A volume that never had a full backup is not owed one.
            volume.backup()
        pruner_of(volume).cut_before("latest")


@cache
def _is_kept(content):
    def check(disk, setting):
        assert content in disk.files().values(), "what the repair set aside is gone"

    return check


@scenario()
def repair_a_lost_journal(life):
    _closed(life)
    _repair(life, VOLUME / "journal")


@scenario()
def repair_a_damaged_journal(life):
    """The write that is damaged is given up, and the one before it is not."""
    life.start()
    life.write()
    life.flush()
    kept = life.promise
    life.write(0, BLOCK)
    life.flush()
    _kill_and_damage_the_last_record(life)
    life.promise = kept
    _repair(life)
    life.open()
    life.write()


@scenario(*REDOING)
def repair_a_journal_that_a_destage_needs(life):
    _repair_mid_destage(life, "write")


@scenario(*REDOING)
def repair_a_journal_whose_destage_is_not_synced(life):
    _repair_mid_destage(life, "sync")


def _repair_mid_destage(life, kind):
    def die_at_the_image(step):
        if step == (kind, str(life.setting.image)):
            raise SystemExit

    life.start()
    life.write(4 * BLOCK, BLOCK)
    life.write(0, BLOCK)
    life.flush()
    life.disk.before_step = die_at_the_image
    with suppress(SystemExit):
        life.destage()
    _kill_and_damage_the_last_record(life)
    _repair(life)


def _kill_and_damage_the_last_record(life):
    journal = life.volume.backlog.journal
    life.volume.close(drain=False)
    life.disk.open(VOLUME / "journal.synced").sync()  # as the kernel would have by then
    _flip(life, VOLUME / "journal", (journal.tail.position - 1) % journal.size)


def _closed(life):
    life.start(points=1)
    manifests = life.volume.catalogue.manifests()
    life.close()
    return manifests


def _flip(life, path, offset):
    content = bytearray(life.disk.files()[str(path)])
    content[offset] ^= 0x55
    life.disk.plant(path, content)


def _repair(life, *lost, always=(), then=()):
    for path in lost:
        life.disk.plant(path, None)
    life.expect(first=(*always, _run), again=lambda life: _run(life.disk, life.setting))
    life.record()
    _run(life.disk, life.setting)
    life.answered("repair", first=always + then, again=None)


def _run(disk, setting):
    places = {"apart": {"repository": str(setting.history)}, "adopted": {"image": str(setting.image)}}
    choices = Choices(
        outside="take-back" if setting.layout == "adopted" else "seal-and-undo",
        **places.get(setting.layout, {}) if has_lost_state(disk, VOLUME) else {},
    )
    checked = repair_volume(VOLUME, choices, disk=disk, clock=lambda: START_TIME + 1e5)
    assert checked.sound, f"the repair leaves {checked.faults}"
