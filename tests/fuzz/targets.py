"""Our parsers, each as a function of bytes. To add one, decorate it with `target`.

A target may raise `BlockprotError` or `OSError`; anything else is a finding. The checksums are made good first,
or no input would get past them.
"""

import json
import socket
import struct
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import xxhash

from blockprot import BlockprotError, Repository, Volume, kernels
from blockprot.history.chain import manifest_name
from blockprot.history.frames import compress, decompress
from blockprot.history.manifest import PACK_RECORDS, PackRef
from blockprot.history.pack_index import FRAME, MAGIC, PackIndex
from blockprot.recovery.check import check_repository
from blockprot.serve.addresses import Address
from blockprot.serve.exports import Exports
from blockprot.serve.iscsi import connection as iscsi_connection
from blockprot.serve.iscsi.chap import Account, Chap
from blockprot.serve.iscsi.settings import IscsiSettings
from blockprot.serve.iscsi.targets import Targets
from blockprot.serve.mirror import coding
from blockprot.serve.mirror.messages import Change
from blockprot.serve.nbd.connection import talk
from blockprot.serve.peer import Limits, Peer, ProtocolError
from blockprot.storage.document import both_copies, encode_document
from blockprot.volume.check import check_volume
from blockprot.volume.state import JOURNAL, STATE, SYNCED, load_state
from tests.crash.life import RESTORED, VOLUME, Life, Setting, seeded
from tests.support import iscsi, nbd
from tests.support.volumes import BLOCK, make_volume, noise, prose

TARGETS = {}
"""For each name, the function, and another that returns valid inputs to start from."""

FINDINGS = Path(__file__).with_name("findings")
"""Inputs that once failed, each named `TARGET-what`."""

HISTORY = VOLUME / "history"
REFUSALS = (BlockprotError, OSError)


def target(seeds):
    def register(function):
        def run(data):
            with suppress(*REFUSALS):
                function(bytes(data))

        TARGETS[function.__name__] = run, seeds
        return function

    return register


@cache
def _life():
    """A volume that was killed with something of everything: points, a log, a run, and records in the journal."""
    life = Life(Setting("cup"), "fuzz")
    with seeded("fuzz"):
        life.start()
        life.keep_continuous(1e9)
        for last in (life.point, life.point, life.destage, life.flush):
            life.write(0, 4 * BLOCK)
            life.write(5 * BLOCK, 40)
            life.zero(3 * BLOCK, BLOCK)
            last()
    life.disk.plant(VOLUME / SYNCED, b"")
    return life


def _use_volume(disk):
    with suppress(*REFUSALS):
        check_volume(VOLUME, disk=disk)
    with Volume.open(VOLUME, background=False, disk=disk) as volume:
        volume.status()
        volume.read(0, min(volume.size, 1 << 16))
        volume.write(0, b"x")
        volume.point()


def _use_history(disk):
    with suppress(*REFUSALS):
        check_repository(HISTORY, disk=disk)
    repository = Repository.open(HISTORY, disk=disk)
    with suppress(*REFUSALS):
        repository.diff(0, "latest")
    repository.restore("latest", RESTORED)
    restored = disk.read(RESTORED).rstrip(b"\0")
    assert any(content.startswith(restored) for content in _life().promise.sealed.values()), "wrong bytes"


def _journal_seeds():
    records = _life().volume.backlog
    start, size = records.head, records.journal.size
    return [_life().disk.read(VOLUME / JOURNAL)[start % size :][: records.journal.tail.position - start]]


@target(_journal_seeds)
def journal(data):
    disk = _life().disk.after_kill()
    state = load_state(disk, VOLUME)
    ring, at, link = bytearray(data.ljust(BLOCK, b"\0")), 0, state.cursor.link
    lap = state.cursor.position + -state.cursor.position % state.journal_size
    while at + BLOCK <= len(ring):
        named, stored = struct.unpack_from("<II", ring, at + 32)
        end = at + BLOCK * (1 + stored)
        if named <= 16 and end <= len(ring):
            sums = np.frombuffer(ring, np.uint64, named, at + 40 + 8 * named)
            if np.count_nonzero(sums) == stored:
                sums[sums != 0] = kernels.checksums(np.array(ring[at + BLOCK : end]).reshape(-1, BLOCK))
        struct.pack_into("<QQ", ring, at + 8, lap + at, link)
        link = xxhash.xxh3_64_intdigest(state.salt.to_bytes(8, "little") + ring[at + 8 : at + BLOCK])
        struct.pack_into("<Q", ring, at, link)
        at = end
    disk.plant(VOLUME / JOURNAL, ring[: state.journal_size])
    _use_volume(disk)


