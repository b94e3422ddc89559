"""The published formats that are tables, with one request to a row."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from blockprot.traces.events import OTHER, SCSI_OPS
from blockprot.traces.lines import COMMENT
from blockprot.traces.requests import SECTOR, Op

OP_WORDS: Mapping[str, int] = {
    word: op
    for op, words in (
        (Op.READ, "r rd read reads diskread"),
        (Op.WRITE, "w wr write writes diskwrite"),
        (Op.TRIM, "d t trim discard unmap"),
        (Op.FLUSH, "f flush sync fsync datasync"),
    )
    for word in words.split()
}


@dataclass(frozen=True)
class Layout:
    name: str
    header: str
    """The columns, as the publisher names them."""
    roles: str
    """What each column holds, or ``-``."""
    row: str
    """Matches a row whose fields are joined by commas."""
    time_unit: str
    offset_bytes: int = 1
    length_bytes: int = 1
    op: Callable[[str], int | None] = OP_WORDS.get
    time_digits: int = 0
    """The digits of a published time, which counts from an epoch. Other times may be in another unit."""
    time_origin: int = 0
    delimiters: str = ",;\t| "
    ragged: bool = False
    """Whether rows may end in optional fields."""
    prose: str = COMMENT
    repair: tuple[str, str] | None = None


def rwbs_op(letters: str) -> int | None:
    """Linux's letters for a request. A leading F is a flush before it, which may carry no data."""
    if not re.fullmatch("[a-z]{1,8}", letters):
        return None
    kinds: Mapping[str, int] = {"r": Op.READ, "w": Op.WRITE, "d": Op.TRIM}
    if letters[0] == "f":
        return kinds.get(letters[1:2], Op.FLUSH)
    return kinds.get(letters[0], OTHER if letters[0] in "nbse" else None)


def _scsi_op(text: str) -> int | None:
    if re.fullmatch("(0x)?[0-9a-f]{1,2}", text):
        return SCSI_OPS.get(int(text, 16), OTHER)
    return OP_WORDS.get(text)


def _disksim_op(flags: str) -> int | None:
    if not re.fullmatch("(0x)?[0-9a-f]{1,8}", flags):
        return None
    return Op.READ if int(flags, 16) & 1 else Op.WRITE


_N = r"\d+"
_REAL = r"\d+(?:\.\d*)?(?:e[-+]?\d+)?"
_RW = "(?:r|w|read|write)"
_TICKS_FROM_1601_TO_1970 = 116_444_736_000_000_000

LAYOUTS = (
    Layout(
        "msr",
        header="Timestamp Hostname DiskNumber Type Offset Size ResponseTime",
        roles="time volume volume op offset length -",
        row=rf"{_REAL},[^,]*,{_N},{_RW},{_N},{_N},[^,]*",
        time_unit="100ns",
        time_digits=18,
        time_origin=_TICKS_FROM_1601_TO_1970,
    ),
    Layout(
        "alibaba",
        header="device_id opcode offset length timestamp",
        roles="volume op offset length time",
        row=rf"{_N},{_RW},{_N},{_N},{_N}",
        time_unit="us",
        time_digits=16,
    ),
    Layout(
        "tencent",
        header="Timestamp Offset Size IOType VolumeID",
        roles="time offset length op volume",
        row=rf"{_N},{_N},{_N},[01],{_N}",
        time_unit="s",
        offset_bytes=SECTOR,
        length_bytes=SECTOR,
        op={**OP_WORDS, "0": Op.READ, "1": Op.WRITE}.get,
        time_digits=10,
    ),
    Layout(
        "spc",
        header="ASU LBA Size Opcode Timestamp",
        roles="volume offset length op time",
        ragged=True,
        row=rf"\d{{1,5}},{_N},{_N},{_RW},{_REAL}(?:,.*)?",
        time_unit="s",
        offset_bytes=SECTOR,
    ),
    Layout(
        "systor",
        header="Timestamp Response IOType LUN Offset Size",
        roles="time - op volume offset length",
        row=rf"{_REAL},-?(?:{_REAL})?,{_RW}?,{_N},{_N},{_N}",
        time_unit="s",
        op={**OP_WORDS, "": OTHER}.get,
        time_digits=10,
    ),
    Layout(
        "cloudphysics",
        header="version time op size lbn",
        roles="- time op length offset",
        row=rf"[12],{_REAL},(?:0x)?(?:[028a]?[8a]|35),{_N},{_N}",
        time_unit="s",
        offset_bytes=SECTOR,
        op=_scsi_op,
        delimiters=",;\t|",
    ),
    Layout(
        "blkreplay",
        header="start sector length op",
        roles="time offset length op",
        row=rf"\d+\.\d+,{_N},{_N},[rwdfn][a-z]{{0,4}}(?:,.*)?",
        time_unit="s",
        offset_bytes=SECTOR,
        length_bytes=SECTOR,
        op=rwbs_op,
        ragged=True,
        prose=r'^[^\d"][^;]*$|^[^\d"][^;]*;\D*$|(?i:start *; *sector)|' + COMMENT,
    ),
    Layout(
        "fiu",
        header="ts pid process lba size op major minor md5",
        roles="time - - offset length op volume volume -",
        row=rf"{_N},{_N},.*,{_N},{_N},[rw],{_N},{_N},[0-9a-f]{{16,}}(?:,.*)?",
        time_unit="ns",
        offset_bytes=SECTOR,
        length_bytes=SECTOR,
        ragged=True,
        # A process's name may be empty, or hold spaces.
        repair=(r"^(\d+\s+\d+)\s(?:.*?\s)?(\d+\s+\d+\s+[RWrw]\s)", r"\1 - \2"),
    ),
    Layout(
        "disksim",
        header="time device block count flags",
        roles="time volume offset length op",
        row=rf"{_REAL},\d{{1,3}},{_N},{_N},(?:0x)?[0-9a-f]{{1,8}}",
        time_unit="ms",
        offset_bytes=SECTOR,
        length_bytes=SECTOR,
        op=_disksim_op,
        delimiters=";\t ",
    ),
)
