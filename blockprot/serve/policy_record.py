"""What a volume remembers of its policy: the text, and when each copy and split mirror was last made."""

import threading
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from blockprot.errors import DamageError
from blockprot.history.manifest import Point
from blockprot.models.policy import Policy
from blockprot.serve.complaints import log
from blockprot.storage.disk import is_disk_full, save
from blockprot.storage.document import both_copies, decode_document, either_copy, encode_document
from blockprot.storage.posix import POSIX
from blockprot.volume.volume import Volume

_RECORD = "policy.record"
_KIND = "policy"


class Turn(Struct, frozen=True):
    time: float
    point: Point | None = None
    """What a split mirror holds, which may since have been pruned from the repository."""


class Record(Struct, frozen=True):
    repository: str
    source: str
    text: str
    turns: dict[str, Turn]
    """By destination."""


def load_record(path: Path, repository: str) -> Record | None:
    """None if there is none, or it was left by an earlier volume in this place. Raises ``DamageError``."""
    try:
        record = either_copy(
            _RECORD, lambda name: decode_document(_KIND, POSIX.read(path / name), Record, str(path / name))
        )
    except FileNotFoundError:
        return None
    return record if record.repository == repository else None


def sound_record(path: Path, repository: str) -> Record | None:
    """Takes a damaged record for none, which only makes every job due at once."""
    try:
        return load_record(path, repository)
    except DamageError:
        return None


class Recorder:
    def __init__(self, volume: Volume, policy: Policy) -> None:
        self._path = volume.path
        self._lock = threading.Lock()
        repository = volume.catalogue.config.id
        earlier = sound_record(volume.path, repository)
        source = str(Path(policy.source).absolute())
        self._record = Record(repository, source, policy.text, earlier.turns if earlier else {})
        self._save()

    def time_of(self, destination: str) -> float:
        turn = self._record.turns.get(destination)
        return turn.time if turn else 0.0

    def point_of(self, destination: str) -> int:
        turn = self._record.turns.get(destination)
        return turn.point.id if turn and turn.point else -1

    def note(self, destination: str, turn: Turn | None) -> None:
        with self._lock:
            others = {place: each for place, each in self._record.turns.items() if place != destination}
            self._record = replace(self._record, turns=others | ({destination: turn} if turn else {}))
            self._save()

    def _save(self) -> None:
        try:
            save(POSIX, self._path, dict.fromkeys(both_copies(_RECORD), encode_document(_KIND, self._record)))
        except OSError as error:
            if not is_disk_full(error):
                raise
            log.warning("There is no room to record the policy in %s.", self._path)
