"""Putting the image and its table right, from history.

Only bytes that match a believed checksum are written, so an interrupted repair leaves less damage, never more.
"""

from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from blockprot import kernels
from blockprot.history.extents import Extents
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Lbas, Mask
from blockprot.progress import Progress
from blockprot.recovery.findings import Notes
from blockprot.recovery.timeline import NOW
from blockprot.recovery.versions import Versions
from blockprot.storage.disk import File
from blockprot.volume.check import wrong_size
from blockprot.volume.check_image import ImageDamage, believed_sums, live_of, survey_image
from blockprot.volume.image import Image
from blockprot.volume.ledger import Destaged, Ledger
from blockprot.volume.state import SUMS

UNPROVED = (
    "The live disk cannot be proved right. --accept-loss takes the image as it stands, and starts from it."
)


def mend_image(
    ledger: Ledger, damage: ImageDamage, notes: Notes, progress: Progress, *, blocks: bool
) -> None:
    """Mends the table and, with ``blocks``, the image. Safe while the volume is being written."""
    image, mender = live_of(ledger).image, _Mender(ledger, damage)
    todo = damage.entries | (damage.blocks if blocks else Extents())
    healed, listed, done = [], [], 0
    ledger.health.check()
    try:
        with ledger.lock:
            if resized := blocks and wrong_size(ledger) is not None and not image.file.is_device:
                image.resize(ledger.state.size)
        for lbas in todo.chunks(chunk_blocks(image.block_size)):
            with ledger.lock:
                if applying := live_of(ledger).applying:
                    lbas = np.delete(lbas, applying.rows_of(lbas)[0])
                written, entered = mender.mend(lbas, blocks)
            healed.append(Extents.of(lbas[written]))
            listed.append(Extents.of(lbas[entered]))
            done += len(lbas)
            progress("Healing the image", done, todo.blocks)
        if todo or resized:
            image.sync()
    except OSError as error:
        ledger.health.judge(error)
        raise
    name = ledger.path / ledger.state.image
    if resized:
        notes.repaired.append(f"Gave {name} its size of {ledger.state.size:,} bytes again.")
    if any(healed):
        notes.repaired.append(f"Wrote {Extents.union(healed).describe()} of {name} again, from history.")
    if any(listed):
        notes.repaired.append(f"Wrote the checksums of {Extents.union(listed).describe()} again.")


def replace_missing(ledger: Ledger, notes: Notes, progress: Progress, *, accept_loss: bool) -> None:
    """Builds a lost image or table under another name, so that a half-built one is never taken for the disk."""
    disk, state = ledger.disk, ledger.state
    table, image = ledger.path / SUMS, ledger.path / state.image
    drafts = {
        path: path.with_name(f".{path.name}.partial") for path in (table, image) if not disk.exists(path)
    }
    device = state.adopted and image.is_relative_to("/dev") and not image.is_relative_to("/dev/shm")
    if image in drafts and (device or not disk.exists(image.parent)):
        notes.advice.append(f"{image} is out of reach; attach or mount it, and repair again.")
        return
    with ExitStack() as files:
        for draft in drafts.values():
            disk.remove(draft)
            files.callback(disk.remove, draft)

        def opened(path: Path) -> File:
            file = disk.open(drafts[path], "create") if path in drafts else disk.open(path, "write")
            return files.enter_context(closing(file))

        both = Image(opened(image), opened(table), state.size, state.config.block_size)
        if image in drafts:
            both.resize(state.size)
        ledger.live = Destaged(both, None, None)
        files.callback(setattr, ledger, "live", None)
        damage = survey_image(ledger, progress)
        if not (damage.proved or accept_loss):
            notes.advice.append(UNPROVED)
            return
        mend_image(ledger, damage, Notes(), progress, blocks=image in drafts)
        both.sync()
        for path, draft in drafts.items():  # The table comes first: without it, holes would pass for zeros.
            disk.rename(draft, path)
            disk.sync_directory(path.parent)
            notes.repaired.append(f"Made {path} again.")


def take_as_it_stands(image: Image) -> None:
    """Makes the table agree with whatever the image holds."""
    for lbas in image.chunks(thorough=True):
        image.write_sums(lbas, kernels.checksums(image.read(lbas)))
    image.sync()


class _Mender:
    def __init__(self, ledger: Ledger, damage: ImageDamage) -> None:
        self._ledger = ledger
        self._damage = damage
        self._history = Versions(ledger, "redo")

    def mend(self, lbas: Lbas, blocks: bool) -> tuple[Mask, Mask]:
        """Returns which blocks it wrote, and which entries. The caller holds the ledger's lock."""
        image, damage = live_of(self._ledger).image, self._damage
        sums, actual = image.sums(lbas), kernels.checksums(image.read(lbas))
        guessed = np.zeros(len(lbas), bool)
        if not damage.table_holds:
            sums, guessed = believed_sums(self._history, lbas, sums, actual)
        past_end = lbas * image.block_size >= image.size
        sums[past_end] = 0
        entered = damage.entries.contains(lbas) & (damage.proved | ~guessed | past_end)
        if entered.any():
            image.write_sums(lbas[entered], sums[entered])
        written = (actual != sums) & ~past_end & blocks
        if written.any():
            found = self._history.recover(NOW, lbas[written])
            found.blocks[sums[written] == 0] = 0
            right = kernels.checksums(found.blocks) == sums[written]
            written[written] = right
            if right.any():
                image.write(lbas[written], sums[written], kernels.select(found.blocks, right))
        return written, entered
