"""A design's settings and hardware in plain words."""

from blockprot.design.plan import Item, Plan, RunnerUp, Settings
from blockprot.report.amounts import format_money_short
from blockprot.units import format_count, format_duration

_POINTS = {"cow": "snapshots", "cup": "CUP deltas"}


def protection_words(settings: Settings) -> str:
    parts = []
    window = format_duration(settings.mirror_window_s or 0)
    if settings.mirror == "sync":
        parts.append("a synchronous mirror")
    elif settings.mirror and settings.mirror_window_s:
        parts.append(f"a mirror sent in batches every {window}")
    elif settings.mirror:
        parts.append("an asynchronous mirror")
    points, full = (
        format_duration(each or 0) for each in (settings.point_interval_s, settings.full_interval_s)
    )
    if settings.layer in _POINTS:
        parts.append(
            f"{_POINTS[settings.layer]} every {points} kept for {format_duration(settings.retention_s or 0)}"
        )
    if settings.full_interval_s:
        parts.append(f"a full backup every {full}")
    if settings.incrementals:
        parts.append(f"{format_count(settings.incrementals, 'incremental')} {points} apart")
    if settings.vault_interval_s:
        parts.append(f"a copy to the vault every {format_duration(settings.vault_interval_s)}")
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def recovery_words(settings: Settings) -> str:
    if settings.recovery == "failover":
        return "fail over to the mirror"
    if settings.spare in (None, "none"):
        return "rebuild once the hardware is replaced"
    return f"rebuild onto the {settings.spare} spare"


def short_name(technique: str, settings: Settings) -> str:
    """Technique and recovery, for a legend."""
    spare = "no spare" if settings.spare == "none" else f"{settings.spare} spare"
    return f"{technique}, {spare if settings.spare else settings.recovery}"


def window_words(settings: Settings) -> str:
    """What tells one design of a technique from another."""
    if settings.mirror:
        return format_duration(settings.mirror_window_s) if settings.mirror_window_s else ""
    points, full = (
        format_duration(each or 0) for each in (settings.point_interval_s, settings.full_interval_s)
    )
    return points if points == full else f"{points}, full {full}"


def item_words(item: Item) -> str:
    if item.kind == "site":
        return f"{item.place}: premises"
    name = f"{item.model} {item.kind}" if item.model else item.kind
    return f"{item.place}: {name}" if item.place else name[0].upper() + name[1:]


def amount_words(item: Item) -> str:
    return format_count(item.units, item.unit) if item.units and item.unit else str(item.units or "")


def why_it_loses(rival: RunnerUp, plan: Plan) -> str:
    if rival.breach:
        return rival.breach
    outcomes = plan.applications[0].failures.values()
    changes = {
        "outlay": rival.outlay - plan.outlay,
        "outage": rival.outage_penalty - sum(outcome.outage_penalty for outcome in outcomes),
        "loss": rival.loss_penalty - sum(outcome.loss_penalty for outcome in outcomes),
    }
    if rival.total < plan.total - 0.5:
        return f"cheaper by {format_money_short(plan.total - rival.total)}, but not the fixed design"
    worse, better = max(changes, key=changes.__getitem__), min(changes, key=changes.__getitem__)
    if changes[worse] < 0.5:
        return "a tie"
    saving = f", {format_money_short(-changes[better])} less {better}" if changes[better] < -0.5 else ""
    return f"{format_money_short(changes[worse])} more {worse}{saving}"
