"""The normal load that a placement puts on the hardware, and the limits that it breaks."""

import math
from dataclasses import dataclass

from blockprot.design.shared.problem import Model
from blockprot.design.shared.protection import NO_LOAD, Load
from blockprot.design.shared.space import Choice, Placement, Space
from blockprot.units import format_size


@dataclass(frozen=True)
class Breach:
    """A broken limit. ``limit`` names it, and ``detail`` says by how much."""

    limit: str
    detail: str
    ratio: float
    """What is needed over what is allowed."""

    def __str__(self) -> str:
        return f"{self.limit}: {self.detail}"


class Usage:
    """Running totals for each slot and site."""

    def __init__(self, space: Space, placement: Placement) -> None:
        self.space = space
        self.capacity = [0.0] * len(space.slots)
        self.rate = [0.0] * len(space.slots)
        self.in_use: set[int] = set()
        self.servers = [0] * len(space.problem.sites)
        for application, choice in enumerate(placement):
            if choice:
                self.add(application, choice)

    def add(self, application: int, choice: Choice) -> None:
        for slot, (capacity, rate) in self.space.loads(application, choice):
            self.capacity[slot] += capacity
            self.rate[slot] += rate
            self.in_use.add(slot)
        for site in self.space.server_sites(application, choice):
            self.servers[site] += 1

    def open_sites(self) -> set[int]:
        return {site for slot in self.in_use for site in self.space.slots[slot].sites}

    def fits(self, slot: int, extra: Load = NO_LOAD) -> list[tuple[Model, int]]:
        """Each model that carries the slot's load and ``extra``, with the fewest units that do."""
        capacity, rate = self.capacity[slot] + extra.capacity, self.rate[slot] + extra.rate
        sized = ((model, model.fewest_units(capacity, rate)) for model in self.space.slots[slot].models)
        return [(model, units) for model, units in sized if units]

    def added_outlay(self, slot: int, extra: Load) -> float:
        """What ``extra`` adds to the least that the slot can cost. Infinite if there is no room."""
        after = min((model.cost(units) for model, units in self.fits(slot, extra)), default=math.inf)
        if slot not in self.in_use or after == math.inf:
            return after
        return after - min(model.cost(units) for model, units in self.fits(slot))

    def utilisation(self, slot: int, extra: Load = NO_LOAD) -> float:
        """The share taken of the scarcer of capacity and bandwidth, on the roomiest model."""
        capacity, rate = self.capacity[slot] + extra.capacity, self.rate[slot] + extra.rate
        return min(
            max(rate / model.top_rate, capacity and capacity / model.top_capacity)
            for model in self.space.slots[slot].models
        )

    def has_server_room(self, site: int) -> bool:
        most = self.space.problem.sites[site].max_servers
        return most is None or self.servers[site] < most

    def server_breach(self) -> Breach | None:
        for site, servers in zip(self.space.problem.sites, self.servers, strict=True):
            if site.max_servers is not None and servers > site.max_servers:
                detail = f"{servers} needed, {site.max_servers} allowed"
                return Breach(f"max_servers at {site.name}", detail, servers / max(site.max_servers, 0.5))
        return None

    def slot_breach(self, slot: int) -> Breach:
        """Why no model fits, told of the one that comes closest."""
        capacity, rate, room = self.capacity[slot], self.rate[slot], self.space.slots[slot]
        model = min(room.models, key=lambda m: max(rate / m.top_rate, capacity and capacity / m.top_capacity))
        name = f"{room.kind} {room.label or model.name!r} ({room.place})"
        if capacity > model.top_capacity:
            detail = f"{format_size(capacity)} needed, {format_size(model.top_capacity)} at most"
            return Breach(f"the capacity of {name}", detail, capacity / model.top_capacity)
        detail = f"{format_size(rate)}/s needed, {format_size(model.top_rate)}/s at most"
        return Breach(f"the bandwidth of {name}", detail, rate / model.top_rate)
