"""Recovery under contention: who is hit by each failure, and when each is running again."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from blockprot.design.shared.protection import Copy
from blockprot.design.shared.space import Choice, Placement, Space
from blockprot.design.shared.usage import Usage

# Keeps a rebuild over a path with nothing to spare finite, so that buying a unit shows a saving.
_TRICKLE = 1.0


class Source(NamedTuple):
    """A surviving copy, the slots that limit how fast it is kept up, and the path back from it."""

    name: str
    copy: Copy
    fed_through: tuple[int, ...]
    path: tuple[int, ...]
    """Empty for a failover, which moves no data."""

    def loss(self, supply: Sequence[float]) -> float:
        return self.copy.lag + self.copy.in_flight / min([supply[slot] for slot in self.fed_through])


class Recovery(NamedTuple):
    application: int
    source: Source
    start: float
    end: float
    loss: float


def sources(space: Space, application: int, choice: Choice, scope: str) -> list[Source]:
    """The copies that survive the failure of its array or site and, on some hardware, are the freshest."""
    protection = space.protections[application][choice.protection]
    found = []
    if protection.in_mirror and choice.mirror is not None:
        network = space.network(choice.primary, choice.mirror)
        if protection.technique.failover:
            return [Source("mirror", protection.in_mirror, (network,), ())]
        found.append(
            Source("mirror", protection.in_mirror, (network,), (choice.mirror, network, choice.primary))
        )
    name, copy = ("library", protection.in_library) if scope == "array" else ("vault", protection.in_vault)
    if copy:
        path = (space.library(choice.primary), choice.primary)
        found.append(Source(name, copy, path, path))
    if len(found) == 1:
        return found
    stalest = min(source.loss(space.bottom_rates) for source in found)
    return [source for source in found if source.loss(space.top_rates) <= stalest]


class Failure:
    """The loss of one array or one site, ready to be simulated with any amount of hardware."""

    def __init__(self, usage: Usage, scope: str, where: int, victims: list[tuple[int, Choice]]) -> None:
        space = usage.space
        self.space, self.scope, self.where = space, scope, where
        failures = space.problem.failures
        self.rate = failures.array_rate if scope == "array" else failures.site_rate
        self.victims = [(index, sources(space, index, choice, scope)) for index, choice in victims]
        self.slots = sorted({s for _, found in self.victims for f in found for s in f.fed_through + f.path})
        """The slots whose bandwidth bears on this recovery."""
        self._busy = list(usage.rate)
        for index, choice in victims:
            failover = space.protections[index][choice.protection].technique.failover
            for slot, load in space.loads(index, choice):
                if not (failover and slot == choice.mirror):
                    self._busy[slot] -= load.rate

    def simulate(self, supply: Sequence[float]) -> Iterator[Recovery]:
        """Victims go in order of priority, and a rebuild has its whole path to itself."""
        failures = self.space.problem.failures
        free_at: dict[int, float] = {}
        for application, found in self.victims:
            source = found[0] if len(found) == 1 else min(found, key=lambda one: one.loss(supply))
            loss = source.loss(supply)
            if not source.path:
                yield Recovery(application, source, 0.0, failures.failover_time, loss)
                continue
            # Every path ends at the primary array, which is the one under repair.
            start = max(
                failures.repair_time, source.copy.fetch_time, *[free_at.get(s, 0) for s in source.path]
            )
            spare = min([supply[slot] - self._busy[slot] for slot in source.path])
            end = start + source.copy.restore_bytes / max(spare, _TRICKLE)
            free_at.update(dict.fromkeys(source.path, end))
            yield Recovery(application, source, start, end, loss)


def failures_of(usage: Usage, placement: Placement) -> list[Failure]:
    """Every failure that can happen and that takes an application down."""
    space = usage.space
    hit: dict[tuple[str, int], list[tuple[int, Choice]]] = {}
    # Like applications go in the order of their choices, so that swapping their names changes nothing.
    queue = sorted((space.priority[index], choice, index) for index, choice in enumerate(placement) if choice)
    for _, choice, application in queue:
        hit.setdefault(("array", choice.primary), []).append((application, choice))
        hit.setdefault(("site", space.site_of[choice.primary]), []).append((application, choice))
    scopes = possible_scopes(space)
    return [
        Failure(usage, scope, where, hit[scope, where]) for scope, where in sorted(hit) if scope in scopes
    ]


def possible_scopes(space: Space) -> dict[str, float]:
    """The yearly rate of each hardware failure that is not ruled out."""
    failures = space.problem.failures
    return {
        scope: rate for scope, rate in (("array", failures.array_rate), ("site", failures.site_rate)) if rate
    }
