"""The figures of the two papers behind ``design``, computed from the example files."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from blockprot.design.papers import GAONKAR, KEETON_SANTOS
from blockprot.design.plan import Outcome, Settings
from blockprot.design.problems import example_problem, solve
from blockprot.design.shared.problem import SharedProblem
from blockprot.design.single.candidates import Candidates
from blockprot.design.single.problem import Fixed, SingleProblem
from blockprot.design.single.solve import cost_curve, penalty_map
from blockprot.models.formulas import PenaltyRates
from blockprot.models.published import Figure, Paper, compare
from blockprot.models.quantities import HOUR

_FULL_4H: dict[str, Any] = {"full_window": 4 * HOUR, "incrementals": 0}
_FULL_12H: dict[str, Any] = {"full_window": 12 * HOUR, "incrementals": 0}

# The loss rate and the outage rate in dollars an hour, and the published design in words and as choices.
_TABLE_7: dict[str, tuple[float, float, str, dict[str, Any]]] = {
    "student": (500, 500, "backup 12h+none", {**_FULL_12H, "recovery": "none"}),
    "documents": (500e3, 500, "async+none", {"technique": "async", "recovery": "none"}),
    "web": (500, 500e3, "asyncB+failover", {"technique": "batch", "recovery": "failover"}),
    "consumer_bank": (50e6, 50e3, "sync+failover", {"technique": "sync", "recovery": "failover"}),
    "central_bank": (50e6, 5e6, "sync+failover", {"technique": "sync", "recovery": "failover"}),
}
_REASONS = {
    "fast.t6.async": "The paper seems to take 799 KiB/s as 799,000 bytes a second, which gives 2.19 min.",
    "fast.t7.student.design": "A second drive saves twice its price here; the paper's probably cost more.",
    "fast.t7.documents.design": "By the paper's own Table 6, 1-minute batches lose less on the same link.",
    "gk.t5.B_async": "Synchronous mirroring saves more in lost updates than its links cost.",
    "gk.t5.C_reconstructs": "A standby server costs less than waiting for a repair.",
    "gk.t5.S_tape_only": "The updates that tape loses cost far more than a mirror.",
}


def papers() -> list[Paper]:
    single = (*_table_6(), *_counts(), *_recovery_times(), *_table_7(), *_sequence())
    return [Paper(KEETON_SANTOS, single), Paper(GAONKAR, tuple(_peer_sites()))]


def _cello(**fixed: Any) -> SingleProblem:
    problem = example_problem("cello")
    assert isinstance(problem, SingleProblem)
    return replace(problem, fixed=Fixed(**fixed))


def _site(**fixed: Any) -> Outcome:
    problem = _cello(**fixed)
    family, member = Candidates(problem).cheapest(problem.application.rates)
    return family.outcomes(member)["site"]


def _number(id: str, what: str, unit: str, printed: str, computed: float) -> Figure:
    return compare(id, what, unit, printed, computed, _REASONS.get(id, ""))


def _words(id: str, what: str, published: str, computed: str) -> Figure:
    agrees = published == computed
    return Figure(id, what, "design", published, computed, agrees, "" if agrees else _REASONS.get(id, ""))


def _best(loss: float, outage: float) -> str:
    """The best design at these dollars an hour, in the paper's words."""
    ((cell,),) = penalty_map(_cello(), [outage / HOUR], [loss / HOUR])
    technique, settings = cell.technique, cell.settings
    if settings.full_window_s:
        technique = f"backup {settings.full_window_s / HOUR:g}h" + "+incrementals" * bool(
            settings.incrementals
        )
    return f"{technique.replace('batch', 'asyncB')}+{settings.spare or settings.recovery}"


def _table_6() -> Iterator[Figure]:
    weekly = {"full_window": 24 * HOUR, "incremental_interval": 24 * HOUR, "incrementals": 6}
    rows: list[tuple[str, str, str, str, dict[str, Any]]] = [
        ("t6.sync", "synchronous mirror", "0", "min", {"technique": "sync"}),
        ("t6.async", "asynchronous mirror", "2.2", "min", {"technique": "async"}),
        ("t6.asyncB_1min", "1-minute batches", "2.0", "min", {"technique": "batch", "batch": 60.0}),
        ("t6.asyncB_1h", "1-hour batches", "2.0", "h", {"technique": "batch", "batch": HOUR}),
        ("t6.full_4h", "4-hour full backups", "12", "h", {"technique": "tape", **_FULL_4H}),
        ("t6.weekly_daily", "weekly fulls, daily incrementals", "360", "h", {"technique": "tape", **weekly}),
        ("s53.dl.tape_12h", "12-hour full backups", "36", "h", {"technique": "tape", **_FULL_12H}),
    ]
    for key, what, printed, unit, fixed in rows:
        loss = _site(**fixed).data_loss_s / (HOUR if unit == "h" else 60)
        yield _number(f"fast.{key}", f"Loss with {what}", unit, printed, loss)


