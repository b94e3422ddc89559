"""Running a user's check on past states of a volume, whether or not it is being served."""

import errno
import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from blockprot.errors import BlockprotError, InputError
from blockprot.progress import Progress, silent
from blockprot.recovery.bisect import Bisected, Moment, Trial, Verdict, bisect
from blockprot.serve import operations
from blockprot.serve.control import operation
from blockprot.serve.exports import Export, Exports
from blockprot.serve.listeners import Listener
from blockprot.serve.nbd.connection import talk
from blockprot.serve.nbd.uri import uri_of
from blockprot.serve.peer import Limits
from blockprot.storage.posix import POSIX
from blockprot.volume.locations import repository_at
from blockprot.volume.state import load_state
from blockprot.volume.volume import Volume

_PLACEHOLDER = re.compile(r"(?<!\$)\{(uri|file|point)\}")
_SKIP_CODE = 125
_POLL_SECONDS = 0.01


@dataclass(frozen=True)
class Check:
    command: Sequence[str]
    file: bool = False
    """Whether to restore a scratch file even though the command has no ``{file}``."""
    scratch: Path | None = None
    """The directory for that file."""

    @property
    def wants_file(self) -> bool:
        named = any("file" in _PLACEHOLDER.findall(word) for word in self.command)
        return named or self.file or self.scratch is not None


def bisect_volume(
    path: Path, check: Check, good: str | None, bad: str | None, report: Callable[[Trial], None]
) -> Bisected:
    """The command's standard output goes to standard error."""
    if load_state(POSIX, path).continuous_s and operations.status(path).unsealed:
        operations.point(path, None)  # Otherwise the latest writes could not be searched.
    past = repository_at(str(path))

    def judge(moment: Moment) -> Verdict:
        verdict = _try(path, check, moment)
        report(Trial(moment, verdict))
        return verdict

    return bisect(past, judge, good=good, bad=bad)


def _try(path: Path, check: Check, moment: Moment) -> Verdict:
    """A state that cannot be read is skipped, since the fault is then not in what the disk held."""
    with (
        tempfile.TemporaryDirectory(prefix="blockprot-") as private,
        tempfile.TemporaryDirectory(prefix="blockprot-", dir=check.scratch) as scratch,
        ThreadPoolExecutor(1) as pool,
    ):
        socket = Path(private, "nbd.sock")
        values = {"uri": uri_of(socket, tls=False).replace("/?", f"/@{moment.at}?", 1), "point": moment.at}
        if check.wants_file:
            values["file"] = os.path.abspath(os.path.join(scratch, "disk.raw"))
            request = operations.RestoreRequest(moment.at, Path(values["file"]), "auto", False, False)
            if operations.restore(str(path), request, silent).refusal:
                return Verdict.SKIP
        serving = pool.submit(export_moment, path, moment, socket, silent)
        try:
            while not socket.exists():
                if wait([serving], _POLL_SECONDS).done:
                    serving.result()
            verdict = _run(check.command, values)
        finally:
            while not serving.done():
                socket.unlink(missing_ok=True)
                wait([serving], _POLL_SECONDS)
        return Verdict.SKIP if serving.result() and verdict is Verdict.BAD else verdict


def _run(command: Sequence[str], values: dict[str, str]) -> Verdict:
    words = [_PLACEHOLDER.sub(lambda found: values[found[1]], word) for word in command]
    environment = os.environ | {f"BLOCKPROT_{name.upper()}": value for name, value in values.items()}
    try:
        code = subprocess.run(words, env=environment, stdout=2, check=False).returncode
    except OSError as error:
        raise InputError(f"The command {words[0]!r} cannot be run: {error.strerror}.") from None
    if not 0 <= code <= 127:
        ending = f"was killed by signal {-code}" if code < 0 else f"exited with {code}"
        raise BlockprotError(f"The command {ending} at {values['point']}, which ends the search.")
    return Verdict.GOOD if code == 0 else Verdict.SKIP if code == _SKIP_CODE else Verdict.BAD


class _OneMoment(Exports):
    """Whatever export a client asks for, it cannot reach the live disk."""

    def __init__(self, volume: Volume, moment: Moment) -> None:
        super().__init__(volume)
        self._export = super().open(f"@{moment.at}")
        self.unreadable = False

    def open(self, name: str) -> Export:
        return super().open(name) if name not in ("", self._export.name) else self._export

    def errno_of(self, error: Exception, *, writing: bool) -> int:
        code = super().errno_of(error, writing=writing)
        self.unreadable |= code == errno.EIO
        return code


@operation(writes=False)
def export_moment(volume: Volume, moment: Moment, socket: Path, progress: Progress) -> bool:
    """Serves on a socket until that is removed, or the caller is gone. Returns whether any read failed."""
    exports, limits = _OneMoment(volume, moment), Limits()
    seats = threading.Semaphore(limits.clients)
    with closing(Listener(socket, lambda peer: talk(peer, exports), limits, seats)):
        while socket.exists():
            progress("Serving", 0, None)
            time.sleep(_POLL_SECONDS)
    return exports.unreadable
