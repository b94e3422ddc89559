"""Work that a server repeats."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from blockprot.errors import BlockprotError
from blockprot.serve.complaints import Complaints, log

_LONGEST_WAIT_SECONDS = 3600.0


@dataclass(frozen=True)
class Job:
    name: str
    """As in "the scheduled NAME failed"."""
    every_s: float
    run: Callable[[], object]
    first_s: float | None = None
    """The wait before the first run, if not a whole period."""


class Schedule:
    """Each job has a thread, so a long one delays no other. It never overlaps itself, nor makes up missed turns."""

    def __init__(self) -> None:
        self.failures: Counter[str] = Counter()
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []

    def start(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            self.failures[job.name] = 0
            self._threads.append(
                threading.Thread(target=self._repeat, args=(job,), name=job.name, daemon=True)
            )
            self._threads[-1].start()

    def progress(self, task: str, done: float, total: float | None) -> None:
        """A ``Progress`` for long jobs, which cuts them short when the server stops."""
        if self._stopping.is_set():
            raise BlockprotError("The server is stopping.")

    def close(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def _repeat(self, job: Job) -> None:
        complaints = Complaints()
        due = time.monotonic() + (job.every_s if job.first_s is None else job.first_s)
        while not self._stopping.wait(min(due - time.monotonic(), _LONGEST_WAIT_SECONDS)):
            if time.monotonic() < due:
                continue
            try:
                job.run()
            except (BlockprotError, OSError) as error:
                self.failures[job.name] += 1
                complaints.warn(f"The scheduled {job.name} failed: {error}")
            except Exception:
                self.failures[job.name] += 1
                log.exception("The scheduled %s failed", job.name)
            due += job.every_s * (1 + (time.monotonic() - due) // job.every_s)
