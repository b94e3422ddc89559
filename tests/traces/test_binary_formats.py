import struct

import pytest

from blockprot.errors import InputError

Q, D, C = 1, 7, 8
READ, WRITE, FLUSH, SCSI, NOTIFY, DISCARD = (1 << (16 + bit) for bit in (0, 1, 2, 9, 10, 13))


def event(time, action, sector=0, size=0, pdu=b"", order="<"):
    fields = (0x65617407, 0, time, sector, size, action, 1, 259 << 20 | 3, 0, 0, len(pdu))
    return struct.pack(f"{order}IIQQIIIIIHH", *fields) + pdu


def vscsi(version, command, sector, size, time):
    if version == 1:
        return struct.pack("<IIIHHQQ", 7, size, 1, command, 0x100, sector, time)
    return struct.pack("<HHIIIQQQ", command, 0x200, 7, size, 1, sector, time, 55)


def srt(seconds, disk, block, flags, kind=1, extra=2):
    fields = (
        48 + 4 * extra,
        0x40000 | kind,
        seconds,
        500,
        0,
        0,
        1024,
        block,
        0x8000007 | disk << 8,
        4,
        1,
        flags,
    )
    return struct.pack(">12i", *fields) + bytes(4 * extra)


SRT_HEADER = (
    b"$$TR_IOREC-1.3\0\ndisks = { 0 -> { disktype = a, sectorsize = 256 },"
    b" 1 -> { disktype = b, sectorsize = 1024 } };\n\f"
)


@pytest.mark.parametrize("order", "<>")
def test_blktrace_tells_requests_from_other_events(read, small_batches, order):
    events = [
        (0, NOTIFY | Q, 0, 0, b"a note"),
        (1, WRITE | FLUSH | Q, 8, 4096),
        (2, WRITE | D, 8, 4096),
        (3, WRITE | DISCARD | Q, 16, 512),
        (4, READ | FLUSH | Q, 2**64 - 1, 0),
        (5, READ | SCSI | Q, 0, 36, b"\x12\0\0"),
        (6, READ | Q, 1, 512),
        *[(7, READ | C, 1, 512, b"odd")] * 60,
    ]
    assert read(b"".join(event(*fields, order=order) for fields in events)) == [
        (0, "259,3", "W", 4096, 4096),
        (2, "259,3", "T", 8192, 512),
        (3, "259,3", "F", 0, 0),
        (5, "259,3", "R", 512, 512),
    ]


def test_the_files_of_all_cpus_choose_one_stage(read, save, tmp_path):
    first = save(event(5, WRITE | Q, 1, 512), "sda.blktrace.0")
    save(event(6, WRITE | D, 1, 512), "sda.blktrace.1")
    save(event(2, READ | Q, 2, 512), "sda.blktrace.2")
    save(b"", "sda.blktrace.3")
    save("Taken on Monday.", "notes.txt")
    whole = read(tmp_path)
    assert (whole, whole.warnings) == ([(0, "259,3", "R", 1024, 512), (3, "259,3", "W", 512, 512)], [])
    assert "sda.blktrace.1 was not read" in read(first).warnings[0]


@pytest.mark.parametrize("version", [1, 2])
def test_vscsi_reads_both_versions(read, version):
    records = [(0x2A, 8, 4096, 10), (0x12, 0, 36, 11), (0x88, 1, 512, 12), (0x35, 0, 0, 13)]
    found = read(b"".join(vscsi(version, *record) for record in records))
    assert found == [(0, "0", "W", 4096, 4096), (2000, "0", "R", 512, 512), (3000, "0", "F", 0, 0)]


def test_srt_takes_each_disks_sector_size_from_the_header(read):
    found = read(SRT_HEADER + srt(1, 0, 4, 0x1A) + srt(2, 0, 4, 0, kind=2) + srt(3, 1, 4, 0x1B, extra=1))
    assert found == [(0, "0", "W", 1024, 1024), (2 * 10**9, "1", "R", 4096, 1024)]
    with pytest.raises(InputError, match="no sector size for this disk; give --offset-unit"):
        read(SRT_HEADER + srt(1, 5, 4, 0))


@pytest.mark.parametrize(
    ("header", "record"),
    [(b"", event(1, READ | Q, 0, 512)), (b"", vscsi(1, 0x28, 0, 512, 1)), (SRT_HEADER, srt(1, 0, 4, 1))],
    ids=["blktrace", "vscsi", "srt"],
)
def test_a_cut_or_damaged_record_is_named_by_its_byte(read, small_batches, header, record):
    sound = header + record * 50
    found = read(sound + record[:-3])
    assert len(found) == 50
    assert f"byte {len(sound)}: the last record is cut off" in found.warnings[0]
    with pytest.raises(InputError, match=f"byte {len(sound)}: no record starts here"):
        read(sound + b"\xff" * len(record) + record)
