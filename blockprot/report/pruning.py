"""What a prune did, or would do."""

from blockprot.history.naming import format_time
from blockprot.history.prune_plan import PrunePlan
from blockprot.recovery.prune import Pruned
from blockprot.report.terminal import table
from blockprot.units import format_count, format_size


def prune_document(plan: PrunePlan, done: Pruned | None) -> dict[str, object]:
    no_room = done.no_room if done else []
    return {
        "dry_run": done is None,
        "time_zone": plan.time_zone,
        "kept": [kept.point.id for kept in plan.keep],
        "removed": sorted({point.id for point in plan.drop} - set(no_room)),
        "reasons": {str(kept.point.id): kept.reasons for kept in plan.keep},
        "expired": plan.expire,
        "no_room": no_room,
        "freed_bytes": done.freed_bytes if done else 0,
    }


def plan_text(plan: PrunePlan) -> str:
    fates = [(kept.point, f"keep: {', '.join(kept.reasons)}") for kept in plan.keep]
    fates = sorted(fates + [(point, "remove") for point in plan.drop], key=lambda fate: fate[0].id)
    rows = ((p.id, format_time(round(p.time * 1e6)), p.name or "", fate) for p, fate in fates)
    summary = f"Would remove {format_count(len(plan.drop), 'point')} and keep {len(plan.keep):,}"
    listing = table(("Point", "Time", "Name", "Plan"), rows, "r")
    return f"{listing}\n{summary}; days are those of {plan.time_zone}. Nothing was changed."


def pruned_text(done: Pruned) -> str:
    plan, freed = done.plan, done.freed_bytes
    removed = format_count(len(plan.drop) - len(done.no_room), "point")
    space = f"freed {format_size(freed)}" if freed >= 0 else f"history grew by {format_size(-freed)}"
    lines = [f"Removed {removed} and kept {len(plan.keep) + len(done.no_room):,}; {space}."]
    if plan.expire:
        lines.append(f"Continuous history expired for {format_count(len(plan.expire), 'point')}.")
    lines += [
        f"Point {kept.point.id} stays: in this mode its full backup cannot move forward from the repository alone."
        for kept in plan.keep
        if kept.reasons == ["full backup"]
    ]
    return "\n".join(lines)
