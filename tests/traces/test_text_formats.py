import pytest

from blockprot.errors import InputError

MD5 = "0123456789abcdef" * 2

# Each holds a write of 4096 bytes at 1 MiB, and two seconds later a read of 512 bytes at 0.
TABLES = {
    "msr": (
        "web_2",
        "128166372000000001,web,2,Write,1048576,4096,90\n128166372020000001,web,2,Read,0,512,7\n",
    ),
    "alibaba": ("7", "7,W,1048576,4096,1577808000000001\n7,R,0,512,1577808002000001\n"),
    "tencent": ("1063", "1538323200,2048,8,1,1063\n1538323202,0,1,0,1063\n"),
    "spc": ("3", "3,2048,4096,w,0.100000,Alpha/NT\n3,9,0,r,1.0\n3,0,512,R,2.100000,0x1,5.9,x\n"),
    "systor": ("4", "1456135200.013118000,0.0008,W,4,1048576,4096\n1456135202.013118000,,R,4,0,512\n"),
    "cloudphysics": ("0", "1,5633898,2a,4096,2048\n1,5633900,88,512,0\n"),
    "blkreplay": (
        "0",
        "   0.500000000 ;  2048 ;  8 ; WS ; 0.0 ; 0.0\n   2.500000000 ;  0 ;  1 ; RA ; 0.0 ; 0.0\n",
    ),
    "fiu": ("6_0", f"1000000007 31 Web Content 2048 8 W 6 0 {MD5}\n3000000007 9 nfsd 0 1 R 6 0 {MD5}\n"),
    "disksim": ("2", "0.250000\t2\t2048\t8\t1a\n2000.250000\t2\t0\t1\t1b\n"),
    "fio": (
        "/dev/sdb",
        "fio version 3 iolog\n0 /dev/sdb add\n5 /dev/sdb write 1048576 4096\n2000005 /dev/sdb read 0 512\n",
    ),
    "blkparse": (
        "8,0",
        "  8,0  1  1  0.1  77  Q  WS 2048 + 8 [a b]\n  8,0  1  2  2.1  77  Q   R 0 + 1 [c]\n",
    ),
}
HEADERS = {
    "msr": "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
    "alibaba": "device_id,opcode,offset,length,timestamp",
    "tencent": "Timestamp,Offset,Size,IOType,VolumeID",
    "spc": "ASU,LBA,Size,Opcode,Timestamp",
    "systor": "Timestamp,Response,IOType,LUN,Offset,Size",
    "cloudphysics": "version,time,op,size,lbn",
}
ENCODED = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n \n" + text.replace("\n", "\n\n"),
    "title": lambda text: f"Données du disque, 2024\n{text}".encode("cp1252"),
    "comments": lambda text: text + "# the end\n",
    "no last line end": lambda text: text.rstrip(),
}
RETYPED = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "padding": lambda text: text.replace(",", " , "),
    "quotes": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "capitals": lambda text: text.upper().replace("WEB", "web"),
    "lower case": str.lower,
    "empty rows": lambda text: text.replace("\n", "\n,,,,\n"),
    "an empty column": lambda text: text.replace("\n", ",\n"),
}


def the_two(volume):
    return [(0, volume, "W", 1048576, 4096), (2 * 10**9, volume, "R", 0, 512)]


@pytest.mark.parametrize("name", TABLES)
def test_each_format_is_detected_however_it_was_saved(read, either_backend, name):
    volume, text = TABLES[name]
    for how, change in ENCODED.items():
        found = read(change(text))
        assert (found.format, found) == (name, the_two(volume)), how


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("name", HEADERS)
def test_csv_is_read_as_people_type_it(read, name, header):
    volume, text = TABLES[name]
    for how, change in RETYPED.items():
        found = read(change(f"{HEADERS[name]}\n{text}" if header else text))
        assert (found.format, found, found.warnings) == (name, the_two(volume), []), how


def test_a_header_may_reorder_the_columns(read):
    text = "n,timestamp,length,offset,opcode,device_id\n0,1577808000000001,4096,1048576,W,7\n"
    assert read(text + "1,1577808002000001,512,0,R,7\n") == the_two("7")


def test_a_line_under_the_header_is_not_dropped_in_silence(read):
    found = read(f"{HEADERS['alibaba']}\n-,-,bytes,bytes,us\n{TABLES['alibaba'][1]}")
    assert found == the_two("7")
    assert "line 2: this is not a request" in found.warnings[0]


