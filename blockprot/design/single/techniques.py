"""The cost, loss and restore size of each way to protect one application, before recovery is chosen."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from blockprot.design.counting import units_for
from blockprot.design.plan import Item, Settings
from blockprot.design.single.problem import Backups, Cup, Mirroring, SingleProblem, Tape
from blockprot.models.formulas import (
    Protocol,
    backup_bandwidth,
    cumulative_sizes,
    mirror_bandwidth,
    mirror_loss,
)

T = TypeVar("T")


@dataclass(frozen=True)
class Units:
    """The links or drives of a scheme, and the libraries that house the drives."""

    kind: str
    name: str
    unit: str
    rate: float
    price: float
    most: int
    housing_price: float = 0.0
    per_housing: int = 1
    fewest_housings: int = 0
    empty_housings: int = 0


@dataclass(frozen=True)
class Restore:
    loss: float
    size: float
    fetch_time: float = 0.0


@dataclass(frozen=True)
class Scheme:
    """A technique with its windows, on one kind of link or tape."""

    technique: str
    settings: Settings
    units: Units
    demand: float
    """The bandwidth that the units must carry."""
    restores: Mapping[str, Restore]
    items: tuple[Item, ...]
    windows: tuple[float, ...] = ()
    """The windows whose unique update rate it rests on."""


def schemes(problem: SingleProblem) -> Iterator[Scheme]:
    if problem.mirroring:
        yield from _mirrors(problem, problem.mirroring)
    if problem.backups:
        for schedule, tape in itertools.product(_schedules(problem, problem.backups), problem.tapes):
            yield _backup(problem, problem.backups, tape, *schedule)
    if problem.cup:
        yield from _cups(problem, problem.cup)


def reload_limit(problem: SingleProblem) -> float:
    return problem.array.reload_rate * _arrays(problem)


def _arrays(problem: SingleProblem) -> int:
    return problem.array.enclosures(problem.application.workload.size)


def _either(fixed: T | None, offered: Sequence[T]) -> Sequence[T]:
    return offered if fixed is None else (fixed,)


def _links(problem: SingleProblem) -> Iterator[Units]:
    for network in problem.networks:
        most = min(network.max_links, int(reload_limit(problem) / network.link_rate + 1e-9))
        yield Units("network", network.name, "link", network.link_rate, network.link_price, most)


def _over_network(problem: SingleProblem, loss: float, size: float) -> dict[str, Restore]:
    return {"array": Restore(loss, size / _arrays(problem)), "site": Restore(loss, size)}


def _mirrors(problem: SingleProblem, mirroring: Mirroring) -> Iterator[Scheme]:
    workload = problem.application.workload
    copy = Item(
        "mirror array",
        problem.array.cost(workload.size),
        units=problem.array.disks(workload.size),
        unit="disk",
    )
    for protocol, links in itertools.product(mirroring.protocols, _links(problem)):
        for batch in _either(problem.fixed.batch, mirroring.batches) if protocol is Protocol.BATCH else [0.0]:
            loss = mirror_loss(workload, protocol, batch, mirroring.buffer)
            yield Scheme(
                technique=protocol.value,
                settings=Settings("rebuild", mirror=protocol.value, mirror_window_s=batch or None),
                units=links,
                demand=mirror_bandwidth(workload, protocol, batch),
                restores=_over_network(problem, loss, workload.size),
                items=(copy,),
                windows=(batch,) if batch else (),
            )


def _schedules(problem: SingleProblem, backups: Backups) -> Iterator[tuple[float, float, int]]:
    fixed = problem.fixed
    for count in _either(fixed.incrementals, backups.incrementals):
        for full in _either(fixed.full_window, backups.full_windows):
            # With no incrementals, the backup after a full is the next full.
            intervals = (
                _either(fixed.incremental_interval, backups.incremental_intervals) if count else [full]
            )
            yield from ((full, interval, count) for interval in intervals if interval <= full)


def _backup(
    problem: SingleProblem, backups: Backups, tape: Tape, full: float, interval: float, count: int
) -> Scheme:
    size, off_site = problem.application.workload.size, "site" in problem.scopes
    incrementals = cumulative_sizes(problem.application.workload, full, interval, count)
    last, cycle = incrementals[-1] if count else 0.0, full + count * interval
    tapes = 2 * units_for(size, tape.size) + sum(units_for(each, tape.size) for each in incrementals)

    def whole_tapes(share: float) -> float:
        return (units_for(size * share, tape.size) + units_for(last * share, tape.size)) * tape.size

    items = [Item("tapes", tapes * tape.price, tape.name, units=tapes, unit="tape")]
    return Scheme(
        technique="tape",
        settings=Settings(
            "rebuild",
            layer="incremental" if count else None,
            point_interval_s=interval,
            retention_s=cycle,
            full_interval_s=cycle,
            full_window_s=full,
            incrementals=count,
        ),
        units=Units(
            *("drives", tape.name, "drive", tape.drive_rate, tape.drive_price),
            most=int(reload_limit(problem) / tape.drive_rate + 1e-9),
            housing_price=backups.library_price,
            per_housing=backups.library_drives,
            fewest_housings=units_for(tapes, backups.library_tapes),
            empty_housings=int(off_site),
        ),
        demand=backup_bandwidth(size, full, last, interval),
        restores={
            "array": Restore(full + interval, whole_tapes(1 / _arrays(problem))),
            "site": Restore(2 * cycle + full, whole_tapes(1), backups.fetch_time),
        },
        items=(*items, Item("vault", backups.vault_cost)) if off_site else tuple(items),
        windows=(full, cycle - interval) if count else (),
    )


def _cups(problem: SingleProblem, cup: Cup) -> Iterator[Scheme]:
    workload, fixed = problem.application.workload, problem.fixed
    points = _either(fixed.point_interval, cup.point_intervals)
    fulls = _either(fixed.full_interval, cup.full_intervals)
    for point, full, links in itertools.product(points, fulls, _links(problem)):
        delta, since_full = workload.unique_bytes(point), units_for(full, point)
        kept = max(since_full, units_for(cup.retention, point))
        # One full backup stays while the next arrives. Deltas also undo, so no older one is needed.
        stored = 2 * workload.size + kept * delta
        yield Scheme(
            technique="cup",
            settings=Settings(
                "rebuild", layer="cup", point_interval_s=point, retention_s=kept * point, full_interval_s=full
            ),
            units=links,
            demand=workload.size / full + delta / point,
            restores=_over_network(
                problem, mirror_loss(workload, Protocol.BATCH, point), workload.size + since_full * delta
            ),
            items=(Item("repository", stored * cup.byte_price),),
            windows=(point,),
        )
