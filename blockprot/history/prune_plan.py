"""What a prune is going to do, worked out from the manifests alone."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from blockprot.errors import DamageError, InputError
from blockprot.history.catalogue import Catalogue
from blockprot.history.digest import EMPTY
from blockprot.history.manifest import Manifest, Point
from blockprot.history.naming import When, resolve
from blockprot.history.retention import Retention, in_window, reasons_to_keep
from blockprot.layers import COUPLED, NEW, OLD, Layer


@dataclass(frozen=True)
class Kept:
    point: Point
    reasons: list[str]


@dataclass(frozen=True)
class PrunePlan:
    keep: list[Kept]
    drop: list[Point]
    expire: list[int]
    """The kept points whose logs have left the window of continuous history."""
    time_zone: str


@dataclass(frozen=True)
class Span:
    """Neighbouring points that go, and the next one that stays."""

    dropped: tuple[Manifest, ...]
    heir: Manifest

    @property
    def parent(self) -> int | None:
        return self.dropped[0].parent

    @property
    def fulls(self) -> list[Manifest]:
        return [manifest for manifest in self.dropped if is_full(manifest)]


def is_full(manifest: Manifest) -> bool:
    """A disk of zeros is its own full backup."""
    return manifest.full is not None or manifest.digest == EMPTY


def can_redo(layer: Layer) -> bool:
    return layer.keeps in (NEW, COUPLED)


def can_undo(layer: Layer) -> bool:
    return layer.keeps in (OLD, COUPLED)


def spans_of(manifests: Sequence[Manifest], dropped: Collection[int]) -> Iterator[Span]:
    first = 0
    for at, manifest in enumerate(manifests):
        if manifest.id not in dropped:
            if first < at:
                yield Span(tuple(manifests[first:at]), manifest)
            first = at + 1


def whole_chain(catalogue: Catalogue) -> tuple[Manifest, ...]:
    """Every manifest. With one lost, there is no telling what depends on what."""
    for _ in range(3):  # A point that is being added looks, for a moment, like one that is lost.
        if catalogue.is_whole(manifests := catalogue.manifests()):
            return manifests
        catalogue.refresh()
    raise DamageError(
        f"Some points of {catalogue.store.location} cannot be read, so nothing was changed; "
        "run 'blockprot check --repair'. If that leaves a gap, 'blockprot prune --cut-before POINT' removes it."
    )


def plan_cut(catalogue: Catalogue, at: When) -> PrunePlan:
    """For removing all that comes before a point. Only one that is stored in full can do without knowing what."""
    manifests = catalogue.manifests()
    first = resolve(manifests, at)
    earlier, later = manifests[: manifests.index(first)], manifests[manifests.index(first) :]
    if not is_full(first):
        raise InputError(
            f"Point {first.id} has no full backup; name one that has, or run 'blockprot backup'."
        )
    if pinned := [manifest.id for manifest in earlier if manifest.pinned]:
        raise InputError(f"Point {pinned[0]} is pinned; 'blockprot pin --remove' lets it go.")
    if not catalogue.is_whole((replace(first, parent=None), *later[1:])):
        raise DamageError(
            f"Some points after {first.id} cannot be read, so nothing was changed; name a later one."
        )
    return PrunePlan([Kept(m.point, ["after the cut"]) for m in later], [m.point for m in earlier], [], "UTC")


def plan_prune(
    catalogue: Catalogue, retention: Retention, *, now: float, window_s: float | None, live: bool
) -> PrunePlan:
    """``live`` says whether the volume's image is at hand."""
    manifests = whole_chain(catalogue)
    reasons = reasons_to_keep(manifests, retention, now)
    logged = [manifest for manifest in manifests if in_window(manifest, window_s, now)]
    # An instant is its interval's log, laid over the point before.
    for point in {point for m in logged for point in (m.parent, m.id) if point is not None}:
        reasons[point].append("continuous")
    for point in _immovable(catalogue.layer, manifests, live):
        reasons[point] = reasons[point] or ["full backup"]
    kept = [manifest for manifest in manifests if reasons[manifest.id]]
    return PrunePlan(
        keep=[Kept(manifest.point, reasons[manifest.id]) for manifest in kept],
        drop=[manifest.point for manifest in manifests if not reasons[manifest.id]],
        expire=[m.id for m in kept if m.log is not None and not in_window(m, window_s, now)],
        time_zone=retention.time_zone,
    )


def _immovable(layer: Layer, manifests: Sequence[Manifest], live: bool) -> list[int]:
    """The full backups that cannot move forward. Without redo, that takes undo from a later copy."""
    fulls = [manifest.id for manifest in manifests if is_full(manifest)]
    if can_redo(layer) or (can_undo(layer) and live):
        return []
    return fulls[-1:] if can_undo(layer) else fulls
