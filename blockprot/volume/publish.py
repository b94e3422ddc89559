"""Moving sealed intervals from staging to the repository, each as one delta."""

from collections import deque

from blockprot.history.manifest import Manifest
from blockprot.history.merge import merge
from blockprot.volume.ledger import Ledger
from blockprot.volume.state import Mark, Run

_MOST_OPEN_RUNS = 16


class Publisher:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.recent: deque[Manifest] = deque(maxlen=1024)

    def step(self) -> bool:
        state = self._ledger.state
        runs = [run for run in state.runs if run.point == state.published + 1]
        if state.marks:
            self._ledger.claim()
            self._publish(state.marks[0], self._merge(runs) if len(runs) > 1 else runs[0])
        elif len(runs) >= _MOST_OPEN_RUNS:
            # Otherwise staging would grow without limit on a volume that is written but seldom sealed.
            self._ledger.claim()
            self._merge(_similar_in_size(runs))
        else:
            return False
        return True

    def _merge(self, runs: list[Run]) -> Run:
        ledger = self._ledger
        deltas = [run.delta for run in runs if run.delta]
        logs = [run.log for run in runs]
        merged = Run(
            point=runs[0].point,
            delta=deltas[0] if len(deltas) == 1 else merge(ledger.catalogue.layer, ledger.staging, deltas),
            log=None if None in logs else tuple(ref for log in logs for ref in log or ()),
            bytes_written=sum(run.bytes_written for run in runs),
            bytes_read=sum(run.bytes_read for run in runs),
        )
        before, after = {ref for run in runs for ref in run.packs}, set(merged.packs)
        with ledger.lock:
            current = ledger.state.runs
            at = next(number for number, run in enumerate(current) if run is runs[0])
            try:
                ledger.commit(runs=(*current[:at], merged, *current[at + len(runs) :]))
            except OSError:
                if not ledger.health.failure:
                    ledger.staging.delete(ref for ref in merged.packs if ref not in before)
                raise
        ledger.staging.delete(ref for run in runs for ref in run.packs if ref not in after)
        return merged

    def _publish(self, mark: Mark, run: Run) -> None:
        ledger = self._ledger
        assert mark.digest
        manifest = Manifest(
            id=mark.id,
            parent=ledger.state.published,
            time_us=mark.time_us,
            size=mark.size,
            digest=mark.digest,
            name=mark.name,
            delta=run.delta,
            log=run.log,
            log_s=None if run.log is None else ledger.state.continuous_s,
            bytes_written=run.bytes_written,
            bytes_read=run.bytes_read,
        )
        ledger.catalogue.append(manifest, ledger.staging.store)
        self.recent.append(manifest)
        with ledger.lock:
            state = ledger.state
            ledger.commit(
                published=mark.id, published_us=mark.time_us, marks=state.marks[1:], runs=state.runs[1:]
            )
        ledger.staging.delete(run.packs)


def _similar_in_size(runs: list[Run]) -> list[Run]:
    """Leaves out leading runs that outweigh all the later ones, so that no record is rewritten many times."""
    sizes = [sum(ref.records for ref in run.delta) for run in runs]
    first = 0
    while first < len(runs) - 2 and sizes[first] > sum(sizes[first + 1 :]):
        first += 1
    return runs[first:]
