import errno
import random
import struct
import threading

import pytest

from blockprot import DamageError
from blockprot.serve.addresses import Address
from blockprot.serve.exports import Exports
from blockprot.serve.iscsi.settings import IscsiSettings
from blockprot.serve.iscsi.targets import Targets
from blockprot.volume.volume import Volume
from tests.support.iscsi import SECTOR, TARGET, cdb10, cdb16
from tests.support.volumes import noise

READY, RESERVE, RELEASE, CONFLICT = bytes(6), b"\x16", b"\x17", 0x18
ONE = b"1" * SECTOR


def unmap(*ranges):
    listed = b"".join(struct.pack(">QI4x", *each) for each in ranges)
    return cdb10(0x42, 0, len(listed) + 8), struct.pack(">HH4x", len(listed) + 6, len(listed)) + listed


def vital(initiator, page):
    return initiator.command(bytes([0x12, 1, page, 1, 0]), expect=256).data[4:]


def capacity(initiator):
    return struct.unpack_from(">QI", initiator.command(cdb16(0x9E, 0, 32, 0x10), expect=32).data)


def lba_status(initiator, lba, room=4096):
    return list(
        struct.iter_unpack(">QIB3x", initiator.command(cdb16(0x9E, lba, room, 0x12), expect=room).data[8:])
    )


@pytest.mark.parametrize(("sector", "block_size"), [(512, 4096), (4096, 512), (512, 65536)])
def test_any_mix_of_commands_matches_a_model(start, sector, block_size):
    target, rng = start(sector_size=sector, block_size=block_size), random.Random(sector)
    initiator, model = target.session(), bytearray(target.content)
    sectors = len(model) // sector
    assert capacity(initiator) == (sectors - 1, sector)
    for _ in range(60):
        lba = rng.randrange(sectors)
        count = rng.randint(1, min(sectors - lba, 40))
        span, new = slice(lba * sector, (lba + count) * sector), rng.randbytes(count * sector)
        cdb, data, model[span] = rng.choice(
            [
                (struct.pack(">BxHB", 0x0A, lba, count), new, new),
                (cdb10(0x2A, lba, count, 0x10), new, new),
                (struct.pack(">BBII", 0xAA, 8, lba, count), new, new),
                (cdb16(0x8E, lba, count), new, new),
                (cdb16(0x89, lba, count), bytes(model[span]) + new, new),
                (cdb10(0x41, lba, count, 8), new[:sector], new[:sector] * count),
                (cdb16(0x93, lba, count, 9), b"", bytes(len(new))),
                (*unmap((lba, count)), bytes(len(new))),
            ]
        )
        assert initiator.command(cdb, data).status == 0
        assert initiator.command(cdb16(0x88, 0, sectors), expect=len(model)).data == model
        for first, length, unmapped in lba_status(initiator, lba):
            assert first == lba and not (unmapped and any(model[first * sector : (first + length) * sector]))
            lba += length
        assert lba == sectors


def test_the_map_shows_holes_of_any_size_in_a_disk_past_two_terabytes(target):
    target.volume.resize(3 << 40)
    initiator, far = target.session(), 5 << 30
    assert initiator.command(cdb16(0x8A, far + 1, 1), ONE).status == 0
    assert initiator.command(*unmap((8, 16))).status == 0
    assert lba_status(initiator, 3)[:3] == [(3, 5, 0), (8, 16, 1), (24, 488, 0)]
    assert lba_status(initiator, 512, 24) == [(512, 0xFFFFFFFF, 1)]
    assert lba_status(initiator, 4 << 30)[:2] == [(4 << 30, 1 << 30, 1), (far, 8, 0)]
    assert initiator.command(b"\x25", expect=8).data == b"\xff\xff\xff\xff\0\0\2\0"


