"""Reads a policy from TOML."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath
from typing import Literal
from zoneinfo import ZoneInfo

from blockprot.errors import InputError
from blockprot.models import quantities as q
from blockprot.models.equipment import Scope
from blockprot.models.equipmentfile import read_price
from blockprot.models.formulas import PenaltyRates
from blockprot.models.policy import (
    FAULTS,
    PERIODS,
    SCOPES,
    Cadence,
    Copy,
    Keep,
    Objective,
    Place,
    Points,
    Policy,
    Splits,
    Standby,
    Storage,
)
from blockprot.models.tomlfile import Table
from blockprot.models.workload import workload_from

_RUN_KEYS = ("flush_delay", "points", "backups", "keep", "copy", "split", "mirror")
_JUDGING_KEYS = ("objectives", "volume", "repository", "faults")
_STORAGE_KEYS = ("place", "bandwidth", "price")
_OBJECTIVE_KEYS = ("recovery_time", "data_loss")
_LEVEL_NAMES = ("memory", "volume", "repository", "standby", "split mirrors", "points", "full backups")
_PROTOCOLS: Mapping[str, Literal["sync", "async", "batch"]] = {
    "sync": "sync",
    "async": "async",
    "batch": "batch",
}
_PROTOCOL_OF_KEY = {"every": "batch", "lag": "async", "degrade": "sync"}

_span = q.positive(q.duration)


def is_policy(top: Table) -> bool:
    """As opposed to a design or a hierarchy, which list their levels."""
    listed = any(key in top for key in ("level", "device", "fault"))
    return not listed and any(key in top for key in (*_RUN_KEYS, *_JUDGING_KEYS))


def read_policy(top: Table) -> Policy:
    """Relative paths start from the file's own folder."""
    if "level" in top or "device" in top:
        raise top.error("this is not a policy; 'blockprot example policy' prints one to edit.")
    top.allow("name", "mode", *_RUN_KEYS, *_JUDGING_KEYS, "penalty", "workload")
    if not any(key in top for key in (*_RUN_KEYS, *_JUDGING_KEYS)):
        raise top.error("the policy is empty; 'blockprot example policy' prints one to edit.")
    folder, usual = Path(top.source).absolute().parent, Policy()
    volume, repository, faults, penalty = map(top.table, ("volume", "repository", "faults", "penalty"))
    volume.allow("bandwidth", "price", "replacement_time")
    repository.allow(*_STORAGE_KEYS)
    faults.allow(*FAULTS, "history")
    penalty.allow("outage", "loss")
    top.table("backups").allow("every", "within")
    return Policy(
        name=top.get("name", q.text, PurePath(top.source).stem),
        source=top.source,
        text=top.text,
        mode=top.get("mode", lambda value: q.text(value).lower(), None),
        flush_delay=top.get("flush_delay", _span, None),
        points=_points(top.table("points")) if "points" in top else None,
        backups=_cadence(top.table("backups")) if "backups" in top else None,
        keep=_keep(top),
        copies=_copies(top, folder),
        splits=_splits(top.table("split"), folder) if "split" in top else None,
        standby=_standby(top.table("mirror")) if "mirror" in top else None,
        objectives=_objectives(top.table("objectives")),
        target_age=top.table("objectives").table("object").get("target_age", q.duration, None),
        volume=_storage(volume, usual.volume),
        replacement_time=volume.get("replacement_time", q.duration, usual.replacement_time),
        repository=_storage(repository, usual.repository),
        repository_placed="place" in repository,
        penalty_rates=PenaltyRates(*(penalty.get(k, q.money_per_second, 0.0) for k in ("outage", "loss"))),
        faults={name: faults.get(name, q.period, every) for name, every in FAULTS.items()},
        history=faults.get("history", _span, None),
        workload=workload_from(top.table("workload")) if "workload" in top else None,
    )


def _cadence(table: Table) -> Cadence:
    every = table.get("every", _span)
    return Cadence(every, table.get("within", _span, every))


def _storage(table: Table, usual: Storage) -> Storage:
    return Storage(
        table.get("place", q.choice({place.value: place for place in Place}), usual.place),
        table.get("bandwidth", q.positive(q.rate), usual.bandwidth),
        read_price(table.table("price"), "fixed", "capacity", "bandwidth"),
    )


def _points(table: Table) -> Points:
    table.allow("every", "within", "before", "after", "hook_timeout", "continuous")
    points = Points(
        cadence := _cadence(table),
        before=table.get("before", _system_text, None),
        after=table.get("after", _system_text, None),
        hook_timeout=table.get("hook_timeout", _span, Points.hook_timeout),
        continuous=table.get("continuous", _span, None),
    )
    if points.hook_time < cadence.within:
        return points
    if "within" in table:
        raise table.error("the hooks alone may take that long; raise it, or lower 'hook_timeout'.", "within")
    return replace(points, cadence=cadence.needing(points.hook_time + cadence.every))


