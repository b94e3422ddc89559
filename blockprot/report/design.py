"""The report on a chosen design: what it is, what it costs, and how it recovers."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import groupby

from blockprot.design.papers import GAONKAR, KEETON_SANTOS
from blockprot.design.plan import ApplicationPlan, Plan, RunnerUp
from blockprot.report import charts
from blockprot.report import design_words as words
from blockprot.report.amounts import format_money, format_money_short, format_percent
from blockprot.report.charts import Axis, Chart, Series, Span
from blockprot.report.design_map import WhatIf, what_if_section
from blockprot.report.page import Block, Cell, Page, Section, Table, Tile
from blockprot.units import format_count, format_duration

_RUNNERS_UP = 5
_TIMELINE_ROWS = 16
_GROUP_ROWS = 60


def single_page(plan: Plan, what_if: WhatIf, as_tables: bool) -> Page:
    (application,) = plan.applications
    settings = application.settings
    carrier = next(item for item in plan.purchases if item.utilisation is not None)
    answer = (
        f"Protect {application.name} with {words.protection_words(settings)}, on "
        f"{format_count(carrier.units or 0, f'{carrier.model} {carrier.unit}')}. After a failure, "
        f"{words.recovery_words(settings)}. That costs {format_money(plan.total)} a year, "
    )
    if plan.optimal:
        answer += "and no design costs less."
    else:
        answer += f"which is {format_money(plan.total - plan.lower_bound)} more than the best design."
    sections = [_cost(plan), _recovery(plan), *_runners_up(plan), what_if_section(what_if, as_tables)]
    return Page(
        f"Design for {application.name}",
        answer,
        _tiles(plan),
        sections,
        plan.notes,
        f"After {KEETON_SANTOS}.",
    )


def shared_page(plan: Plan) -> Page:
    applications = format_count(len(plan.applications), "application")
    sites = format_count(sum(item.kind == "site" for item in plan.purchases), "site")
    answer = f"This design protects {applications} on {sites} for {format_money(plan.total)} a year. "
    if plan.optimal:
        answer += "It is proved optimal."
    else:
        answer += (
            f"No design costs less than {format_money(plan.lower_bound)}, a gap of {_percent(plan.gap)}."
        )
    if plan.floor:
        answer += (
            f" Damaged objects cost {format_money(plan.floor)} under any design, so the part that a design "
            f"decides is {format_money(plan.above_floor)}"
        )
        answer += "." if plan.optimal else f", and the gap is {_percent(plan.gap_above_floor)} of that."
    sections = [_techniques(plan), _placement(plan), _cost(plan), _recovery(plan)]
    return Page(f"Design for {applications}", answer, _tiles(plan), sections, plan.notes, f"After {GAONKAR}.")


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if 1e-6 <= share < 0.01 else format_percent(share)


def _tiles(plan: Plan) -> list[Tile]:
    tiles = [
        Tile("Total", format_money_short(plan.total), "a year"),
        Tile("Outlay", format_money_short(plan.outlay), "a year"),
        Tile("Expected penalties", format_money_short(plan.penalty), "a year"),
    ]
    if plan.floor:
        tiles.append(Tile("Above the floor", format_money_short(plan.above_floor), "what a design decides"))
    if plan.optimal:
        return [*tiles, Tile("Gap to the bound", "none", "proved optimal", "good")]
    return [*tiles, Tile("Gap to the bound", _percent(plan.gap), format_money(plan.total - plan.lower_bound))]


def _groups(
    applications: Sequence[ApplicationPlan], key: Callable[[ApplicationPlan], Hashable]
) -> list[list[ApplicationPlan]]:
    groups: dict[Hashable, list[ApplicationPlan]] = {}
    for application in applications:
        groups.setdefault(key(application), []).append(application)
    return list(groups.values())


def _stem(name: str) -> str:
    stem, _, number = name.rpartition(" ")
    return stem if stem and number.replace(".", "").isdecimal() else name


def _names(group: Sequence[ApplicationPlan]) -> str:
    """``Web 1``, or ``Web 1-4, 7`` for applications whose names differ only in a number."""
    stem = _stem(group[0].name)
    suffixes = [application.name.removeprefix(stem).strip() for application in group]
    if len(group) == 1 or not all(suffix.isdecimal() for suffix in suffixes):
        return group[0].name + (f" and {len(group) - 1} more" if len(group) > 1 else "")
    steps = groupby(enumerate(sorted(map(int, suffixes))), lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in run] for _, run in steps]
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    more = sum(map(len, runs[3:]))
    return f"{stem} {', '.join(parts[:3])}" + (f" and {more} more" if more else "")


def _capped(headings: Sequence[str], rows: Sequence[Sequence[object]], align: str) -> list[Block]:
    table = Table(headings, rows[:_GROUP_ROWS], align)
    hidden = len(rows) - _GROUP_ROWS
    return (
        [table, f"And {format_count(hidden, 'more row')}; --json lists them all."] if hidden > 0 else [table]
    )


def _techniques(plan: Plan) -> Section:
    lines = [
        f"{group[0].technique} ({format_count(len(group), 'application')}): "
        f"{words.protection_words(group[0].settings)}. "
        f"After a failure, {words.recovery_words(group[0].settings)}."
        for group in _groups(plan.applications, lambda one: (one.technique, one.settings))
    ]
    return Section("Techniques", lines)


def _placement(plan: Plan) -> Section:
    def place(one: ApplicationPlan) -> tuple[str, str, str]:
        return one.technique, one.primary_array or "", one.mirror_array or ""

    groups = _groups(plan.applications, lambda one: (_stem(one.name), one.settings, place(one)))
    rows = [
        (_names(group), *place(group[0]), format_money(sum(one.penalty for one in group))) for group in groups
    ]
    return Section(
        "Placement", _capped(("Application", "Technique", "Primary", "Mirror", "Penalties"), rows, "llllr")
    )


def _cost(plan: Plan) -> Section:
    rows: list[Sequence[object]] = [
        (
            words.item_words(item),
            words.amount_words(item),
            "" if item.utilisation is None else format_percent(item.utilisation),
            format_money(item.cost),
        )
        for item in plan.purchases
    ]
    parts = dict.fromkeys((item.kind.capitalize() for item in plan.purchases), 0.0)
    for item in plan.purchases:
        parts[item.kind.capitalize()] += item.cost
    penalties: dict[str, float] = {}
    for scope, outcome in (pair for one in plan.applications for pair in one.failures.items()):
        for what, cost in (("Outage", outcome.outage_penalty), ("Lost updates", outcome.loss_penalty)):
            label = f"{what}, {scope} failures"
            penalties[label] = penalties.get(label, 0.0) + cost
    rows += [(label, "", "", format_money(cost)) for label, cost in penalties.items() if cost]
    rows.append(("Total", "", "", format_money(plan.total)))
    parts["Penalties above the floor" if plan.floor else "Penalties"] = max(0.0, plan.penalty - plan.floor)
    chart = charts.bar_chart(
        "Dollars a year", list(parts), [Series("", list(parts.values()))], format_money_short
    )
    return Section("Cost", [Table(("Item", "Amount", "Busy", "A year"), rows, "lrrr"), chart])


def _recovery(plan: Plan) -> Section:
    groups = _groups(plan.applications, lambda one: (_stem(one.name), one.technique))
    rows = []
    for group in groups:
        for scope in group[0].failures:
            outcomes = [one.failures[scope] for one in group]
            time, loss = max(o.recovery_time_s for o in outcomes), max(o.data_loss_s for o in outcomes)
            sources = ", ".join(dict.fromkeys(outcome.source for outcome in outcomes))
            rows.append((_names(group), scope, sources, format_duration(time), format_duration(loss)))
    if not rows:
        return Section("Recovery", ["Every failure rate is zero, so there is nothing to recover from."])
    table = _capped(("Application", "Failure", "Recover from", "Worst time", "Worst loss"), rows, "lllrr")
    return Section("Recovery", [*table, *_timelines(plan)])


def _timelines(plan: Plan) -> Iterator[Chart]:
    """For the array, and the site, whose failure takes longest to recover from."""
    for scope in ("array", "site"):
        if scope not in plan.applications[0].failures:
            continue

        def place(one: ApplicationPlan, scope: str = scope) -> str:
            array = one.primary_array or f"the {scope}"
            return array.rpartition("/")[0] if scope == "site" and one.primary_array else array

        def end(one: ApplicationPlan, scope: str = scope) -> float:
            return one.failures[scope].recovery_time_s

        victims = max(_groups(plan.applications, place), key=lambda group: (max(map(end, group)), len(group)))
        groups = _groups(sorted(victims, key=end), lambda o: (_stem(o.name), end(o)))
        spans = [span for group in groups[-_TIMELINE_ROWS:] for span in _spans(group, scope)]
        yield charts.span_chart(
            f"After {place(victims[0])} fails", spans, Axis("Time since the failure", format_duration)
        )


def _spans(group: Sequence[ApplicationPlan], scope: str) -> Iterator[Span]:
    outcome, name = group[0].failures[scope], _names(group)
    name += f": {format_duration(outcome.recovery_time_s)}"
    if outcome.wait_s:
        yield Span(name, 0, outcome.wait_s, "waiting")
    kind = (
        "failing over" if group[0].settings.recovery == "failover" else f"copying from the {outcome.source}"
    )
    yield Span(name, outcome.wait_s, outcome.recovery_time_s, kind)


def _runners_up(plan: Plan) -> Iterator[Section]:
    rows = [
        (
            words.short_name(rival.technique, rival.settings),
            words.window_words(rival.settings),
            rival.hardware,
            format_money(rival.total),
            Cell(words.why_it_loses(rival, plan), "bad" if rival.breach else ""),
        )
        for rival in _closest(plan)
    ]
    if rows:
        yield Section(
            "Runners-up", [Table(("Design", "Window", "Hardware", "A year", "Why it loses"), rows, "lllr")]
        )


def _closest(plan: Plan) -> list[RunnerUp]:
    """The cheapest that are allowed, a few that are not, and the best of every technique."""
    allowed = [rival for rival in plan.runners_up if not rival.breach]
    barred = [rival for rival in plan.runners_up if rival.breach and rival.total < plan.total]
    best_of_each = {rival.technique: rival for rival in reversed(plan.runners_up)}
    shown = {*allowed[:_RUNNERS_UP], *barred[:2], *best_of_each.values()}
    return [rival for rival in plan.runners_up if rival in shown]