def test_the_spellings_of_a_name_are_one_volume(read):
    names = ["Café".encode(), "CAFE\u0301".encode(), "café".encode("cp1252")]
    content = b"".join(b"128166372000000001,%b,0,Read,0,1,1\n" % name for name in names)
    assert [row[1] for row in read(content, volume="CAFÉ_0")] == ["Café_0"] * 3


def test_dates_that_could_be_read_two_ways_are_refused(read):
    with pytest.raises(InputError, match="as 2024-01-31 23:59:59"):
        read("time,op,offset,length\n01/02/2024 10:00,w,0,512\n")


def test_concatenated_files_may_repeat_their_header(read):
    assert len(read(f"{HEADERS['systor']}\n{TABLES['systor'][1]}" * 2)) == 4


@pytest.mark.parametrize(
    ("text", "nanoseconds"),
    [
        ("128166372000000001,h,0,Read,0,1,1\n128166372000000002,h,0,Read,0,1,1\n", 100),
        ("1456135200.000000001,0,R,0,0,1\n1456135200.000000004,0,R,0,0,1\n", 3),
        ("0,0,1,r,0\n0,0,1,r,1e-05\n", 10000),
        ("0,0,1,r,0.1\n0,0,1,r,0.30000000000000004\n", 200000000),
    ],
)
def test_times_keep_every_digit(read, either_backend, text, nanoseconds):
    assert read(text)[1][0] == nanoseconds


def test_a_blank_systor_type_is_left_out_and_reported(read):
    found = read(TABLES["systor"][1] + "1456135203.0,,,4,0,512\n")
    assert found == the_two("4")
    assert "Left out 1 record" in found.warnings[0]


def test_disksim_says_which_time_unit_it_assumed(read):
    text = "1000 0 0 8 0\n3000 0 8 8 1\n"
    assumed, told = read(text), read(text, time_unit="us")
    assert (assumed[1][0], told[1][0], told.warnings) == (2000, 2000000, [])
    assert "in ns" in assumed.warnings[0] and "--time-unit" in assumed.warnings[0]
    assert "in ms" in read(TABLES["disksim"][1]).warnings[0]


def test_times_that_do_not_count_from_the_published_epoch_are_doubted(read):
    assert "--time-unit" in read("0,W,0,512,0\n0,W,0,512,15\n").warnings[0]


def test_an_ambiguous_table_names_both_formats_and_the_flag(read):
    text = "1538323200 8 16 1 1\n"
    with pytest.raises(InputError, match="tencent or disksim; say which with --format"):
        read(text)
    assert read(text, format="tencent") == [(0, "1", "W", 4096, 8192)]


def test_fio_version_2_waits_count_from_the_start(read):
    lines = [
        "a add",
        "a write 0 512",
        "a wait 100 0",
        "b trim 0 512",
        "a wait 250 0",
        "a datasync",
        "a close",
    ]
    assert read("\n".join(["fio version 2 iolog", *lines, ""])) == [
        (0, "a", "W", 0, 512),
        (100 * 10**6, "b", "T", 0, 512),
        (250 * 10**6, "a", "F", 0, 0),
    ]


BLKPARSE = """Input file sda.blktrace.0 added
  8,0    0        1     1.000000000   10  A   W 108 + 8 <- (8,1) 8
  8,0    0        2     1.000000000   10  Q FWFS 108 + 8 [jbd2]
  8,0    0        0     1.100000000    0  m   N cfq10 insert_request
  8,0    0        3     1.200000000   10  D  WS 108 + 16 (  120) [jbd2]
  8,0    0        4     3.000000000   10  Q FWS [jbd2]
  8,0    0        5     2.000000000   10  Q   D 0 + 2048 [fstrim]
  8,0    0        6     3.100000000   10  D   R 36 (12 01 00 00 24 00 ..) [smartd]
  8,0    0        7     3.200000000   10 UT   N [jbd2] 1
  8,0    0        8     3.300000000    0  C  WS 0 [0]
  8,0    1        1 1266874889.708668759 10 Q  RA 4 + 1 [cat]
CPU0 (8,0):
 Reads Queued:           1,        0KiB\t Writes Queued:           1,        4KiB
"""


def test_blkparse_counts_each_request_once_and_in_order(read):
    found = read(BLKPARSE)
    assert found.stage == "Q"
    assert found == [
        (0, "8,0", "W", 108 * 512, 4096),
        (0, "8,0", "R", 2048, 512),
        (10**9, "8,0", "T", 0, 1 << 20),
        (2 * 10**9, "8,0", "F", 0, 0),
    ]


