"""Scenarios in which a volume and its history change."""

import numpy as np

from blockprot.history.retention import Retention
from blockprot.progress import silent
from blockprot.storage.disk import is_disk_full
from blockprot.volume import transaction
from blockprot.volume.prune import pruner_of
from tests.crash.life import JOURNAL_SIZE, scenario
from tests.support.volumes import BLOCK


@scenario()
def create(life):
    life.record()
    life.create()


@scenario()
def create_over_another(life):
    life.start()
    life.close()
    life.record()
    life.create(force=True)


@scenario()
def write_and_flush(life):
    life.start()
    life.record()
    life.write()
    life.flush()
    life.write(BLOCK + 100, 2 * BLOCK)
    life.zero(300, 3 * BLOCK)
    life.write(len(life.content) - 150, 150)
    life.flush()
    life.write(0, 6 * BLOCK)
    life.close()


@scenario()
def close_on_a_full_disk(life):
    life.start()
    life.write()
    life.volume.close(drain=False)
    life.disk.capacity["main"] = 0
    life.open()
    life.record()
    try:
        life.close()
    except OSError as error:
        if not is_disk_full(error):
            raise
    del life.disk.capacity["main"]
    life.answered("a close that could only flush", since_flush=(life.content,))


@scenario()
def destage_with_a_journal_that_wraps(life):
    life.start()
    while life.volume.backlog.journal.tail.position < JOURNAL_SIZE * 3 // 4:
        life.write()
    life.record()
    while life.volume.backlog.journal.tail.position < JOURNAL_SIZE * 3 // 2:
        life.write()
        if life.rng.random() < 0.3:
            life.flush()
    life.destage()
    life.write()
    life.flush()


@scenario()
def merge_runs(life):
    life.start()
    for _ in range(16):
        life.write(life.rng.randrange(4) * BLOCK, BLOCK)
        life.destage()
    life.record()
    life.merge_runs()


@scenario()
def point(life):
    life.start()
    life.write(0, 3 * BLOCK)
    life.destage()
    life.write(BLOCK + 7, 40)
    life.zero(2 * BLOCK, 2 * BLOCK)
    life.write()
    life.record()
    life.point()


@scenario()
def backup(life):
    life.start()
    life.write()
    life.record()
    life.backup()


@scenario()
def ingest(life):
    life.start()
    life.write()
    life.record()
    life.ingest()


@scenario()
def rollback(life):
    life.start(points=1)
    life.record()
    life.rollback(0)


@scenario()
def apply_a_mirrored_batch(life):
    life.start()
    new = life.bytes(6 * BLOCK) + life.content[6 * BLOCK :]
    blocks = np.frombuffer(new, np.uint8, 6 * BLOCK).reshape(6, BLOCK).copy()
    life.expect(whole=(None, new))
    life.record()
    with life.volume.writer.lock, life.volume.ledger.health.guarding():
        transaction.stage(life.volume, [(np.arange(6), blocks)], len(new), seal=False, name=None, digest=None)
        transaction.apply(life.volume, silent)
    life.became(new, "the batch")


@scenario()
def shrink(life):
    life.start()
    life.record()
    life.resize(4 * BLOCK + 77)


@scenario()
def grow(life):
    life.start()
    life.record()
    life.resize(15 * BLOCK + 1)


@scenario()
def continuous(life):
    life.start()
    life.record()
    life.keep_continuous(1e9)
    for _ in range(2):
        life.write(BLOCK, 2 * BLOCK)
        life.note_instant()
    life.point()


@scenario("cup", "cow", "incremental")
def prune_the_oldest(life):
    life.start(points=2)
    _prune(life, keep={1, 2}, last=2)


@scenario()
def prune_between(life):
    life.start(points=3)
    pruner_of(life.volume).pin(0)
    _prune(life, keep={0, 3}, last=1)


def _prune(life, keep, last):
    sealed = life.promise.sealed
    life.expect(
        sealed={number: sealed[number] for number in keep},
        possible={number: (sealed[number],) for number in sealed.keys() - keep},
    )
    life.record()
    if not pruner_of(life.volume, life.clock).prune(Retention(last=last)).no_room:
        life.answered("prune", possible={})