def _counts() -> Iterator[Figure]:
    lto, sdlt = (cost_curve(_cello(hardware=tape, **_FULL_4H)).counts for tape in ("LTO", "SDLT"))
    yield _number("fast.f5.min_lto", "Fewest LTO drives for a 4-hour backup", "drives", "2", lto[0])
    yield _number("fast.f5.min_sdlt", "Fewest SDLT drives for a 4-hour backup", "drives", "7", sdlt[0])
    yield _number("fast.f5.max_lto", "Most LTO drives that the array can use", "drives", "8", lto[-1])
    mirrors = Candidates(_cello(technique="async", hardware="T3", recovery="hot"))
    family, member = mirrors.cheapest(PenaltyRates(20e3 / HOUR, 20e3 / HOUR))
    best = family.count_range[member]
    yield _number("fast.f6.sweet_spot", "Best number of T3 links", "links", "5", best)


def _recovery_times() -> Iterator[Figure]:
    def hours(**fixed: Any) -> float:
        return _site(**fixed).recovery_time_s / HOUR

    for spare, printed, schedule, drives in (
        ("none", "42", _FULL_12H, 1),
        ("occupied", "14", _FULL_4H, 2),
        ("hot", "5", _FULL_4H, 2),
    ):
        time = hours(hardware="LTO", units=drives, recovery=spare, **schedule)
        yield _number(f"fast.s53.rt.tape_{spare}", f"Recovery from tape, spare: {spare}", "h", printed, time)
    time = hours(technique="async", hardware="T3", units=1, recovery="none")
    yield Figure("fast.s53.rt.async_none", "Rebuild over one T3", "h", "100+", time, time > 100)
    time = hours(technique="sync", hardware="T3", units=2, recovery="none")
    yield Figure(
        "fast.s53.rt.sync_none", "Rebuild over two T3s", "h", "about 70", time, round(time, -1) == 70
    )


def _table_7() -> Iterator[Figure]:
    shares = []
    for key, (loss, outage, words, fixed) in _TABLE_7.items():
        name = key.replace("_", " ")
        yield _words(f"fast.t7.{key}.design", f"Best for {name}", words, _best(loss, outage))
        rates = PenaltyRates(outage / HOUR, loss / HOUR)
        family, member = Candidates(_cello(**fixed)).cheapest(rates)
        total = float(family.totals(rates)[member])
        shares.append(100 * (1 - float(family.outlay[member]) / total))
        yield Figure(f"fast.t7.{key}.cost", f"Published design for {name}", "$/yr", None, total, True)
    share = max(shares)
    yield Figure("fast.s52.max_penalty_share", "Largest share of penalties", "%", "<=17", share, share <= 17)


def _sequence() -> Iterator[Figure]:
    for key, outage, words in (
        ("lowest_rates.design", 10, "backup 12h+none"),
        ("sequence.occupied", 2e3, "backup 4h+occupied"),
        ("sequence.hot", 20e3, "backup 4h+hot"),
        ("sequence.failover", 100e3, "asyncB+failover"),
    ):
        what = f"Best at $10/h of loss, ${outage:,.0f}/h of outage"
        yield _words(f"fast.s53.{key}", what, words, _best(10, outage))


def _peer_sites() -> Iterator[Figure]:
    problem = example_problem("peer-sites")
    assert isinstance(problem, SharedProblem)
    plan = solve(problem)
    yield Figure("gk.peer.amortised.best_cost", "Best for the peer sites", "$/yr", None, plan.total, True)
    leased = tuple(
        replace(route, networks=tuple(replace(one, unit_price=3 * one.unit_price) for one in route.networks))
        for route in problem.routes
    )
    total = solve(replace(problem, routes=leased)).total
    yield Figure("gk.peer.leased.best_cost", "The same, with links leased yearly", "$/yr", None, total, True)

    def chosen(*names: str) -> list[Settings]:
        return [one.settings for one in plan.applications if one.name.startswith(names)]

    def protocol(settings: Settings) -> str:
        return f"{settings.mirror}-{settings.recovery[0].upper()}" if settings.mirror else "tape"

    for key, what, published, group, holds in (
        ("failover_for_B_and_W", "Central bank and web", "failover", ("Central", "Web"), _fails_over),
        ("all_have_backup", "Every application", "backup", ("",), lambda s: s.layer is not None),
        ("C_sync", "Consumer bank's mirror", "sync", ("Consumer",), lambda s: s.mirror == "sync"),
        ("B_async", "Central bank's mirror", "async", ("Central",), lambda s: s.mirror == "async"),
        (
            "C_reconstructs",
            "Consumer bank's recovery",
            "reconstruct",
            ("Consumer",),
            lambda s: not _fails_over(s),
        ),
        ("S_tape_only", "Student accounts", "tape", ("Student",), lambda s: s.mirror is None),
    ):
        exceptions = sorted({protocol(settings) for settings in chosen(*group) if not holds(settings)})
        yield _words(f"gk.t5.{key}", what, published, ", ".join(exceptions) or published)


def _fails_over(settings: Settings) -> bool:
    return settings.recovery == "failover"
