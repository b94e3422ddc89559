"""A policy as the models see it: a design for ``evaluate``, and a hierarchy for ``reliability``."""

import math
from collections.abc import Iterator
from dataclasses import replace

from blockprot.errors import InputError
from blockprot.models.equipment import Device, Location, Scope
from blockprot.models.formulas import Protocol
from blockprot.models.hierarchy import Design, Failure, Level
from blockprot.models.policy import SCOPES, Cadence, Copy, Keep, Place, Policy, Standby, Storage, Tier
from blockprot.models.quantities import YEAR, suggestion
from blockprot.models.reliability import Fault, Hierarchy, Store
from blockprot.models.techniques import Backup, Deltas, Layer, Mirror, SplitMirror, Vault
from blockprot.models.workload import Workload

_MODES = (*(layer.value for layer in Layer), "none")
_HORIZON = YEAR
"""How much history is costed when nothing is ever pruned."""
_KERNEL_WRITEBACK = 35.0
"""Linux looks every 5 s for pages that have been dirty for 30."""


def design_of(policy: Policy, workload: Workload | None = None) -> Design:
    """``workload`` takes the place of the file's own."""
    _check_mode(policy)
    if not (workload := workload or policy.workload):
        raise InputError(f"{policy.source}: there is no [workload] table; add one, or give --workload VOL.")
    volume = policy.volume
    primary = Device(
        "volume",
        bandwidth=volume.bandwidth,
        price=volume.price,
        location=Location(site="home"),
        replacement_time=policy.replacement_time,
    )
    levels = list(_history(policy, _device("repository", policy.repository, primary)))
    for copy in policy.copies:
        own = [level for level in levels if level.source is None]
        levels += _copy(policy, copy, own, _device(copy.name, copy.storage, primary))
    if splits := policy.splits:
        technique = SplitMirror(splits.cadence.gap, len(splits.files) - 1, hold=splits.cadence.within)
        levels.append(Level("split mirrors", technique, _device("split mirrors", splits.storage, primary)))
    if standby := policy.standby:
        levels.append(Level("standby", _mirror(standby), _device("standby", standby.storage, primary)))
    failures = (Failure(scope, policy.usual_target_age if scope is Scope.OBJECT else 0) for scope in SCOPES)
    return Design(
        policy.name,
        workload,
        primary,
        tuple(levels),
        tuple(failures),
        policy.penalty_rates,
        notes=tuple(_notes(policy)),
    )


def hierarchy_of(policy: Policy) -> Hierarchy:
    """A fault that destroys only a redundant copy, or that a sync mirror survives, loses nothing and is left out."""
    _check_mode(policy)
    stores = sorted(_stores(policy), key=lambda pair: pair[0].delay)
    hierarchy = Hierarchy(policy.name, tuple(store for store, _ in stores), (), policy.history)
    destroyed = {
        "crash": ["memory"],
        "object": ["memory", "volume", *["standby"] * bool(policy.standby)],
        **{s.value: [store.name for store, place in stores if not place.survives(s)] for s in SCOPES[1:]},
    }
    faults = [Fault(name, policy.faults[name], tuple(levels)) for name, levels in destroyed.items()]
    harmful = (fault for fault in faults if not (refuge := hierarchy.refuge(fault)) or refuge.delay)
    return replace(hierarchy, faults=tuple(harmful))


def _check_mode(policy: Policy) -> None:
    if policy.mode and policy.mode not in _MODES:
        raise InputError(
            f"{policy.source}: the models know no mode {policy.mode!r}. {suggestion(policy.mode, _MODES)}"
        )