def _keep(parent: Table) -> Keep | None:
    if "keep" not in parent:
        return None
    table = parent.table("keep")
    table.allow("last", *PERIODS, "within", "time_zone")
    counts = {rule: table.get(rule, q.count, 0) for rule in ("last", *PERIODS)}
    keep = Keep(counts, table.get("within", _span, None), table.get("time_zone", _zone, Keep.time_zone))
    if not (keep.within or any(counts.values())):
        raise table.error("this would keep nothing; give a rule such as daily = 7, or leave 'keep' out.")
    return keep


def _copies(top: Table, folder: Path) -> tuple[Copy, ...]:
    copies: list[Copy] = []
    for table in top.tables("copy"):
        table.allow("name", "to", "every", "within", "keep", "encrypt", *_STORAGE_KEYS)
        to = table.get("to", partial(_location, folder))
        if to in (copy.to for copy in copies):
            raise table.error("another copy goes there already.", "to")
        name = table.get("name", q.text, f"copy {len(copies) + 1}" if copies else "copy")
        table.new_name(name, [*_LEVEL_NAMES, *(copy.name for copy in copies)])
        storage, encrypt = _storage(table, Storage(Place.OTHER_SITE)), table.get("encrypt", q.flag, None)
        copies.append(Copy(name, to, _cadence(table), storage, _keep(table), encrypt))
    return tuple(copies)


def _splits(table: Table, folder: Path) -> Splits:
    table.allow("to", "every", "within", *_STORAGE_KEYS)
    files = tuple(dict.fromkeys(table.get("to", q.list_of(partial(_path, folder)))))
    if len(files) < 2:
        raise table.error("name at least two files, since the one being resynchronised holds no point.", "to")
    return Splits(files, _cadence(table), _storage(table, Storage(Place.SAME_SITE)))


def _standby(table: Table) -> Standby:
    table.allow("to", "mode", "within", "timeout", "failover", *_PROTOCOL_OF_KEY, *_STORAGE_KEYS)
    protocol = table.get("mode", q.choice(_PROTOCOLS), _PROTOCOLS["async"])
    for key, owner in _PROTOCOL_OF_KEY.items():
        if key in table and protocol != owner:
            raise table.error(f'it applies only to mode = "{owner}".', key)
    if protocol == "sync" and "within" in table:
        raise table.error("a sync mirror has no lag to allow for.", "within")
    every = table.get("every", _span, 60.0)
    lag = int(table.get("lag", q.positive(q.size), 64 << 20))
    timeout, cap = table.get("timeout", _span, 10.0), table.get("bandwidth", q.positive(q.rate), None)
    cadence = {
        "sync": Cadence(0.0, 0.0),
        "async": Cadence(0.0, table.get("within", _span, timeout + (lag / cap if cap else 0))),
        "batch": Cadence(every, table.get("within", _span, every)),
    }[protocol]
    return Standby(
        to=table.get("to", _address),
        protocol=protocol,
        cadence=cadence,
        storage=_storage(table, Storage(Place.OTHER_SITE)),
        lag_bytes=lag,
        timeout=timeout,
        bytes_per_second=cap,
        degrade=table.get("degrade", q.flag, False),
        failover=table.get("failover", q.duration, None),
    )


def _objectives(table: Table) -> dict[Scope, Objective]:
    table.allow(*_OBJECTIVE_KEYS, *(scope.value for scope in SCOPES))
    found = {}
    for scope in SCOPES:
        own = table.table(scope.value)
        own.allow(*_OBJECTIVE_KEYS, *["target_age"] * (scope is Scope.OBJECT))
        time, loss = (own.get(key, q.duration, table.get(key, q.duration, None)) for key in _OBJECTIVE_KEYS)
        found[scope] = Objective(time, loss, required=scope.value in table)
    return found


def _system_text(value: object) -> str:
    if "\0" in (text := q.text(value)):
        raise InputError("it cannot hold a NUL character.")
    return text


def _path(folder: Path, value: object) -> Path:
    if "://" in (text := _system_text(value)):
        raise InputError(f"{text!r} is a URL, and this must be a local file.")
    return folder / os.path.expanduser(text)


def _location(folder: Path, value: object) -> str:
    text = _system_text(value)
    if "://" in text and not text.startswith("s3://"):
        raise InputError(f"{text!r} is neither a directory nor an s3:// URL.")
    return text if "://" in text else str(_path(folder, text))


def _address(value: object) -> str:
    match = re.fullmatch(r"\S+:([0-9]{1,5})", _system_text(value))
    if not match or not 0 < int(match[1]) < 1 << 16:
        raise InputError(f"{value!r} is not an address; write it like 192.0.2.8:10810.")
    return match[0]


def _zone(value: object) -> str:
    name = q.text(value)
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone; name one like UTC or Europe/Berlin.") from None
