"""The native path for plain requests, against the Python path that it stands in for."""

import os
import random
import threading

import pytest

from blockprot import StoppedError, Volume, kernels
from blockprot.serve.server import Server
from blockprot.serve.settings import Settings
from tests.support import nbd
from tests.support.volumes import flip, make_volume, noise, restored

pytestmark = pytest.mark.skipif(not kernels.make_lane, reason="the native kernels are not built")

BLOCK, BLOCKS = 4096, 64
START = noise(BLOCK * BLOCKS + 100)


def requests(seed):
    """Batches of writes that never overlap the batch's reads. Most are plain, and some are not."""
    rng = random.Random(seed)
    for _ in range(400):
        batch = []
        for block in rng.sample(range(0, BLOCKS, 2), rng.randint(1, 5)):
            offset, length = block * BLOCK, rng.choice([BLOCK] * 30 + [2 * BLOCK] * 9 + [512])
            data = bytes(length) if rng.random() < 0.02 else rng.randbytes(length)
            batch.append((nbd.WRITE, offset, data) if rng.random() < 0.6 else (nbd.READ, offset, length))
        odd = [(nbd.FLUSH, 0, 0), (nbd.READ, BLOCKS * BLOCK, 100), (nbd.READ, BLOCKS * BLOCK, BLOCK)]
        yield batch + [rng.choice(odd)] * (rng.random() < 0.1)


@pytest.mark.parametrize("structured", [False, True])
def test_clients_get_the_same_answers_with_and_without_it(tmp_path, monkeypatch, structured):
    outcomes = {}
    for name in ("native", "python"):
        volume = make_volume(tmp_path / name, START, block_size=BLOCK, journal_size=1 << 20, background=True)
        with (
            volume,
            Server(volume, Settings(socket=tmp_path / "s")),
            nbd.Client(tmp_path / "s", structured=structured) as client,
        ):
            answers = [client.ask(*batch) for batch in requests(1)]
            point = volume.point()
            outcomes[name] = answers, point.digest, point.blocks, volume.bytes_written, volume.bytes_read
            assert volume.catalogue.manifests()[-1].bytes_written == volume.bytes_written
            assert restored(volume, 0, tmp_path, via="undo") == START
        if name == "native":
            assert volume.lane.blocks_written * BLOCK > volume.bytes_written / 2
            assert volume.lane.blocks_read * BLOCK > volume.bytes_read / 2
        monkeypatch.setattr(kernels, "make_lane", None)
    assert outcomes["native"] == outcomes["python"]


@pytest.fixture
def volume(tmp_path):
    """With the lane open for writes."""
    with make_volume(tmp_path, START, block_size=BLOCK) as volume:
        volume.write(0, b"a" * BLOCK)
        yield volume


def test_its_records_are_flushed_and_replayed_like_any_other(volume):
    volume.flush()
    volume.write_many([(BLOCK, b"b" * 2 * BLOCK), (BLOCK, b"c" * BLOCK)])
    assert volume.lane.blocks_written == 3
    volume.flush()
    assert volume.backlog.journal.known_synced() == volume.lane.position
    volume.close(drain=False)
    with Volume.open(volume.path) as reopened:
        assert reopened.read(0, 3 * BLOCK)[::BLOCK] == b"acb"


def test_it_never_returns_a_damaged_block(volume):
    flip(volume.path / "image.raw", 5 * BLOCK)
    assert volume.read(5 * BLOCK, BLOCK) == START[5 * BLOCK : 6 * BLOCK]
    assert volume.healer.healed == 1


def test_it_waits_for_whoever_holds_the_writers_lock(volume):
    writer = threading.Thread(target=volume.write, args=(0, b"b" * BLOCK))
    with volume.writer.lock:
        writer.start()
        writer.join(0.2)
        assert volume.read(0, 1) == b"a"
    writer.join()
    assert volume.read(0, 1) == b"b"


def test_it_never_writes_into_a_batch_that_has_been_destaged(volume):
    volume.writer.drain()
    volume.write(BLOCK, b"b" * BLOCK)
    assert volume.point().blocks == 2


def test_it_closes_when_the_volume_stops(volume):
    volume.ledger.health.stop(OSError("a sync failed"))
    with pytest.raises(StoppedError):
        volume.write(0, b"b" * BLOCK)
    volume.close(drain=False)


def test_a_write_that_it_could_not_make_is_not_acknowledged(volume):
    with open(volume.path / "journal", "rb") as read_only:
        os.dup2(read_only.fileno(), volume.backlog.journal.file._fd)
    with pytest.raises(OSError, match="Bad file descriptor"):
        volume.write(0, b"b" * BLOCK)
    assert volume.read(0, BLOCK) == b"a" * BLOCK
    volume.close(drain=False)


@pytest.mark.parametrize("native", [True, False])
def test_an_append_fills_its_last_page_so_that_a_cold_journal_is_never_read(volume, native):
    journal = volume.backlog.journal
    page_end = (journal.end + 512 + BLOCK) // 4096 * 4096 + 4096
    journal.file.write(journal.end, b"\xff" * (page_end + 1 - journal.end))
    if native:
        assert volume.lane.write([(BLOCK, b"b" * BLOCK)])
    else:
        with volume.writer.lock:
            volume.write(BLOCK, b"b" * BLOCK)
    assert journal.end < page_end
    assert (
        journal.file.read(journal.end, page_end + 1 - journal.end) == bytes(page_end - journal.end) + b"\xff"
    )