def _pack_seeds():
    shelf = _life().volume.catalogue.shelf
    for ref in (ref for manifest in _life().volume.catalogue.manifests() for ref in manifest.packs):
        stored = shelf.store.load(ref.name)
        index = decompress(stored[-ref.index_size : -8], 1 << 20)
        yield struct.pack("<H", len(index)) + index + stored[len(MAGIC) : -ref.index_size]


@target(_pack_seeds)
def pack(data):
    """The length of an index, that index uncompressed, and the frames. It becomes the newest point's delta."""
    length = int.from_bytes(data[:2], "little")
    index, rest = data[2 : 2 + length].ljust(12, b"\0"), data[2 + length :]
    count, frame_count, timed = struct.unpack_from("<III", index)
    catalogue, name = _life().volume.catalogue, "f" * 32
    wrap, body, ends = catalogue.shelf.envelope.wrap, MAGIC, (0, 0)
    with suppress(ValueError, IndexError):
        ends = np.frombuffer(index, "<i8", count, 12).cumsum()[[0, -1]].tolist()
        for number, size in enumerate(
            np.frombuffer(index, FRAME, frame_count, 12 + 8 * count * (3 + timed))["size"]
        ):
            body += b"".join(wrap(rest[:size][:-8], f"{name}:{number}"))
            rest = rest[size:]
    stored_index = b"".join(wrap(compress(index), f"{name}:index"))
    if not 0 <= ends[0] <= ends[1] or not 0 < count <= PACK_RECORDS:
        return  # No manifest can say that.
    ref = PackRef(name, ends[0], ends[1] + 1, count, len(body) + len(stored_index), len(stored_index))
    PackIndex.decode(compress(index), ref)  # Most inputs end here, which costs far less than the rest.
    disk = _with_manifest(msgspec.structs.replace(catalogue.manifests()[-1], delta=(ref,)))
    disk.plant(HISTORY / ref.name, body + stored_index)
    _use_history(disk)


def _with_manifest(value):
    catalogue, disk = _life().volume.catalogue, _life().disk.after_kill()
    name = manifest_name(catalogue.manifests()[-1].id, 0)
    stored = catalogue.shelf.envelope.wrap(msgspec.json.encode(value), f"{catalogue.config.id}:{name}")
    for copy in both_copies(name):
        disk.plant(HISTORY / "points" / copy, b"".join(stored))
    return disk


_ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2,
    3,
    511,
    512,
    1024,
    1 << 31,
    1 << 62,
    (1 << 63) - 1,
    -(1 << 63),
    1 << 70,
]
_ODD_VALUES += [0.5, 1e308, "", "..", "\0", "0" * 32, [], {}]


def _edited(value, data):
    """Each pair of bytes picks a place in the JSON, and what to put there: an odd value, or another place's."""
    root = [json.loads(msgspec.json.encode(value))]
    places = [(root, 0)]
    for holder, key in places:
        inner = holder[key]
        keys = inner if isinstance(inner, dict) else range(len(inner)) if isinstance(inner, list) else ()
        places += [(inner, key) for key in keys]
    values = [json.dumps(value) for value in _ODD_VALUES + [holder[key] for holder, key in places]]
    for where, what in zip(data[:8:2], data[1:8:2], strict=False):
        holder, key = places[where % len(places)]
        holder[key] = json.loads(values[what % len(values)])
    return root[0]


def _all_fields(struct_):
    """Defaults too, so that they can be edited."""
    return msgspec.structs.asdict(struct_)


@target(lambda: [b"", b"\4\5"])
def manifest(data):
    _use_history(_with_manifest(_edited(_all_fields(_life().volume.catalogue.manifests()[-1]), data)))


@target(lambda: [b"", b"\4\5"])
def state(data):
    disk = _life().disk.after_kill()
    document = encode_document("volume", _edited(_all_fields(_life().volume.ledger.state), data))
    for copy in both_copies(STATE):
        disk.plant(VOLUME / copy, document)
    _use_volume(disk)


class ByteStream:
    """A peer that says these bytes and hangs up."""

    def __init__(self, data):
        self._data = memoryview(data)

    def receive_into(self, view, at_least, *, idle=False):
        count = min(len(view), len(self._data))
        if count < at_least:
            raise EOFError
        view[:count], self._data = self._data[:count], self._data[count:]
        return count

    def send(self, pieces):
        pass

    def admit(self):
        return True

    def drop(self):
        self._data = memoryview(b"")


class _StrictExports(Exports):
    """The server answers an unexpected exception with EIO, which would hide it here."""

    unexpected = None

    def errno_of(self, error, *, writing):
        self.unexpected = self.unexpected or (None if isinstance(error, REFUSALS) else error)
        return super().errno_of(error, writing=writing)


