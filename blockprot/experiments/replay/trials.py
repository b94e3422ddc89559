"""Destroying one end of a volume's history, and seeing which points can be had from the other."""

import random
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from tempfile import TemporaryFile
from typing import Literal

from blockprot.errors import DamageError
from blockprot.experiments.replay.reference import Fingerprint, Reference
from blockprot.experiments.replay.results import Tally
from blockprot.experiments.replay.script import Script, Seal
from blockprot.experiments.replay.settings import BLOCK, Settings
from blockprot.history.extents import Extents, spread
from blockprot.progress import Progress, silent
from blockprot.recovery.engine import Recovered
from blockprot.recovery.recoverer import Via
from blockprot.recovery.repository import Past, Repository
from blockprot.recovery.verify import persist, walk
from blockprot.recovery.view import View
from blockprot.volume.state import HISTORY, IMAGE
from blockprot.volume.volume import Volume

Expected = Mapping[int, bytes]
"""The fingerprint of each point to verify."""

_AUTO_BYTES = 4 << 30
_AUTO_FEWEST, _AUTO_MOST = 32, 100


def choose_points(points: int, touched_bytes: int, settings: Settings) -> list[int]:
    """All of them, or a seeded sample with the two ends, which are the furthest to undo and to redo."""
    most = settings.verify
    if most == "auto":
        most = min(max(_AUTO_BYTES // touched_bytes, _AUTO_FEWEST), _AUTO_MOST)
    if most == "all" or points <= most:
        return list(range(points))
    between = random.Random(settings.seed).sample(range(1, points - 1), most - 2)
    return [0, *sorted(between), points - 1]


def expect(script: Script, points: Collection[int], directory: Path, progress: Progress) -> Expected:
    """Plays the script on the reference."""
    with TemporaryFile(dir=directory) as file:
        reference = Reference(file, spread(script.touched.firsts, script.touched.ends), BLOCK)
        for lbas in script.touched.chunks(1024):
            reference.fill(int(lbas[0]), script.content.at_start(lbas))
        found, point = {0: reference.fingerprint()}, 0
        for step in script.steps():
            if isinstance(step, Seal):
                point += 1
                if point in points:
                    found[point] = reference.fingerprint()
                    progress("Building the reference", len(found), len(points))
                continue
            for offset, data in step.writes:
                reference.write(offset, data)
            for offset, length in step.trims:
                reference.trim(offset, length)
    return found


def try_redo(volume: Path, expected: Expected, tick: Callable[[], None]) -> Tally:
    """Takes the live image out of the volume, and gives recovery nothing but the repository."""
    aside = (volume / IMAGE).rename(volume.with_name(f"{volume.name}.lost"))
    try:
        return _try(Repository.open(volume / HISTORY), "redo", expected, tick)
    finally:
        aside.rename(volume / IMAGE)


def try_undo(volume: Path, expected: Expected, tick: Callable[[], None]) -> Tally:
    """Deletes the full backup, for good."""
    for manifest in Repository.open(volume / HISTORY).catalogue.manifests():
        for pack in manifest.full or ():
            (volume / HISTORY / pack.name).unlink()
    with Volume.open(volume, read_only=True) as opened:
        return _try(opened, "undo", expected, tick)


def _try(past: Past, via: Via, expected: Expected, tick: Callable[[], None]) -> Tally:
    outcomes = Counter[Literal["recovered", "refused", "wrong"]]()
    for point, wanted in expected.items():
        found = _recover(past.view(point, via=via))
        outcomes["refused" if found is None else "recovered" if found == wanted else "wrong"] += 1
        tick()
    return Tally(outcomes["recovered"], outcomes["refused"], outcomes["wrong"])


def _recover(view: View) -> bytes | None:
    """The fingerprint of all that a restore would write, or None if it would refuse."""
    fingerprint = Fingerprint()

    def take(found: Recovered) -> None:
        if (found.known & ~found.ok).any():
            raise DamageError("One lost block settles it.")
        fingerprint.add(found.lbas, found.blocks)

    def attempt() -> Extents:
        nonlocal fingerprint
        fingerprint = Fingerprint()
        return walk(view, take, "", silent)

    try:
        return None if persist(view, attempt) else fingerprint.value()
    except DamageError:
        return None
