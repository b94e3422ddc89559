"""Reads a design file that has one application."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

from blockprot.design.application import APPLICATION_KEYS, Overrides, WorkloadLoader, application_from
from blockprot.design.catalogue import (
    named,
    positive_count,
    positive_rate,
    positive_size,
    price_reader,
    window,
    windows,
    yearly,
)
from blockprot.design.single.problem import (
    FAILOVER,
    Array,
    Backups,
    Cup,
    Fixed,
    Mirroring,
    Network,
    SingleProblem,
    Tape,
)
from blockprot.errors import InputError
from blockprot.models import quantities as q
from blockprot.models.equipment import REPLACEMENT_TIME, Spare
from blockprot.models.formulas import Protocol
from blockprot.models.tomlfile import Table

_TOP_KEYS = (
    "depreciation",
    "failures",
    "array",
    "spare",
    "network",
    "mirror",
    "tape",
    "backup",
    "cup",
    "fixed",
)
_MOST_INCREMENTALS = 1000
_OWNERS = {
    "batch": "batch",
    **dict.fromkeys(("full_window", "incremental_interval", "incrementals"), "tape"),
    **dict.fromkeys(("point_interval", "full_interval"), "cup"),
}


def single_from(top: Table, load: WorkloadLoader, overrides: Overrides) -> SingleProblem:
    top.allow(*APPLICATION_KEYS, *_TOP_KEYS)
    price = price_reader(top)
    failures = top.table("failures", required=True)
    failures.allow("array", "site")
    application = application_from(top, load, overrides, "")
    problem = SingleProblem(
        application=replace(application, name=application.name or application.workload.name or "Application"),
        array_rate=failures.get("array", yearly, 0.0),
        site_rate=failures.get("site", yearly, 0.0),
        array=_array(top.table("array", required=True), price),
        spares=tuple(named(top, "spare", _spare).items()) or (("none", Spare(REPLACEMENT_TIME, 0.0)),),
        networks=tuple(named(top, "network", partial(_network, price)).values()),
        mirroring=_mirroring(top.table("mirror")) if "mirror" in top else None,
        tapes=tuple(named(top, "tape", partial(_tape, price)).values()),
        backups=_backups(top.table("backup"), price) if "backup" in top else None,
        cup=_cup(top.table("cup")) if "cup" in top else None,
    )
    for technique, hardware in (("mirror", "network"), ("cup", "network"), ("backup", "tape")):
        if technique in top and not top.tables(hardware):
            raise top.error(f"this technique needs at least one [[{hardware}]].", technique)
    if not (problem.mirroring or problem.backups or problem.cup):
        raise top.error("there is no technique to choose: add [mirror], [backup] or [cup].")
    return with_fixed(problem, top.table("fixed"))


def with_fixed(problem: SingleProblem, table: Table) -> SingleProblem:
    """Adds the choices in a ``[fixed]`` table to those already made."""
    table.allow(*(field.name for field in fields(Fixed)))
    techniques = [protocol.value for protocol in problem.mirroring.protocols] if problem.mirroring else []
    techniques += ["tape"] * bool(problem.backups) + ["cup"] * bool(problem.cup)
    readers: dict[str, q.Reader[Any]] = {
        "technique": _one_of(*techniques),
        "hardware": _one_of(*(one.name for one in problem.networks), *(one.name for one in problem.tapes)),
        "units": positive_count,
        "recovery": _one_of(*dict(problem.spares), FAILOVER),
        "incrementals": _incrementals,
    }
    keys = [field.name for field in fields(Fixed) if field.name in table]
    fixed = replace(problem.fixed, **{key: table.get(key, readers.get(key, window)) for key in keys})
    for key in keys:
        if owner := _OWNERS.get(key):
            if owner not in techniques or fixed.technique not in (None, owner):
                raise table.error(f"it is a setting of the {owner} technique alone.", key)
            fixed = replace(fixed, technique=owner)
    return replace(problem, fixed=fixed)


def _one_of(*names: str) -> q.Reader[str]:
    return q.choice({name: name for name in names})


def _incrementals(value: object) -> int:
    if (count := q.count(value)) > _MOST_INCREMENTALS:
        raise InputError(f"a cycle can have at most {_MOST_INCREMENTALS:,} incrementals.")
    return count


def _array(table: Table, price: q.Reader[float]) -> Array:
    table.allow(
        *("price", "disk_price", "disk_size", "max_disks", "raid_copies"),
        *("reload_bandwidth", "site_price", "facilities_price"),
    )
    return Array(
        price=table.get("price", price),
        disk_price=table.get("disk_price", price),
        disk_size=table.get("disk_size", positive_size),
        max_disks=table.get("max_disks", positive_count),
        raid_copies=table.get("raid_copies", positive_count, 1),
        reload_rate=table.get("reload_bandwidth", positive_rate),
        site_price=table.get("site_price", price, 0.0),
        raw_byte_price=table.get("facilities_price", q.money_per_byte, 0.0),
    )


def _spare(table: Table) -> Spare:
    table.allow("name", "ready_after", "price_share")
    if q.fold(table.get("name", q.text)) == FAILOVER:
        raise table.error("that name is taken by failover to a mirror.", "name")
    return Spare(table.get("ready_after", q.duration), table.get("price_share", q.fraction))


def _network(price: q.Reader[float], table: Table) -> Network:
    table.allow("name", "link_bandwidth", "link_price", "max_links")
    return Network(
        name=table.get("name", q.text),
        link_rate=table.get("link_bandwidth", positive_rate),
        link_price=table.get("link_price", price),
        max_links=table.get("max_links", positive_count),
    )


def _mirroring(table: Table) -> Mirroring:
    table.allow("modes", "buffer", "batch", "failover_time")
    modes = q.list_of(q.choice({protocol.value: protocol for protocol in Protocol}))
    protocols = tuple(dict.fromkeys(table.get("modes", q.positive(modes), tuple(Protocol))))
    return Mirroring(
        protocols=protocols,
        buffer=table.get("buffer", q.size) if Protocol.ASYNC in protocols else 0.0,
        batches=table.get("batch", windows) if Protocol.BATCH in protocols else (),
        failover_time=table.get("failover_time", q.duration, None),
    )


def _tape(price: q.Reader[float], table: Table) -> Tape:
    table.allow("name", "size", "price", "drive_bandwidth", "drive_price")
    return Tape(
        name=table.get("name", q.text),
        size=table.get("size", positive_size),
        price=table.get("price", q.money_per_year),
        drive_rate=table.get("drive_bandwidth", positive_rate),
        drive_price=table.get("drive_price", price),
    )


def _backups(table: Table, price: q.Reader[float]) -> Backups:
    table.allow(
        *("full_window", "incremental_interval", "incrementals"),
        *("library_price", "library_drives", "library_tapes"),
        *("vault_price", "shipments", "shipment_price", "fetch_time"),
    )
    fulls = table.get("full_window", windows)
    shipping = table.get("shipments", yearly, 0.0) * table.get("shipment_price", q.money, 0.0)
    backups = Backups(
        full_windows=fulls,
        incremental_intervals=table.get("incremental_interval", windows, fulls),
        incrementals=table.get("incrementals", q.list_of(_incrementals), ()) or (0,),
        library_price=table.get("library_price", price),
        library_drives=table.get("library_drives", positive_count),
        library_tapes=table.get("library_tapes", positive_count),
        vault_cost=table.get("vault_price", price, 0.0) + shipping,
        fetch_time=table.get("fetch_time", q.duration, 0.0),
    )
    if 0 not in backups.incrementals and min(backups.incremental_intervals) > max(fulls):
        raise table.error("it can be no longer than the full_window.", "incremental_interval")
    return backups


def _cup(table: Table) -> Cup:
    table.allow("point_interval", "full_interval", "retention", "storage_price")
    return Cup(
        point_intervals=table.get("point_interval", windows),
        full_intervals=table.get("full_interval", windows),
        retention=table.get("retention", window),
        byte_price=table.get("storage_price", q.money_per_byte),
    )
