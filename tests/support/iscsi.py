"""An iSCSI initiator that does just what a test tells it. It shares no code with the target."""

import itertools
import socket
import struct
from dataclasses import dataclass

TARGET = "iqn.2026-12.org.blockprot:vol"
SECTOR = 512
NO_TAG = 0xFFFFFFFF
FINAL, READS, WRITES, SIMPLE, IMMEDIATE = 0x80, 0x40, 0x20, 0x01, 0x40
NOP_OUT, COMMAND, TASK_REQUEST, LOGIN, TEXT, DATA_OUT, LOGOUT = range(7)
NOP_IN, RESPONSE, TASK_RESPONSE, LOGIN_RESPONSE, TEXT_RESPONSE, DATA_IN, LOGOUT_RESPONSE = range(0x20, 0x27)
R2T, REJECT = 0x31, 0x3F
TO_OPERATIONAL, TO_FULL_FEATURE = 0x81, 0x87

_ports = itertools.count(1)


def crc32c(data):
    """Bit by bit, from the polynomial."""
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return (crc ^ 0xFFFFFFFF).to_bytes(4, "little")


def text(**keys):
    return "".join(f"{key}={value}\0" for key, value in keys.items() if value is not None).encode()


def cdb10(opcode, lba=0, count=0, flags=0):
    return struct.pack(">BBIxHx", opcode, flags, lba, count)


def cdb16(opcode, lba=0, count=0, flags=0):
    return struct.pack(">BBQIxx", opcode, flags, lba, count)


@dataclass
class Reply:
    header: bytes
    data: bytes

    def __post_init__(self):
        self.opcode, self.flags, self.response, self.status = self.header[:4]
        self.tag, self.transfer_tag, self.stat_sn, self.exp_cmd_sn, self.max_cmd_sn, *self.words = (
            struct.unpack(">8I", self.header[16:])
        )

    @property
    def pairs(self):
        return [tuple(pair.split("=", 1)) for pair in self.data.decode().split("\0") if pair]

    @property
    def keys(self):
        return dict(self.pairs)

    @property
    def login_status(self):
        return self.words[0] >> 16

    @property
    def sense(self):
        """The key, the code and the qualifier as one number, such as 0x052100."""
        return self.data[4] << 16 | int.from_bytes(self.data[14:16]) if self.status == 2 else None


class Requests:
    """Builds requests as bytes."""

    def __init__(self, isid=None):
        self.isid = isid or next(_ports)
        self.cmd_sn = 0xFFFFFFFE  # so that every session sees it wrap
        self.tag = 0
        self.header_digest = self.data_digest = False

    def pdu(self, opcode, flags=FINAL, data=b"", *, lun=0, argument=NO_TAG, tail=b"", tag=None, versions=0):
        if tag is None:
            tag = self.tag = self.tag + 1
        header = struct.pack(
            ">BBHIQIII4x16s", opcode, flags, versions, len(data), lun, tag, argument, self.cmd_sn, tail
        )
        if opcode < IMMEDIATE and opcode != DATA_OUT:
            self.cmd_sn = (self.cmd_sn + 1) & 0xFFFFFFFF
        data += bytes(-len(data) % 4)
        header += crc32c(header) if self.header_digest else b""
        return header + data + (crc32c(data) if data and self.data_digest else b"")

    def login_pdu(self, flags, data=b"", *, tsih=0, **fields):
        return self.pdu(LOGIN | IMMEDIATE, flags, data, lun=self.isid << 16 | tsih, argument=0, **fields)

    def command_pdu(self, cdb, data=b"", *, expect=0, length=None, lun=0, final=True):
        length = len(data) if length is None else length
        flags = FINAL * final | READS * bool(expect) | WRITES * bool(length) | SIMPLE
        return self.pdu(COMMAND, flags, data, lun=lun, argument=expect or length, tail=cdb)

    def data_pdu(self, tag, transfer_tag, number, offset, data, final=True):
        tail = struct.pack(">4xII", number, offset)
        return self.pdu(DATA_OUT, FINAL * final, data, argument=transfer_tag, tail=tail, tag=tag)

    def task_pdu(self, function, tag=NO_TAG, cmd_sn=0, lun=0):
        return self.pdu(
            TASK_REQUEST | IMMEDIATE, FINAL | function, lun=lun, argument=tag, tail=cmd_sn.to_bytes(4)
        )


def introduction(target=TARGET, **keys):
    """With no target, for a discovery session."""
    names = {"InitiatorName": "iqn.2026-12.test:initiator", "TargetName": target}
    return text(**{**names, "SessionType": "Normal" if target else "Discovery", **keys})


