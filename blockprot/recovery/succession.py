"""What a point inherits when the points before it are dropped."""

from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from blockprot.history.digest import EMPTY
from blockprot.history.extents import in_chunks
from blockprot.history.manifest import Manifest, PackRef, Packs
from blockprot.history.merge import merge
from blockprot.history.prune_plan import Span, can_redo
from blockprot.history.records import chunk_blocks
from blockprot.history.shelf import Shelf
from blockprot.progress import Progress
from blockprot.recovery.changes import written
from blockprot.recovery.move_full import move_full
from blockprot.recovery.timeline import RepositorySource, Source, position_of
from blockprot.recovery.view import View


def succeed(source: Source, span: Span, progress: Progress) -> Manifest:
    """Stores the packs of the heir's next revision, and returns that. Raises ``DamageError``."""
    catalogue, members = source.catalogue, (*span.dropped, span.heir)
    intervals = () if span.parent is None else members
    deltas = [manifest.delta for manifest in intervals if manifest.delta]
    heir = replace(
        span.heir,
        parent=span.parent,
        delta=deltas[0] if len(deltas) == 1 else merge(catalogue.layer, catalogue.shelf, deltas, progress),
        full=_inherited_full(source, span, progress) if span.fulls else span.heir.full,
        log=None,
        log_s=None,
        bytes_written=sum(manifest.bytes_written for manifest in intervals),
        bytes_read=sum(manifest.bytes_read for manifest in intervals),
    )
    if span.fulls:
        # The full backup that goes may be the only way round a damaged pack that stays.
        unread = {ref for manifest in members for ref in manifest.packs}
        if span.fulls == [span.dropped[0]] and span.heir.full is None:
            unread -= set(span.dropped[0].full or ())
        _read_through(catalogue.shelf, (r for r in heir.delta + (heir.full or ()) if r in unread), progress)
    return heir


def stand_alone(shelf: Shelf, full: Manifest, progress: Progress) -> Manifest:
    """The next revision of a point that is stored in full, as the oldest. Raises ``DamageError``."""
    _read_through(shelf, full.full or (), progress)
    return replace(full, parent=None, delta=(), log=None, log_s=None, bytes_written=0, bytes_read=0)


def _inherited_full(source: Source, span: Span, progress: Progress) -> Packs:
    heir, last = span.heir, span.fulls[-1]
    if heir.full is not None or heir.digest == EMPTY:
        return heir.full or ()
    repository = RepositorySource(source.catalogue)
    views = [View(repository, heir)]
    if not can_redo(source.catalogue.layer):
        views.append(View(source, heir))  # What was last written before the heir is then only in the image.
    since = written(repository.timeline(), position_of(last.id), position_of(heir.id))
    return move_full(source.catalogue.shelf, last.full or (), since, views, progress)


def _read_through(shelf: Shelf, packs: Iterable[PackRef], progress: Progress) -> None:
    for ref in packs:
        progress("Verifying", 0, None)
        for rows in in_chunks(np.arange(ref.records), chunk_blocks(shelf.block_size)):
            shelf.read_delta(ref, rows)