@pytest.mark.parametrize(
    ("cdb", "data", "sense"),
    [
        (b"\x04", b"", 0x052000),
        (cdb16(0x9E, flags=0x1F), b"", 0x052400),
        (cdb10(0x2A, 0, 1, 0x20), ONE, 0x052400),
        (cdb10(0x2A, 0, 1)[:9] + b"\x04", ONE, 0x052400),
        (cdb16(0x8A, (1 << 64) - 1, 1), ONE, 0x052100),
        (cdb10(0x2A, 511, 2), ONE * 2, 0x052100),
        (cdb10(0x2A, 0, 1), b"", 0x050E03),
        (cdb10(0x2A, 0, 1), ONE[:100], 0x050E03),
        (cdb16(0x8A, 0, 16385), ONE * 16385, 0x052400),
        (cdb10(0x41, 0, 0), ONE, 0x052400),
        (cdb10(0x41, 0, 8), ONE * 2, 0x052400),
        (cdb16(0x89, 0, 1), ONE, 0x052400),
        (cdb16(0x89, 0, 1), ONE * 4, 0x052400),
        (*unmap((0, 8), (510, 8)), 0x052100),
        (*unmap(*[(0, 1)] * 257), 0x052600),
        (cdb10(0x42, 0, 4), bytes(4), 0x051A00),
        (b"\x1a\x00\xc8\x00\xff", b"", 0x053900),
        (b"\x15\x10\0\0\x18", bytes(4) + b"\x08\x12" + bytes(18), 0x052600),
    ],
    ids=lambda value: hex(value) if isinstance(value, int) else value[:2].hex(),
)
def test_a_bad_command_gets_its_sense_and_changes_nothing(target, cdb, data, sense):
    assert target.session().command(cdb, data).sense == sense
    assert target.volume.bytes_written == 0


def test_mode_pages_say_that_writes_are_cached_and_are_accepted_back(target):
    initiator = target.session()
    data = initiator.command(cdb10(0x5A, 0x08 << 24, 255, 0x10), expect=255).data
    assert data[:8] == bytes([0, 42, 0, 0x10, 1, 0, 0, 16]) and data[24:27] == b"\x08\x12\x04"
    assert initiator.command(cdb10(0x55, 0, len(data), 0x10), data).status == 0


def test_other_luns_are_absent(target):
    initiator, lun = target.session(), 1 << 48
    assert initiator.command(b"\x12\0\0\0\x24", expect=36, lun=lun).data[0] == 0x7F
    assert initiator.command(cdb10(0x2A, 0, 1), ONE, lun=lun).sense == 0x052500
    report = initiator.command(struct.pack(">B5xI", 0xA0, 64), expect=64, lun=lun)
    assert report.data == (8).to_bytes(4) + bytes(12)


def test_a_miscompare_names_the_first_byte_that_differs(target):
    expected = bytearray(target.content[:1024])
    expected[700] ^= 1
    reply = target.session().command(cdb16(0x89, 0, 2), bytes(expected) + ONE * 2)
    assert (reply.sense, reply.data[2], reply.data[5:9]) == (0x0E1D00, 0xF0, (700).to_bytes(4))
    assert target.volume.bytes_written == 0


def test_no_other_writer_gets_between_the_compare_and_the_write(target, monkeypatch):
    volume, read_many = target.volume, target.volume.read_many
    rival = threading.Thread(target=volume.write, args=(0, b"r" * SECTOR))

    def read_and_linger(ranges):
        found = read_many(ranges)
        rival.start()
        rival.join(0.2)
        return found

    with monkeypatch.context() as patch:
        patch.setattr(volume, "read_many", read_and_linger)
        assert target.session().command(cdb16(0x89, 0, 1), target.content[:SECTOR] + ONE).status == 0
    rival.join()
    assert volume.read(0, SECTOR) == b"r" * SECTOR


