"""Widens the windows that a policy allows its jobs, where the measured rates say that they are too short."""

from collections.abc import Sequence
from dataclasses import replace

from blockprot.history.manifest import Point
from blockprot.models.policy import Copy, Policy
from blockprot.recovery.rates import Rates

SYNCS_PER_POINT = 25
"""How many syncs lie, one after another, between marking a point and having it in the repository."""


def stretched(policy: Policy, points: Sequence[Point], block_size: int, rates: Rates) -> Policy:
    """Each window becomes no shorter than its largest job takes."""

    def seconds_since(age: float) -> list[float]:
        # Older points may have been merged by a prune, and are then larger than any that was sealed.
        recent = (point for point in points if point.time >= points[-1].time - age)
        return [
            SYNCS_PER_POINT * rates.sync_s + point.blocks * block_size / rates.slowest for point in recent
        ]

    def copying(copy: Copy) -> Copy:
        needed = sum(seconds_since(copy.cadence.every)) + (full if policy.backups else 0)
        return replace(copy, cadence=copy.cadence.needing(needed))

    delta = max(seconds_since(next((tier.reach for tier in policy.tiers(policy.keep)), 0.0)))
    full, sealing, splits = rates.recovery_time_s, policy.points, policy.splits
    standby = policy.standby
    if standby and standby.protocol != "sync":  # A point is sealed on both sides, and writes queue behind it.
        standby = replace(standby, cadence=standby.cadence.needing(2 * delta))
    return replace(
        policy,
        standby=standby,
        points=sealing and replace(sealing, cadence=sealing.cadence.needing(sealing.hook_time + delta)),
        backups=policy.backups and policy.backups.needing(delta + full),
        # With its base pruned, a split mirror is compared block by block.
        splits=splits and replace(splits, cadence=splits.cadence.needing(delta + full)),
        copies=tuple(map(copying, policy.copies)),
    )
