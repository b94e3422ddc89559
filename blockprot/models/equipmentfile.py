"""Reads the ``[[device]]``, ``[[link]]`` and ``[[courier]]`` tables of a design."""

import math
import re
from dataclasses import asdict, replace

from blockprot.models import quantities as q
from blockprot.models.equipment import REPLACEMENT_TIME, Courier, Device, Link, Location, Price, Spare
from blockprot.models.tomlfile import Table

_PLACES = ("building", "site", "region")


def read_device(table: Table, primary: Location | None) -> Device:
    """``primary`` is where the primary stands, or None when this device is the primary."""
    table.allow(
        *("name", "capacity", "usable", "bandwidth", "enclosure_bandwidth", "delay"),
        *("price", "spare", "replacement_time", *_PLACES),
    )
    location = _location(table, Location(), primary)
    bandwidth = table.get("bandwidth", _slots(q.rate), math.inf)
    usable = table.get("usable", q.positive(q.fraction), 1.0)
    if usable > 1:
        raise table.error('it cannot be more than the whole; write it like 0.5 or "50%".', "usable")
    return Device(
        name=table.get("name", q.text),
        capacity=table.get("capacity", _slots(q.size), math.inf) * usable,
        bandwidth=min(bandwidth, table.get("enclosure_bandwidth", q.positive(q.rate), math.inf)),
        delay=table.get("delay", q.duration, 0.0),
        price=read_price(table.table("price"), "fixed", "capacity", "bandwidth"),
        location=location,
        spares=tuple(_spare(spare, location, primary or location) for spare in table.tables("spare")),
        replacement_time=table.get("replacement_time", q.duration, REPLACEMENT_TIME),
    )


def read_link(table: Table) -> Link:
    table.allow("name", "bandwidth", "count", "delay", "price")
    return Link(
        name=table.get("name", q.text),
        bandwidth_each=table.get("bandwidth", q.positive(q.rate)),
        count=table.get("count", q.positive(q.count), 1),
        delay=table.get("delay", q.duration, 0.0),
        price=read_price(table.table("price"), "fixed", "bandwidth"),
    )


def read_courier(table: Table) -> Courier:
    table.allow("name", "delay", "shipment_price")
    return Courier(
        table.get("name", q.text), table.get("delay", q.duration), table.get("shipment_price", q.money, 0.0)
    )


def _slots(read: q.Reader[float]) -> q.Reader[float]:
    """Makes a reader of an amount, or of a number of slots with an amount each: ``256 x 73 GiB``."""

    def read_slots(value: object) -> float:
        match = re.fullmatch(r"\s*(\d{1,9})\s*[xX*\N{MULTIPLICATION SIGN}](.+)", str(value))
        return int(match[1]) * read(match[2].strip()) if match else read(value)

    return q.positive(read_slots)


def read_price(table: Table, *keys: str) -> Price:
    table.allow(*keys, "period")
    periods = q.YEAR / table.get("period", q.period, q.YEAR)
    return Price(
        fixed=periods * table.get("fixed", q.money, 0.0),
        capacity=periods * table.get("capacity", q.money_per_byte, 0.0),
        bandwidth=periods * table.get("bandwidth", q.money_per_rate, 0.0),
    )


def _spare(table: Table, original: Location, primary: Location) -> Spare:
    table.allow("ready_after", "price_share", *_PLACES)
    return Spare(
        table.get("ready_after", q.duration),
        table.get("price_share", q.fraction, 1.0),
        _location(table, original, primary),
    )


def _location(table: Table, default: Location, primary: Location | None) -> Location:
    named = {key: q.fold(table.get(key, q.text)) for key in _PLACES if key in table}
    for key in named:
        if primary is not None and not asdict(primary)[key]:
            raise table.error(
                f"the primary names no {key}, so it is unclear whether this is the same one.", key
            )
    return replace(default, **named)
