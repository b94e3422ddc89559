"""The report on how often one or more hierarchies lose data."""

import math
from collections.abc import Sequence

from blockprot.models.published import CHEN_LOWELL
from blockprot.models.quantities import YEAR
from blockprot.models.reliability import Delay, Exposure, Reliability
from blockprot.report.amounts import format_percent
from blockprot.report.charts import Series, bar_chart
from blockprot.report.comparison import distinct
from blockprot.report.page import Cell, Page, Section, Table, Tile
from blockprot.units import format_duration

CREDIT = f"The metrics are those of {CHEN_LOWELL}."


def reliability_json(result: Reliability, delay: Delay | None) -> dict[str, object]:
    """A mean time or a delay without limit is null."""
    hierarchy = result.hierarchy
    document: dict[str, object] = {
        "name": hierarchy.name,
        "mttdl_s": result.mttdl,
        "data_loss_rate": result.loss_rate,
        "levels": [
            {"name": s.name, "mttf_s": result.mttf[s.name], "delay_s": s.delay} for s in hierarchy.levels
        ],
        "faults": [
            {
                "name": exposure.fault.name,
                "mean_time_between_s": exposure.fault.mean_time_between,
                "destroys": exposure.fault.destroys,
                "damage_s": exposure.damage,
                "data_loss_rate": exposure.loss_rate,
            }
            for exposure in result.exposures
        ],
    }
    if delay:
        document["longest_delay"] = {
            "level": delay.level,
            "data_loss_rate": delay.loss_rate,
            "delay_s": delay.longest,
            "limited_by": delay.limited_by,
        }
    return document


def reliability_page(results: Sequence[Reliability], delays: Sequence[Delay | None]) -> Page:
    names = distinct(result.hierarchy.name for result in results)
    sentences = []
    for name, result, delay in zip(names, results, delays, strict=True):
        sentences += [_verdict(name, result), *([_delay_sentence(delay)] if delay else [])]
    notes = list(
        dict.fromkeys(_left_out(e) for result in results for e in result.exposures if e.damage is None)
    )
    if len(results) == 1:
        sections = [_levels(results[0]), _faults("Faults", results[0])]
        return Page(
            f"Reliability: {names[0]}",
            " ".join(sentences),
            _tiles(results[0], delays[0]),
            sections,
            notes,
            CREDIT,
        )
    sections = [_side_by_side(names, results), *map(_faults, (f"Faults: {name}" for name in names), results)]
    return Page(f"{len(results)} hierarchies compared", " ".join(sentences), (), sections, notes, CREDIT)


def _mean_time(seconds: float) -> str:
    return format_duration(seconds) if math.isfinite(seconds) else "never"


def _yearly(loss_rate: float) -> str:
    return format_duration(loss_rate * YEAR)


def _verdict(name: str, result: Reliability) -> str:
    if math.isinf(result.mttdl):
        return f"No fault listed destroys any level of {name!r}."
    return (
        f"The hierarchy {name!r} loses data once in {format_duration(result.mttdl)} on average, and "
        f"{_yearly(result.loss_rate)} of updates a year (a loss rate of {result.loss_rate:.4g})."
    )


def _delay_sentence(delay: Delay) -> str:
    held = f"within a loss rate of {delay.loss_rate:.4g}"
    if math.isinf(delay.longest):
        return f"Any delay into {delay.level!r} stays {held}."
    limit = f", when it is due at {delay.limited_by!r}," if delay.limited_by else ""
    return f"Data may wait {format_duration(delay.longest)} to reach {delay.level!r}{limit} and stay {held}."


def _left_out(exposure: Exposure) -> str:
    return (
        f"No level is left to hold what {exposure.fault.name!r} destroys, so it counts towards the mean "
        "times but not the loss rate. To count it, set 'history' to the span of data worth keeping."
    )


def _tiles(result: Reliability, delay: Delay | None) -> list[Tile]:
    tiles = [
        Tile("Mean time to data loss", _mean_time(result.mttdl)),
        Tile("Data loss rate", f"{result.loss_rate:.4g}", "of all new data"),
        Tile("Lost in a year", _yearly(result.loss_rate), "of updates, on average"),
    ]
    if delay:
        longest = format_duration(delay.longest) if math.isfinite(delay.longest) else "any"
        tiles.append(Tile("Longest write-back delay", longest, f"into {delay.level}"))
    return tiles


def _levels(result: Reliability) -> Section:
    rows = [
        (s.name, format_duration(s.delay), _mean_time(result.mttf[s.name])) for s in result.hierarchy.levels
    ]
    return Section("Levels", [Table(("Level", "Reached at age", "Mean time to failure"), rows, "lrr")])


def _faults(heading: str, result: Reliability) -> Section:
    exposures = result.exposures
    if not exposures:
        return Section(heading, ["No fault destroys any level."])
    rows = [
        (
            e.fault.name,
            ", ".join(e.fault.destroys),
            format_duration(e.fault.mean_time_between),
            *_damage_cells(e),
        )
        for e in exposures
    ]
    names = [exposure.fault.name for exposure in exposures]
    often = Series("", [exposure.fault.rate * result.mttdl for exposure in exposures])
    much = Series("", [None if e.damage is None else e.loss_rate for e in exposures], "not counted")
    return Section(
        heading,
        [
            Table(("Fault", "Destroys", "Once in", "Loses", "Lost in a year"), rows, "llrrr"),
            bar_chart("Share of the occasions when data is lost", names, [often], format_percent),
            bar_chart("Updates lost in a year", names, [much], _yearly),
        ],
    )


def _damage_cells(exposure: Exposure) -> tuple[object, object]:
    if exposure.damage is None:
        return Cell("everything", "warn"), "not counted"
    return format_duration(exposure.damage), _yearly(exposure.loss_rate)


def _side_by_side(names: Sequence[str], results: Sequence[Reliability]) -> Section:
    levels = dict.fromkeys(name for result in results for name in result.mttf)
    rows = [
        ["Mean time to data loss", *(_mean_time(result.mttdl) for result in results)],
        ["Data loss rate", *(f"{result.loss_rate:.5g}" for result in results)],
        *(
            [f"MTTF of {level}", *(_mean_time(r.mttf[level]) if level in r.mttf else "" for r in results)]
            for level in levels
        ),
    ]
    mttdl = Series("", [result.mttdl if math.isfinite(result.mttdl) else None for result in results])
    return Section(
        "Side by side",
        [
            Table(("", *names), rows, "l" + "r" * len(names)),
            bar_chart("Mean time to data loss", names, [mttdl], format_duration),
            bar_chart("Updates lost in a year", names, [Series("", [r.loss_rate for r in results])], _yearly),
        ],
    )
