"""Reads a design for ``evaluate`` from TOML."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import PurePath
from typing import Any

from blockprot.models import quantities as q
from blockprot.models.equipment import Courier, Device, Link, Scope
from blockprot.models.equipmentfile import read_courier, read_device, read_link
from blockprot.models.formulas import PenaltyRates, Protocol
from blockprot.models.hierarchy import PRIMARY, Design, Failure, Level, Rule
from blockprot.models.techniques import (
    Backup,
    Deltas,
    Incrementals,
    Layer,
    Mirror,
    Schedule,
    SplitMirror,
    Technique,
    Vault,
)
from blockprot.models.tomlfile import Table
from blockprot.models.workload import Workload, workload_from

_LEVEL_KEYS = ("name", "technique", "device", "source", "via")
_SCHEDULE_KEYS = (*_LEVEL_KEYS, "accumulation", "propagation", "hold", "keep")
_MOST_INCREMENTALS = 100_000


def read_design(top: Table, workload: Workload | None = None) -> Design:
    """``workload`` takes the place of the file's own."""
    top.allow("name", "recovery_rule", "workload", "penalty", "device", "link", "courier", "level", "failure")
    if workload is None and "workload" not in top:
        raise top.error("there is no [workload] table; add one, or give --workload.")
    devices = _devices(top)
    primary = next(iter(devices.values()))
    transports = _transports(top, devices)
    levels = _levels(top, devices, transports)
    used = {primary, *(part for level in levels.values() for part in (level.device, level.via))}
    penalty = top.table("penalty")
    penalty.allow("outage", "loss")
    with top.blame():
        return Design(
            name=top.get("name", q.text, PurePath(top.source).stem),
            workload=workload or workload_from(top.table("workload")),
            primary=primary,
            levels=tuple(levels.values()),
            failures=_failures(top, levels),
            penalty_rates=PenaltyRates(
                *(penalty.get(key, q.money_per_second, 0.0) for key in ("outage", "loss"))
            ),
            rule=top.get("recovery_rule", q.choice({rule.value: rule for rule in Rule}), Rule.STREAMED),
            unused=tuple(name for name, part in {**devices, **transports}.items() if part not in used),
        )


def _devices(top: Table) -> dict[str, Device]:
    tables = top.tables("device")
    if not tables:
        raise top.error("there is no [[device]]; the first one holds the primary copy.")
    primary = read_device(tables[0], None)
    if math.isinf(primary.bandwidth):
        raise tables[0].error("the first device holds the primary copy, and needs a 'bandwidth'.")
    devices = {primary.name: primary}
    for table in tables[1:]:
        device = read_device(table, primary.location)
        devices[table.new_name(device.name, devices)] = device
    return devices


def _transports(top: Table, taken: Iterable[str]) -> dict[str, Link | Courier]:
    transports: dict[str, Link | Courier] = {}
    for key, read in (("link", read_link), ("courier", read_courier)):
        for table in top.tables(key):
            transport = read(table)
            transports[table.new_name(transport.name, [*taken, *transports])] = transport
    return transports


def _levels(
    top: Table, devices: Mapping[str, Device], transports: Mapping[str, Link | Courier]
) -> dict[str, Level]:
    levels: dict[str, Level] = {}
    for table in top.tables("level"):
        table.allow(*_SCHEDULE_KEYS, "incrementals", "base", "stored_fraction", "buffer", "failover")
        with table.blame():
            technique = table.get("technique", q.choice(_TECHNIQUES))(table)
            name = table.new_name(table.get("name", q.text, technique.label), ["primary", PRIMARY, *levels])
            sources: dict[str, Level | None] = {"primary": None, **levels}
            source = table.get("source", q.choice(sources), _usual_source(technique, levels.values()))
            if isinstance(technique, SplitMirror | Deltas):
                beside_source = source.device if source else next(iter(devices.values()))
                device = table.get("device", q.choice(devices), beside_source)
            else:
                device = table.get("device", q.choice(devices))
            via, base = (
                table.get("via", q.choice(transports), None),
                table.get("base", q.choice(levels), None),
            )
            levels[name] = Level(name, technique, device, source, via, base)
    return levels