def _stores(policy: Policy) -> Iterator[tuple[Store, Place]]:
    flushed = min([policy.flush_delay or _KERNEL_WRITEBACK, *(cadence.worst for cadence in policy.sealers)])
    yield Store("memory"), Place.SAME_DISK
    yield Store("volume", flushed), Place.SAME_DISK
    if policy.sealing and policy.sealing != policy.storing:
        yield Store("points", policy.sealing.worst), Place.SAME_DISK  # They undo, so they need the image.
    if policy.storing:
        yield Store("repository", policy.storing.worst), policy.repository.place
    for copy in policy.copies:
        if loss := policy.copy_loss(copy):
            yield Store(copy.name, loss), copy.storage.place
    for name, part in (("split mirrors", policy.splits), ("standby", policy.standby)):
        if part:
            yield Store(name, part.cadence.worst), part.storage.place


def _device(name: str, storage: Storage, primary: Device) -> Device:
    if storage.place is Place.SAME_DISK:
        return primary
    location = Location(site="away") if storage.place is Place.OTHER_SITE else primary.location
    return Device(name, bandwidth=storage.bandwidth, price=storage.price, location=location)


def _reach(policy: Policy, keep: Keep | None) -> float:
    longest = max(tier.reach for tier in policy.tiers(keep))
    return _HORIZON if math.isinf(longest) else longest


def _history(policy: Policy, device: Device) -> Iterator[Level]:
    if not (sealing := policy.sealing):
        return
    reach, fulls = _reach(policy, policy.keep), None
    if backups := policy.backups:
        travel = min(backups.within, backups.gap)
        backup = Backup(backups.gap, max(1, math.ceil(reach / backups.gap)), travel, backups.within - travel)
        yield (fulls := Level("full backups", backup, device))
    if policy.mode == "none":
        return
    if policy.redoes and not fulls:
        # The first full backup follows the oldest point. Moving it is no regular load, hence the long period.
        yield (fulls := Level("full backups", Backup(max(reach, _HORIZON), 1, _HORIZON), device))
    base = fulls if policy.redoes else None
    finest, *coarser = policy.tiers(policy.keep)
    yield (points := Level("points", _deltas(policy, finest, sealing.within), device, base=base))
    for tier in coarser:
        yield Level(tier.name, _deltas(policy, tier, 0), device, points, base=base)


def _deltas(policy: Policy, tier: Tier, hold: float) -> Deltas:
    keep = 1 + math.ceil((_HORIZON if math.isinf(tier.reach) else tier.reach) / tier.spacing)
    return Deltas(tier.spacing, keep, hold=hold, layer=Layer(policy.mode or "cup"), merges=True)


def _copy(policy: Policy, copy: Copy, sources: list[Level], device: Device) -> Iterator[Level]:
    """What reaches the repository just after a copy began waits for the whole of the next."""
    by_name, wait = {level.name: level for level in sources}, copy.cadence.worst
    if not (fulls := by_name.get("full backups")):
        return
    cycle = fulls.technique.cycle
    vault = Vault(cycle, max(1, math.ceil(_reach(policy, copy.keep) / cycle)), hold=wait)
    yield (base := Level(f"{copy.name}: full backups", vault, device, fulls))
    for tier in policy.tiers(copy.keep) if policy.redoes else ():
        deltas = _deltas(policy, tier, wait)
        yield Level(f"{copy.name}: {tier.name}", deltas, device, by_name["points"], base=base)


def _mirror(standby: Standby) -> Mirror:
    cadence: Cadence = standby.cadence
    # The model allows a batch no longer to travel than to gather.
    batch = max(cadence.gap, cadence.within) if cadence.every else 0.0
    return Mirror(Protocol(standby.protocol), batch, cadence.within, failover=standby.failover)


def _notes(policy: Policy) -> Iterator[str]:
    yield (
        "Rates and places that the policy does not state are assumed. 'blockprot drill' measures the real "
        "recovery times."
    )
    if policy.sealing and not (policy.keep and all(copy.keep for copy in policy.copies)):
        yield "History with no 'keep' rule grows for ever; a year of it is counted here."
    if policy.points and policy.points.continuous:
        yield "Continuous history is not modelled: it takes more space, and within it an object loses nothing."
    if policy.standby and policy.standby.protocol != "sync":
        yield "The standby's loss holds only while its link is up."
