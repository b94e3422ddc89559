"""Going over a whole past disk, and proving against its digest that nothing was missed."""

from collections.abc import Callable

from blockprot.history.digest import EMPTY, advance
from blockprot.history.extents import Extents
from blockprot.progress import Progress
from blockprot.recovery.engine import Recovered
from blockprot.recovery.view import View


class ContradictionError(Exception):
    """Every block seemed to be accounted for, yet the digest differs."""


def walk(view: View, take: Callable[[Recovered], None], task: str, progress: Progress) -> Extents:
    """Hands over every block that is not zeros, in order, and returns those that cannot be recovered."""
    digest = EMPTY
    lost: list[Extents] = []
    unknown: list[Extents] = []
    for found in view.recover_all(unknown):
        take(found)
        digest = advance(digest, found.lbas, None, found.sums)
        if not found.ok.all():
            lost.append(Extents.of(found.lbas[~found.ok & found.known]))
            unknown.append(Extents.of(found.lbas[~found.known]))
        progress(task, int(found.lbas[-1]) + 1, view.block_count)
    if digest == view.digest:
        return Extents.union(lost)  # and the digest proves that every unknown block is zeros
    if not any(unknown):
        raise ContradictionError
    return Extents.union(lost + unknown)


def persist(view: View, attempt: Callable[[], Extents]) -> Extents:
    """Runs a ``walk``, and again on all of history if the nearest copy misled it. Returns what is lost."""
    while True:
        try:
            return attempt()
        except ContradictionError:
            if not view.recoverer.widen():
                return Extents([(0, view.block_count)])


def unrecoverable(view: View, progress: Progress) -> Extents:
    """Really recovers every block, keeps none, and returns those that it could not."""
    return persist(view, lambda: walk(view, lambda found: None, "Verifying", progress))