class Initiator(Requests):
    def __init__(self, port, isid=None):
        super().__init__(isid)
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._file = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._file.close()
        self.socket.close()

    def send(self, *pdus):
        self.socket.sendall(b"".join(pdus))

    def receive(self):
        header = self._take(48)
        assert not self.header_digest or self._take(4) == crc32c(header)
        length = int.from_bytes(header[5:8])
        data = self._take(length + -length % 4)
        assert not (length and self.data_digest) or self._take(4) == crc32c(data)
        return Reply(header, data[:length])

    def ask(self, *pdus):
        self.send(*pdus)
        return self.receive()

    def is_dropped(self):
        """Waits for the target to hang up, or to say something."""
        try:
            return not self._file.read(1)
        except ConnectionError:
            return True

    def log_in(self, target=TARGET, **keys):
        """With no authentication. It takes the first unit attention, and returns the keys that were agreed."""
        reply = self.ask(self.login_pdu(TO_FULL_FEATURE, introduction(target, **keys)))
        assert (reply.login_status, reply.flags) == (0, TO_FULL_FEATURE)
        self.header_digest, self.data_digest = (
            reply.keys.get(f"{k}Digest") == "CRC32C" for k in ("Header", "Data")
        )
        assert not target or self.command(bytes(6)).sense == 0x062900
        return reply.keys

    def command(self, cdb, data=b"", **options):
        """The reply that has the status, with all the data that was read. It sends its own data when asked."""
        reply, pieces = self.ask(self.command_pdu(cdb, data[:8192], length=len(data), **options)), []
        while reply.opcode == R2T:
            self.satisfy(reply, data)
            reply = self.receive()
        while reply.opcode == DATA_IN and not reply.flags & 1:
            pieces.append(reply.data)
            reply = self.receive()
        return Reply(reply.header, b"".join([*pieces, reply.data]))

    def satisfy(self, r2t, data):
        _, start, length = r2t.words
        for number, at in enumerate(range(start, start + length, 64 << 10)):
            end = min(at + (64 << 10), start + length)
            self.send(
                self.data_pdu(r2t.tag, r2t.transfer_tag, number, at, data[at:end], end == start + length)
            )

    def read(self, offset, length):
        return _good(self.command(cdb16(0x88, offset // SECTOR, length // SECTOR), expect=length)).data

    def write(self, offset, data):
        _good(self.command(cdb10(0x2A, offset // SECTOR, len(data) // SECTOR), data))

    def write_many(self, writes):
        """Yields the index of each as it is acknowledged."""
        first, left = self.tag + 1, len(writes)
        self.send(
            *(
                self.command_pdu(
                    cdb10(0x2A, at // SECTOR, len(data) // SECTOR), data[:8192], length=len(data)
                )
                for at, data in writes
            )
        )
        while left:
            if (reply := self.receive()).opcode == R2T:
                self.satisfy(reply, writes[reply.tag - first][1])
            else:
                left -= 1
                yield _good(reply).tag - first

    def flush(self):
        _good(self.command(cdb10(0x35)))

    def _take(self, length):
        if len(data := self._file.read(length)) < length:
            raise EOFError
        return data


def _good(reply):
    if reply.status:
        raise OSError(f"status {reply.status:#x}, sense {reply.data.hex()}")
    return reply


ISCSI_FLAGS = ("--iscsi", "127.0.0.1:0")


def connect(served):
    """Logs in to a `blockprot serve` that has ISCSI_FLAGS, and whose volume is named vol."""
    initiator = Initiator(served.port("iscsi"))
    initiator.log_in()
    return initiator


def url_of(served, suffix="", account=""):
    return f"iscsi://{account}127.0.0.1:{served.port('iscsi')}/{TARGET}{suffix}/0"


def conversations():
    """Whole sessions, as the bytes that an initiator sends, for fuzzers to start from."""
    make, block = Requests(isid=1), b"\x5a" * SECTOR

    def session(*steps, **keys):
        make.header_digest = make.data_digest = False
        login = make.login_pdu(TO_FULL_FEATURE, introduction(**keys))
        make.header_digest = make.data_digest = "HeaderDigest" in keys
        ready = make.command_pdu(bytes(6))
        return b"".join([login, ready, *(step() for step in steps), make.pdu(LOGOUT)])

    def command(cdb, data=b"", **options):
        return lambda: make.command_pdu(bytes.fromhex(cdb) if isinstance(cdb, str) else cdb, data, **options)

    questions = [
        "1201830100",
        "1201b00100",
        "1200000100",
        "1a003f00ff",
        "5a10080000000000ff",
        "25",
        "03000000ff",
    ]
    questions += ["a0000000000000000100", "a30c8000000000001000", "a30c039e001000000100", "0800000101"]
    unmap = struct.pack(">HH4xQI4x", 22, 16, 1, 2)
    writes = [command(cdb10(opcode, 1, 1), block) for opcode in (0x2A, 0x2E, 0x41)]
    return [
        session(*(command(cdb, expect=SECTOR) for cdb in questions)),
        session(*writes, command(cdb10(0x28, 0, 4), expect=2048), command(cdb10(0x35)), MaxBurstLength=512),
        session(command(cdb16(0x89, 1, 1), block * 2), command(cdb10(0x2F, 1, 1, 2), block), command("16")),
        session(
            command(cdb10(0x42, 0, 24), unmap), command(cdb16(0x9E, 0, 99, 0x12), expect=99), command("17")
        ),
        session(command("1510000010", bytes(4) + b"\x01\x0a" + bytes(10)), command(cdb16(0x93, 0, 2, 9))),
        session(
            command(cdb10(0x2A, 0, 3), block, length=3 * SECTOR, final=False),
            lambda: make.data_pdu(make.tag, NO_TAG, 0, SECTOR, block),
            lambda: make.data_pdu(make.tag, 0, 0, 2 * SECTOR, block),
            command(cdb10(0x2A, 0, 1), length=SECTOR),
            lambda: make.task_pdu(1, make.tag) + make.task_pdu(5) + make.task_pdu(7),
            InitialR2T="No",
        ),
        session(lambda: make.pdu(TEXT, FINAL, text(SendTargets="All")), target=None),
        session(command(cdb10(0x28, 0, 1), expect=SECTOR), target=f"{TARGET}:latest"),
        session(lambda: make.pdu(NOP_OUT, FINAL, b"hello"), HeaderDigest="CRC32C", DataDigest="CRC32C"),
    ]


def chap_conversation():
    make = Requests(isid=1)
    proof = text(CHAP_N="user", CHAP_R="0x" + "ab" * 16, CHAP_I=1, CHAP_C="0bAAAA")
    steps = introduction(AuthMethod="CHAP,None"), text(CHAP_A="7,5"), proof
    return b"".join(make.login_pdu(TO_OPERATIONAL, step) for step in steps)