def _usual_source(technique: Technique, earlier: Iterable[Level]) -> Level | None:
    """A vault takes the last backup above it. Everything else copies the primary unless told otherwise."""
    backups = [level for level in earlier if isinstance(level.technique, Backup)]
    return backups[-1] if backups and isinstance(technique, Vault) else None


def _schedule(table: Table, *other_keys: str, travels: bool = False) -> dict[str, Any]:
    table.allow(*_SCHEDULE_KEYS, *other_keys)
    accumulation = table.get("accumulation", q.positive(q.duration))
    propagation = table.get("propagation", q.duration, accumulation if travels else 0.0)
    keep, hold = table.get("keep", partial(_copies, accumulation)), table.get("hold", q.duration, 0.0)
    with table.blame("propagation"):
        return asdict(Schedule(accumulation, keep, propagation, hold))


def _copies(cycle: float, value: object) -> int:
    """A number of copies, or how long each is kept."""
    if isinstance(value, str) and not value.strip().isdigit():
        return math.ceil(q.positive(q.duration)(value) / cycle)
    return q.positive(q.count)(value)


def _deltas(layer: Layer, table: Table) -> Deltas:
    schedule = _schedule(table, "base", "stored_fraction")
    return Deltas(**schedule, layer=layer, stored_fraction=table.get("stored_fraction", q.fraction, 1.0))


def _backup(table: Table) -> Backup:
    schedule = _schedule(table, "incrementals", travels=True)
    if "incrementals" not in table:
        return Backup(**schedule)
    inner = table.table("incrementals")
    inner.allow("kind", "count", "accumulation", "propagation")
    accumulation = inner.get("accumulation", q.positive(q.duration))
    count = inner.get("count", q.positive(q.count))
    if count > _MOST_INCREMENTALS:
        raise inner.error("that is too many for a backup; use the 'incremental' technique.", "count")
    with inner.blame():
        propagation = inner.get("propagation", q.positive(q.duration), accumulation)
        cumulative = inner.get("kind", q.choice({"cumulative": True, "differential": False}))
        return Backup(**schedule, incrementals=Incrementals(count, accumulation, propagation, cumulative))


def _mirror(protocol: Protocol, table: Table) -> Mirror:
    own_keys = {Protocol.ASYNC: ("buffer", "propagation"), Protocol.BATCH: ("accumulation", "propagation")}
    table.allow(*_LEVEL_KEYS, "failover", *own_keys.get(protocol, ()))
    if protocol is Protocol.ASYNC and "buffer" not in table and "propagation" not in table:
        raise table.error(
            "an async mirror needs a bound on its lag: 'buffer' (a size) or 'propagation' (a time)."
        )
    batch = table.get("accumulation", q.positive(q.duration)) if protocol is Protocol.BATCH else 0.0
    return Mirror(
        protocol,
        accumulation=batch,
        propagation=table.get("propagation", q.duration, batch),
        buffer=table.get("buffer", q.size, 0.0),
        failover=table.get("failover", q.duration, None),
    )


_TECHNIQUES: Mapping[str, Callable[[Table], Technique]] = {
    "split-mirror": lambda table: SplitMirror(**_schedule(table)),
    "snapshot": partial(_deltas, Layer.COW),
    **{layer.value: partial(_deltas, layer) for layer in Layer},
    "backup": _backup,
    "vault": lambda table: Vault(**_schedule(table, travels=True)),
    **{f"{protocol.value}-mirror": partial(_mirror, protocol) for protocol in Protocol},
}


def _failures(top: Table, levels: Mapping[str, Level]) -> tuple[Failure, ...]:
    failures: dict[str, Failure] = {}
    for table in top.tables("failure"):
        table.allow("name", "scope", "target_age", "size", "also_lost")
        failure = Failure(
            scope=table.get("scope", q.choice({scope.value: scope for scope in Scope})),
            target_age=table.get("target_age", q.duration, 0.0),
            size=table.get("size", q.positive(q.size), None),
            also_lost=table.get("also_lost", q.list_of(q.choice({name: name for name in levels})), ()),
            label=table.get("name", q.text, ""),
        )
        if failure.size and failure.scope is not Scope.OBJECT:
            raise table.error("only an object failure has a size; the others lose the whole volume.", "size")
        failures[table.new_name(failure.name, failures)] = failure
    return tuple(failures.values()) or tuple(map(Failure, Scope))