def test_blkparse_falls_back_to_dispatches(read):
    without_q = "".join(line for line in BLKPARSE.splitlines(True) if " Q " not in line)
    assert read(without_q) == read(BLKPARSE, stage="D") == [(0, "8,0", "W", 108 * 512, 8192)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "1|W|2048|4096|a\n3|R|0|512|a\n",
            {
                "columns": "time,op,offset,length,volume",
                "time_unit": "s",
                "offset_unit": "sectors",
                "length_unit": "bytes",
            },
        ),
        (
            "T,D,At,N,K\n1,a,256,8,0\n3,a,0,1,1\n",
            {
                "columns": "time=t,volume=D,offset=At,length=4,op=k",
                "ops": "read=1,write=0",
                "time_unit": "s",
                "offset_unit": "4K",
                "length_unit": "sector",
            },
        ),
        ("Time (ms),Disk,Op,Sector,Bytes\n1.5,a,write,2048,4096\n2001.5,a,read,0,512\n", {}),
        (
            'when,note,disk,op,sector,bytes\n2024-02-29T23:59:59Z,"x, y",a,w,2048,4096\n'
            "2024-03-01T01:00:01+01:00,,a,r,0,512\n",
            {},
        ),
    ],
)
def test_any_csv_is_read_by_its_columns_and_units(read, text, options):
    found = read(text, **options)
    assert (found.format, found, found.warnings) == ("csv", the_two("a"), [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give --time-unit"),
        ({"columns": "time=1,op=2,ofset=3,length=4"}, "did you mean offset"),
        ({"columns": "time=1,op=2,offset=place,length=4"}, "no column 'place': the header has time, op"),
        ({"columns": "time=1,op=2"}, "must give each of"),
        ({"time_unit": "s"}, "line 2: the operation '1' is not known.*--ops"),
        ({"time_unit": "s", "ops": "1=write"}, "--ops gives"),
        ({"time_unit": "s", "offset_unit": "cubits"}, "--offset-unit is bytes"),
        ({"time_unit": "days"}, "--time-unit is one of"),
        ({"format": "mrs"}, "did you mean msr"),
    ],
)
def test_what_a_csv_leaves_open_is_asked_for(read, options, message):
    with pytest.raises(InputError, match=message):
        read("time,op,offset,length\n5,1,0,512\n", **options)


def test_a_header_that_contradicts_a_format_rules_it_out(read):
    found = read("time_s,disk,offset,rw,size\n1538323200,4,512,1,8\n", ops="write=1")
    assert (found.format, found) == ("csv", [(0, "4", "W", 512, 8)])
    assert "Offsets were assumed to be in bytes" in found.warnings[0]


@pytest.mark.parametrize("place", [0, 1, 150])
@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("128166372000000001,h,0,Write,4k,512,1", "the offset '4k' is not a whole number"),
        ("128166372000000001,h,0,Write,,512,1", "the offset '' is not"),
        ("128166372000000001,h,0,Wrote,0,512,1", "the operation 'Wrote'"),
        ("128166372000000001,h,0,Write,0,-512,1", "the offset or the length is negative"),
        (f"128166372000000001,h,0,Write,{2**60},512,1", "the offset or the length .* beyond"),
        ("128166372000000001,h,0,Write", "the row has too few fields"),
        ("1.28166E+17,h,0,Write,0,512,1", r"the time '1.28166E\+17'"),
        ("128166372000000001,h,0,Write,512,1", "the row has too few fields"),
        ("128166372000000001,h,0,Write,1,024,512,1", "the row has more than 7 fields"),
        ("#DIV/0!,h,0,Write,0,512,1", "the time '#DIV/0!'"),
        ("noon,h,0,Write,0,512,1", "the time 'noon'"),
    ],
)
def test_the_first_bad_row_is_named_with_its_line(read, small_batches, place, row, reason):
    rows = ["128166372000000001,h,0,Write,0,512,1"] * 200
    rows[place], rows[place + 2] = row, "x,h,0,Write,0,512,1"
    with pytest.raises(InputError, match=f"trace, line {place + 3}: {reason}"):
        read("\n".join(["A title", "", *rows, ""]))


@pytest.mark.parametrize("name", TABLES)
def test_a_cut_off_last_line_is_reported_wherever_the_cut_falls(read, name):
    volume, text = TABLES[name]
    last = text.splitlines()[-1]
    for kept in range(len(last) - len(last.lstrip()) + 1, len(last), 3):
        found = read(text + last[:kept])
        assert any(f"line {text.count(chr(10)) + 1}" in w and "cut off" in w for w in found.warnings), kept
        assert the_two(volume)[0] in found


def test_a_cut_time_does_not_stretch_the_trace(read):
    assert read(TABLES["alibaba"][1] + "7,R,0,512,15778") == the_two("7")
