import bz2
import contextlib
import gzip
import io
import lzma
import random
import re
import subprocess
import tarfile

import pytest
import zstandard

from blockprot.cli import trace_options
from blockprot.errors import InputError
from blockprot.traces import Op, open_trace
from blockprot.traces.detect import FORMATS
from blockprot.traces.recorder import Recorder

PACKERS = [gzip.compress, bz2.compress, lzma.compress, zstandard.compress]


def writes(times, volume=0):
    return "".join(f"{volume},W,{time * 512},512,{1577808000000000 + time}\n" for time in times).encode()


def times_of(found):
    return [offset // 512 for _, _, _, offset, _ in found]


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_files_may_have_several_members(read, small_batches, pack):
    found = read(pack(writes(range(300))) + pack(writes(range(300, 400))))
    assert (times_of(found), found.warnings) == (list(range(400)), [])


@pytest.mark.parametrize("pack", PACKERS)
def test_a_cut_in_compressed_data_is_reported(read, pack):
    found = read(pack(writes(range(300))) + pack(writes(range(300, 400)))[:-30])
    assert times_of(found)[:300] == list(range(300))
    assert "the compressed data is cut off" in found.warnings[-1]


def test_damaged_compressed_data_is_refused(read):
    packed = bytearray(gzip.compress(writes(range(300))))
    packed[-6] ^= 1
    with pytest.raises(InputError, match="compressed data is damaged"):
        read(bytes(packed))


@pytest.mark.parametrize("style", [tarfile.GNU_FORMAT, tarfile.USTAR_FORMAT])
def test_an_archive_of_text_reads_as_its_members(read, style):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz", format=style) as tar:
        for content in (writes(range(5)), writes(range(5, 9))):
            member = tarfile.TarInfo("2018-10-01")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    found = read(archive.getvalue())
    assert (times_of(found), found.warnings) == (list(range(9)), [])


def test_files_are_merged_by_time_whatever_their_order(read, save, small_batches):
    parts = [range(600, 900), range(0, 600, 2), range(1, 600, 2)]
    paths = [save(writes(part), str(i)) for i, part in enumerate(parts)]
    assert times_of(read([*paths, paths[0]])) == list(range(900))


def test_requests_a_little_out_of_order_are_sorted(read, small_batches):
    assert times_of(read(writes(time ^ 3 for time in range(100)))) == list(range(100))


def test_files_that_may_be_different_disks_are_doubted(read, save):
    early, late, across = (
        save(f"1,{a},2a,512,0\n1,{b},2a,512,0\n", f"{a}") for a, b in ((1, 5), (5, 9), (2, 7))
    )
    assert read([early, late]).warnings == []
    assert "--each" in read([early, across]).warnings[0]


def test_files_of_two_formats_are_not_one_trace(read, save):
    with pytest.raises(InputError, match=r"a is alibaba and .*b is cloudphysics"):
        read([save(writes([1]), "a"), save("1,5,2a,512,0\n", "b")])


def test_one_volume_can_be_chosen(read):
    content = writes([1, 2], 10) + writes([3], 9)
    assert times_of(read(content, volume="9")) == [3]
    with pytest.raises(InputError, match="no volume '8'; it has '9', '10'"):
        read(content, volume="8")


def test_a_trace_in_files_can_be_read_twice(save):
    trace = open_trace(save(writes(range(5))))
    assert [sum(map(len, trace)) for _ in range(2)] == [5, 5]


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\n\n",
        b"hello\n",
        b"fio version 3 iolog\n",
        b"a,b,c,d,e\n",
        bytes(5000),
        b"$$TR_IOREC",
        b"PK\3\4",
    ],
)
@pytest.mark.parametrize("format", [None, "msr", "fio", "blkparse", "blktrace", "vscsi", "srt", "csv"])
def test_a_file_without_requests_is_bad_input(read, content, format):
    with pytest.raises(InputError):
        read(content, format=format)


def test_mangled_files_are_read_or_refused_and_never_crash(read):
    rng = random.Random(1)
    samples = [
        writes(range(3)),
        b"fio version 2 iolog\na wait 5 0\na write 0 512\n",
        b"8,0 1 1 0.1 7 Q W 8 + 8 [a]\n8,0 1 1 0.2 7 Q FWS [a]\n",
        b"time_s;op;sector;bytes\n0,5;w;1;512\n1,5;r;1;512\n",
    ]
    accepted = 0
    for _ in range(400):
        content = bytearray(rng.choice(samples))
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(len(content))
            content[at : at + rng.randrange(3)] = bytes([rng.choice(b'\0\n\r ,;"#-.e9\xff')]) * rng.choice(
                [1, 1, 30]
            )
        with contextlib.suppress(InputError):
            accepted += all(offset >= 0 for _, _, _, offset, _ in read(bytes(content)))
    assert 0 < accepted < 400


def test_the_help_lists_every_format():
    assert tuple(re.findall(r"\w+", trace_options._FORMATS)) == FORMATS


def record(path, name):
    with Recorder(path, name) as log:
        log.add(Op.WRITE, 4096, 8192, time_ns=0)
        log.add(Op.FLUSH, time_ns=1000)
        log.add(Op.READ, 0, 512, time_ns=2000)
        log.add(Op.WRITE, 512, 512, time_ns=3000)


def test_a_recorded_log_reads_back(read, tmp_path):
    record(tmp_path / "log", "my disk")
    found = read(tmp_path / "log")
    assert [row[:1] + row[2:] for row in found] == [
        (0, "W", 4096, 8192),
        (1000, "F", 0, 0),
        (2000, "R", 0, 512),
        (3000, "W", 512, 512),
    ]
    assert (found[0][1], found.warnings) == ("my_disk", [])
    with pytest.raises(FileExistsError):
        Recorder(tmp_path / "log", "disk")


def test_fio_replays_a_recorded_log_and_its_own_log_reads_back(need, read, save, tmp_path):
    need("fio")
    disk = save(bytes(1 << 14), "disk")
    record(tmp_path / "log", "disk")
    fio = ["fio", "--name=x", "--buffer_pattern=0xff"]
    subprocess.run([*fio, "--read_iolog=log"], cwd=tmp_path, check=True, capture_output=True)
    assert disk.read_bytes() == bytes(512) + b"\xff" * 512 + bytes(3072) + b"\xff" * 8192 + bytes(4096)
    job = ["--filename=disk", "--rw=write", "--size=16k", "--write_iolog=own"]
    subprocess.run([*fio, *job], cwd=tmp_path, check=True, capture_output=True)
    assert [row[2:] for row in read(tmp_path / "own")] == [("W", 4096 * i, 4096) for i in range(4)]