def test_a_reservation_keeps_others_out_until_it_is_released(target):
    holder, other = target.session(), target.session()
    assert holder.command(RESERVE).status == other.command(RELEASE).status == 0
    for cdb, data in ((RESERVE, b""), (cdb10(0x2A, 0, 1), ONE), (cdb10(0x35), b""), unmap((0, 8))):
        assert other.command(cdb, data).status == CONFLICT
    assert other.command(cdb10(0x28, 0, 1), expect=SECTOR).status == CONFLICT
    assert vital(other, 0x80) and holder.read(0, 4096) == target.content[:4096]
    assert holder.command(RELEASE).status == other.command(cdb10(0x2A, 0, 1), ONE).status == 0


def test_a_resize_is_announced_once(target):
    initiator = target.session()
    target.volume.resize((1 << 20) + 100)
    assert initiator.command(cdb10(0x2A, 0, 1), ONE).sense == 0x062A09
    assert initiator.command(READY).status == 0 and capacity(initiator) == (2047, SECTOR)
    assert initiator.command(cdb10(0x28, 2048, 1), expect=SECTOR).sense == 0x052100


@pytest.mark.parametrize(
    ("method", "error", "cdb", "data", "sense"),
    [
        ("write_many", OSError(errno.ENOSPC, "full"), cdb10(0x2A, 0, 1), ONE, 0x072707),
        ("write_many", OSError(errno.EIO, "broken"), cdb10(0x2A, 0, 1), ONE, 0x030C00),
        ("flush", OSError(errno.EIO, "broken"), cdb10(0x2A, 0, 1, 8), ONE, 0x030C00),
        ("flush", OSError(errno.EIO, "broken"), cdb16(0x8E, 0, 1), ONE, 0x030C00),
        ("flush", OSError(errno.EIO, "broken"), cdb10(0x35), b"", 0x030C00),
        ("flush", OSError(errno.EIO, "broken"), cdb10(0x35, 1, 1), b"", 0x030C00),
        ("read_many", DamageError("lost"), cdb10(0x28, 0, 1), b"", 0x031100),
        ("read_many", DamageError("lost"), cdb10(0x2F, 0, 1), b"", 0x031100),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_trouble_in_the_volume_becomes_sense_data(target, monkeypatch, method, error, cdb, data, sense):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(target.volume, method, fail)
        assert target.session().command(cdb, data, expect=SECTOR * (cdb[0] == 0x28)).sense == sense


def test_a_point_is_a_read_only_disk_with_an_identity_of_its_own(target):
    target.volume.write(0, ONE)
    target.volume.point("Before Upgrade")
    target.volume.write(0, noise(SECTOR, 2))
    live, start, *same = (
        target.session(target=TARGET.upper() + suffix)
        for suffix in ("", ":0", ":1", ":LATEST", ":before-upgrade")
    )
    for page in (0x80, 0x83):
        assert len({vital(each, page)[:40] for each in (live, start, *same)}) == 3
    for past in same:
        assert past.read(0, 1024) == ONE + target.content[512:1024]
    assert start.command(b"\x1a\x08\x3f\0\4", expect=4).data[2] & 0x80
    for cdb, data in ((cdb10(0x2A, 0, 1), ONE), (cdb16(0x89, 0, 1), ONE * 2), unmap((0, 8))):
        assert start.command(cdb, data).sense == 0x072700


def test_the_name_follows_the_directory_and_the_identity_follows_the_repository(tmp_path):
    def name_and_serial(folder):
        with Volume.open(tmp_path / folder) as volume:
            targets = Targets(Exports(volume), IscsiSettings(Address("127.0.0.1", 0)))
            export = targets.find(f"iqn.2026-12.org.blockprot:{folder.replace(':', '-')}")
            return targets.name, targets.attach(export, "port", lambda: None).unit.serial

    Volume.create(tmp_path / "db", 1 << 20).close()
    _, serial = name_and_serial("db")
    (tmp_path / "db").rename(tmp_path / "My_Disk: é.v2")
    assert name_and_serial("My_Disk: é.v2") == ("iqn.2026-12.org.blockprot:my-disk---.v2", serial)
    Volume.create(tmp_path / "db", 1 << 20).close()
    assert name_and_serial("db")[1] != serial
