"""Turns a configured design into the plan that users see."""

from collections.abc import Iterator, Sequence

from blockprot.design.plan import ApplicationPlan, Item, Outcome, Plan, make_plan
from blockprot.design.shared.configure import Design, supply_of
from blockprot.design.shared.recovery import failures_of
from blockprot.design.shared.space import UNIT_NAMES, Space
from blockprot.design.shared.usage import Usage


def describe(
    space: Space, design: Design, solver: str, evaluations: int, lower_bound: float, notes: Sequence[str]
) -> Plan:
    usage = Usage(space, design.placement)
    applications = list(_applications(usage, design))
    purchases = list(_purchases(usage, design))
    notes = [*notes, *_extrapolations(space, applications)]
    return make_plan(solver, evaluations, applications, purchases, lower_bound, space.floor, notes=notes)


def _applications(usage: Usage, design: Design) -> Iterator[ApplicationPlan]:
    space = usage.space
    outcomes: list[dict[str, Outcome]] = [{} for _ in space.applications]
    supply = supply_of(space, design.purchase)
    for failure in failures_of(usage, design.placement):
        for index, source, start, end, loss in failure.simulate(supply):
            rates, rate = space.applications[index].rates, failure.rate
            outcomes[index][failure.scope] = Outcome(
                rate, source.name, start, end, loss, rate * rates.outage * end, rate * rates.loss * loss
            )
    object_rate = space.problem.failures.object_rate
    for index, choice in enumerate(design.placement):
        assert choice
        chosen = space.protections[index][choice.protection]
        points = {None: "nothing", "cow": "snapshot", "cup": "deltas"}[chosen.settings.layer]
        damage = Outcome(object_rate, points, 0.0, 0.0, chosen.object_loss, 0.0, chosen.object_penalty)
        yield ApplicationPlan(
            name=space.applications[index].name,
            technique=chosen.technique.name,
            settings=chosen.settings,
            failures=({"object": damage} if object_rate else {}) | outcomes[index],
            primary_array=_array_name(space, choice.primary),
            mirror_array=None if choice.mirror is None else _array_name(space, choice.mirror),
        )


def _array_name(space: Space, slot: int) -> str:
    return f"{space.slots[slot].place}/{space.slots[slot].label}"


def _purchases(usage: Usage, design: Design) -> Iterator[Item]:
    space, problem = usage.space, usage.space.problem

    def device(slot: int) -> Item:
        (model, units), room = design.purchase[slot], space.slots[slot]
        name, busy = room.label or model.name, usage.rate[slot] / model.rate(units)
        return Item(room.kind, model.cost(units), name, room.place, units, UNIT_NAMES[room.kind], busy)

    for index in sorted(usage.open_sites()):
        site, servers = problem.sites[index], usage.servers[index]
        yield Item("site", site.price, place=site.name)
        yield from (device(slot) for slot in design.purchase if space.slots[slot].sites == (index,))
        if servers:
            yield Item("servers", servers * problem.server_price, None, site.name, servers, "server")
    yield from (device(slot) for slot in design.purchase if space.slots[slot].kind == "network")
    chosen = zip(space.protections, design.placement, strict=True)
    if shipping := sum(found[choice.protection].shipping for found, choice in chosen if choice):
        yield Item("vault", shipping)


def _extrapolations(space: Space, plans: Sequence[ApplicationPlan]) -> Iterator[str]:
    for index, *_ in space.kinds:
        application, settings = space.applications[index], plans[index].settings
        windows = [
            settings.point_interval_s,
            settings.mirror_window_s if settings.mirror == "async" else None,
        ]
        # With no curve at all the user has stated one rate for every window, and nothing is guessed.
        if application.workload.unique_update_rates and (
            note := application.workload.extrapolation_note(*filter(None, windows))
        ):
            yield f"{application.name}: {note}"