@cache
def _real_volume():
    """On real files, so that requests reach the native reads and writes."""
    folder = tempfile.TemporaryDirectory()
    volume = make_volume(Path(folder.name), noise(8 * BLOCK) + bytes(8 * BLOCK) + prose(1000))
    volume.write(0, prose(3 * BLOCK))
    volume.point("named")
    return volume, folder


def converse(talk, data):
    """Feeds a front end's `talk(stream, exports)`."""
    exports = _StrictExports(_real_volume()[0])
    with suppress(EOFError, *REFUSALS):
        talk(ByteStream(data), exports)
    if exports.unexpected:
        raise exports.unexpected


def _nbd_seeds():
    requests = nbd.request(nbd.WRITE, 500, 20, nbd.FUA) + bytes(range(20))
    for command in (nbd.READ, nbd.TRIM, nbd.ZERO, nbd.STATUS):
        requests += nbd.request(command, 100, 2000)
    requests += nbd.request(nbd.FLUSH) + nbd.request(nbd.DISC)
    for name in ("", "@1", "@named"):
        queries = struct.pack(">I", 2) + nbd.counted("base:allocation") + nbd.counted("qemu:dirty-bitmap:0")
        export = nbd.counted(name)
        options = [
            (3, b""),
            (8, b""),
            (9, export + queries),
            (10, export + queries),
            (7, export + b"\0\1\0\3"),
        ]
        yield b"\0\0\0\3" + b"".join(nbd.option(*option) for option in options) + requests
        yield b"\0\0\0\3" + nbd.option(1, name.encode()) + requests


@target(_nbd_seeds)
def nbd_server(data):
    converse(talk, data)


def _plain_requests():
    write = nbd.request(nbd.WRITE, BLOCK, 2 * BLOCK) + noise(2 * BLOCK)
    read = nbd.request(nbd.READ, 0, 9 * BLOCK)
    return [mode + write + read + write + end for mode in (b"\0", b"\1") for end in (read, write[:50])]


@target(_plain_requests)
def nbd_lane(data):
    """Whether replies are structured, and then requests. Only over a real socket do they reach the C."""
    options = nbd.option(8) * (data[:1] == b"\1") + nbd.option(1)
    _real_volume()[0].write(0, b"so that the lane is open for writes")
    ours, theirs = socket.socketpair()

    def play_the_client():
        with theirs, suppress(ConnectionError):
            theirs.sendall(b"\0\0\0\3" + options + data[1:])
            theirs.shutdown(socket.SHUT_WR)
            while theirs.recv(1 << 20):
                pass

    with ThreadPoolExecutor(1) as pool, ours:
        pool.submit(play_the_client)
        peer = Peer(ours, "fuzzer", Limits(), threading.Semaphore())
        converse(lambda _, exports: talk(peer, exports), b"")


def _converse_in_iscsi(data, chap=None):
    settings = IscsiSettings(Address("127.0.0.1", 3260), chap)
    converse(
        lambda stream, exports: iscsi_connection.talk(stream, Targets(exports, settings), settings.address),
        data,
    )


@target(iscsi.conversations)
def iscsi_server(data):
    _converse_in_iscsi(data)


@target(lambda: [iscsi.chap_conversation()])
def iscsi_chap(data):
    _converse_in_iscsi(data, Chap(Account("user", b"initiator secret"), Account("disk", b"target's secret")))


def _standbys_blocks():
    return np.frombuffer(prose(4 * BLOCK), np.uint8).reshape(4, BLOCK).copy()


def _changes():
    """One block for each way to send it: as XOR, raw, as zeros, and compressed."""
    blocks = _standbys_blocks()
    blocks[0, 0], blocks[1], blocks[2] = 0, np.frombuffer(noise(BLOCK), np.uint8), 0
    known = np.arange(4) == 0
    change, payload = coding.encode(
        np.arange(4), kernels.checksums(blocks), blocks, known, _standbys_blocks()[known]
    )
    plain = decompress(payload[: change.packed], 1 << 20)
    return [struct.pack("<BH", change.blocks, len(plain)) + plain + payload[change.packed :]]


@target(_changes)
def mirror_change(data):
    """A count of blocks, the length of the part to compress, that part, and the raw blocks."""
    count, length = struct.unpack_from("<BH", data.ljust(3, b"\0"))
    packed, held = compress(data[3 : 3 + length]), _standbys_blocks()
    with suppress(ProtocolError):
        change, payload = Change(count, len(packed)), packed + data[3 + length :]
        lbas, blocks = coding.decode(change, payload, BLOCK, len(held), held.__getitem__)
        assert blocks.shape == (count, BLOCK) and set(lbas.tolist()) <= set(range(len(held)))
