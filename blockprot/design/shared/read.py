"""Reads a design file that has many applications."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from blockprot.design.application import (
    APPLICATION_KEYS,
    Application,
    Overrides,
    WorkloadLoader,
    application_from,
)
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
from blockprot.design.shared.problem import (
    Backup,
    Failures,
    Mirror,
    Model,
    Pin,
    Route,
    SharedProblem,
    Site,
    Technique,
)
from blockprot.design.shared.space import UNIT_NAMES, array_labels
from blockprot.models import quantities as q
from blockprot.models.equipment import REPLACEMENT_TIME
from blockprot.models.tomlfile import Table

MOST_APPLICATIONS = 10_000
_MOST_SITES = 100
_MOST_UNITS = 1_000_000
_MOST_SETTINGS = 2_000
_TOP_KEYS = (
    *("depreciation", "server_price", "application", "failures", "classes"),
    *("mirror", "backup", "technique", "array", "library", "network", "site", "route"),
)
_PIN_KEYS = ("technique", "primary", "mirror")


def shared_from(top: Table, load: WorkloadLoader, overrides: Overrides) -> SharedProblem:
    top.allow(*_TOP_KEYS)
    price = price_reader(top)
    models = {kind: named(top, kind, partial(_model, kind, price)) for kind in UNIT_NAMES}
    mirrors, backups = named(top, "mirror", _mirror), named(top, "backup", _backup)
    techniques = named(top, "technique", partial(_technique, mirrors, backups))
    for key in ("application", "technique", "array", "site"):
        if not top.tables(key):
            raise top.error(f"there must be at least one [[{key}]].")
    sites = _sites(top, models, price)
    classes = top.table("classes")
    classes.allow("gold", "silver")
    problem = SharedProblem(
        applications=(),
        techniques=tuple(techniques.values()),
        sites=sites,
        routes=_routes(top, sites, models["network"]),
        server_price=top.get("server_price", price, 0.0),
        failures=_failures(top.table("failures", required=True)),
        grade_thresholds=(
            classes.get("gold", q.money_per_second, 10e6 / q.HOUR),
            classes.get("silver", q.money_per_second, 1e6 / q.HOUR),
        ),
    )
    return _with_applications(problem, top.tables("application"), load, overrides)


def _with_applications(
    problem: SharedProblem, tables: Sequence[Table], load: WorkloadLoader, overrides: Overrides
) -> SharedProblem:
    pinned = any(key in table for table in tables for key in _PIN_KEYS)
    applications: dict[str, Application] = {}
    pins: list[Pin] = []
    for number, table in enumerate(tables, start=1):
        table.allow(*APPLICATION_KEYS, "count", *_PIN_KEYS)
        application = application_from(table, load, overrides, f"Application {number}")
        for name in _numbered(table, application.name, MOST_APPLICATIONS - len(applications)):
            if name in applications:
                raise table.error(f"there is already an application named {name!r}.", "name")
            applications[name] = replace(application, name=name)
            pins += [_pin(table, problem)] if pinned else []
    return replace(problem, applications=tuple(applications.values()), pins=tuple(pins))


def _numbered(table: Table, name: str, room: int) -> list[str]:
    count = table.get("count", positive_count, 1)
    if count > room:
        raise table.error(f"there is room for only {room:,} more.", "count")
    return [name] if count == 1 else [f"{name} {number}" for number in range(1, count + 1)]


def _model(kind: str, price: q.Reader[float], table: Table) -> Model:
    unit = UNIT_NAMES[kind]
    sizes = {"array": ("disk_size",), "library": ("cartridges", "cartridge_size"), "network": ()}[kind]
    table.allow("name", "price", "bandwidth", f"{unit}_price", f"{unit}_bandwidth", f"max_{unit}s", *sizes)
    unit_rate, most = table.get(f"{unit}_bandwidth", positive_rate), table.get(f"max_{unit}s", positive_count)
    if most > _MOST_UNITS:
        raise table.error(f"it can be at most {_MOST_UNITS:,}.", f"max_{unit}s")
    model = Model(
        name=table.get("name", q.text),
        price=table.get("price", price, 0.0),
        unit_price=table.get(f"{unit}_price", price),
        unit_rate=unit_rate,
        max_rate=table.get("bandwidth", positive_rate, most * unit_rate),
        max_units=most,
    )
    if kind == "library":
        capacity = table.get("cartridges", positive_count) * table.get("cartridge_size", positive_size)
        return replace(model, base_capacity=capacity)
    return replace(model, unit_capacity=table.get("disk_size", positive_size)) if kind == "array" else model


def _mirror(table: Table) -> Mirror:
    table.allow("name", "mode", "window")
    return Mirror(
        table.get("mode", q.choice({"sync": "sync", "async": "async"})), table.get("window", windows)
    )


def _backup(table: Table) -> Backup:
    table.allow(
        "name",
        "layer",
        "point_interval",
        "retention",
        "full_interval",
        "vault_interval",
        "transit",
        "shipment_price",
    )
    return Backup(
        layer=table.get("layer", q.choice({"cow": "cow", "cup": "cup"}), "cow"),
        point_intervals=table.get("point_interval", windows),
        retention=table.get("retention", window),
        full_intervals=table.get("full_interval", windows),
        vault_intervals=table.get("vault_interval", windows),
        transit=table.get("transit", q.duration, 0.0),
        shipment_price=table.get("shipment_price", q.money, 0.0),
    )


def _technique(mirrors: Mapping[str, Mirror], backups: Mapping[str, Backup], table: Table) -> Technique:
    table.allow("name", "mirror", "failover", "backup")
    mirror, backup = (
        table.get("mirror", q.choice(mirrors), None),
        table.get("backup", q.choice(backups), None),
    )
    failover = table.get("failover", q.flag, False)
    if not (mirror or backup):
        raise table.error("a technique needs a mirror, a backup or both.")
    if failover and not mirror:
        raise table.error("only a technique with a mirror can fail over.", "failover")
    settings = len(mirror.windows) if mirror else 1
    if backup:
        settings *= len(backup.point_intervals) * len(backup.full_intervals) * len(backup.vault_intervals)
    if settings > _MOST_SETTINGS:
        raise table.error(f"its windows combine in {settings:,} ways, and {_MOST_SETTINGS:,} is the most.")
    return Technique(table.get("name", q.text), mirror, failover, backup)


def _sites(top: Table, models: Mapping[str, Mapping[str, Model]], price: q.Reader[float]) -> tuple[Site, ...]:
    def offered(table: Table, key: str, kind: str) -> tuple[Model, ...]:
        return table.get(key, q.list_of(q.choice(models[kind])), tuple(models[kind].values()))

    sites: dict[str, Site] = {}
    for table in top.tables("site"):
        table.allow("name", "count", "price", "arrays", "libraries", "max_servers")
        arrays, libraries = offered(table, "arrays", "array"), offered(table, "libraries", "library")
        if not arrays:
            raise table.error("a site needs room for at least one array.", "arrays")
        for name in _numbered(table, table.get("name", q.text), _MOST_SITES - len(sites)):
            if q.fold(name) in sites:
                raise table.error(f"there is already a site named {name!r}.", "name")
            most = table.get("max_servers", q.count, None)
            sites[q.fold(name)] = Site(name, table.get("price", price, 0.0), arrays, libraries, most)
    return tuple(sites.values())


def _routes(top: Table, sites: Sequence[Site], networks: Mapping[str, Model]) -> tuple[Route, ...]:
    """Any network may join any two sites, unless the file lists routes."""
    every = tuple(networks.values())
    if "route" not in top:
        return tuple(Route(ends, every) for ends in itertools.combinations(range(len(sites)), 2) if every)
    by_name = {site.name: index for index, site in enumerate(sites)}
    routes: dict[tuple[int, int], Route] = {}
    for table in top.tables("route"):
        table.allow("between", "networks")
        ends = sorted(table.get("between", q.list_of(q.choice(by_name))))
        if len(set(ends)) != 2 or len(ends) != 2 or (ends[0], ends[1]) in routes:
            raise table.error("name two different sites that no other route joins.", "between")
        if not (offered := table.get("networks", q.list_of(q.choice(networks)), every)):
            raise table.error("a route needs at least one [[network]].")
        routes[ends[0], ends[1]] = Route((ends[0], ends[1]), offered)
    return tuple(routes.values())


def _failures(table: Table) -> Failures:
    table.allow(
        "object", "array", "site", "noticed_after", "unprotected_loss", "repair_time", "failover_time"
    )
    return Failures(
        object_rate=table.get("object", yearly, 0.0),
        array_rate=table.get("array", yearly, 0.0),
        site_rate=table.get("site", yearly, 0.0),
        noticed_after=table.get("noticed_after", q.duration, 0.0),
        unprotected_loss=table.get("unprotected_loss", q.duration, q.YEAR),
        repair_time=table.get("repair_time", q.duration, REPLACEMENT_TIME),
        failover_time=table.get("failover_time", q.duration, 30.0),
    )


def _pin(table: Table, problem: SharedProblem) -> Pin:
    if "technique" not in table or "primary" not in table:
        raise table.error("to cost a fixed design, give every application a technique and a primary.")
    technique = table.get("technique", q.choice({one.name: one for one in problem.techniques}))
    array = q.choice(dict(_arrays(problem.sites)))
    primary = table.get("primary", array)
    if technique.backup and not problem.sites[primary[0]].libraries:
        raise table.error("that site has no room for the library that the technique needs.", "primary")
    if not technique.mirror:
        if "mirror" in table:
            raise table.error(f"the technique {technique.name!r} has no mirror.", "mirror")
        return Pin(technique, primary, None)
    mirror = table.get("mirror", array)
    if not any(set(route.ends) == {primary[0], mirror[0]} for route in problem.routes):
        raise table.error("it must be at another site, which a network joins to the primary's.", "mirror")
    return Pin(technique, primary, mirror)


def _arrays(sites: Sequence[Site]) -> Iterator[tuple[str, tuple[int, int]]]:
    for at, site in enumerate(sites):
        for index, label in enumerate(array_labels(site.arrays)):
            yield f"{site.name}/{label}", (at, index)
