"""The figures of the two papers behind ``evaluate`` and ``reliability``, computed from the example files."""

from collections.abc import Iterator, Mapping

from blockprot.models.designfile import read_design
from blockprot.models.evaluation import Evaluation, evaluate
from blockprot.models.examples import find_example
from blockprot.models.published import CHEN_LOWELL, KEETON_MERCHANT, Figure, Paper, compare
from blockprot.models.quantities import HOUR, YEAR
from blockprot.models.reliability import assess, longest_delay, read_hierarchy

_MIB, _TIB, _MILLION, _MONTH = 2**20, 2**40, 1e6, YEAR / 12

# Example, outlay, and then recovery time, loss, penalty and total for an array and for a site failure.
_TABLE_7 = {
    "baseline": ("baseline", "0.97", "2.4 217 10.97 11.94", "26.4 1429 70.97 71.94"),
    "weekly": ("weekly", "0.99", "2.4 217 10.97 11.96", "26.4 253 13.97 14.96"),
    "f_i": ("full-incremental", "0.99", "4.0 73 3.85 4.84", "26.4 253 13.97 14.96"),
    "daily": ("daily", "1.01", "2.4 37 1.97 2.98", "26.4 217 12.17 13.18"),
    "snapshot": ("snapshot", "0.76", "2.4 37 1.97 2.73", "26.4 217 12.17 12.93"),
    "link1": ("mirror-1", "0.93", "21.7 0.03 1.09 2.01", "21.7 0.03 1.09 2.01"),
    "link10": ("mirror-10", "5.03", "2.8 0.03 0.14 5.18", "9.8 0.03 0.49 5.52"),
}

_TAPE_OUTLAY = "The paper does not itemise its tape outlays; its listed prices come to $0.06M to $0.12M less."
_SECOND_READ = "The paper seems to charge the incremental as another whole tape read, which gives 3.99 h."
_MISPRINT = "The paper's own recovery time and loss give $72.77M, so its penalty is a misprint."
_CUT_OFF = "The paper seems to cut the last digit off rather than round it."
_REASONS = {
    **{
        f"km.t7.{design}.{cell}": _TAPE_OUTLAY
        for design in ("baseline", "weekly", "f_i", "daily", "snapshot")
        for cell in ("outlay", "array.total", "site.total")
    },
    "km.t5.array.bw.total_abs": "The paper seems to divide 12,451 KiB/s by 1000 rather than by 1024.",
    "km.t5.array.cap.total": "The paper adds up cells that it has already rounded.",
    "km.t5.vault.cap": _CUT_OFF,
    "km.t7.baseline.site.penalty": _MISPRINT,
    "km.t7.baseline.site.total": "The total carries both the lower outlay and the misprinted penalty.",
    "km.t7.f_i.array.rt": _SECOND_READ,
    "km.t7.f_i.array.penalty": _SECOND_READ,
    "km.t7.f_i.array.total": "The total carries both the lower outlay and the shorter recovery time.",
    "km.t7.link10.array.total": "The paper's own outlay and penalty add up to $5.17M.",
    "cl.memory_gain": _CUT_OFF,
}


def papers() -> list[Paper]:
    results = {key: evaluate(read_design(find_example(row[0]).table())) for key, row in _TABLE_7.items()}
    framework = (*_table_5(results["baseline"]), *_table_6(results["baseline"]), *_table_7(results))
    return [Paper(KEETON_MERCHANT, framework), Paper(CHEN_LOWELL, tuple(_reliability()))]


def _figure(id: str, what: str, unit: str, printed: str, computed: float) -> Figure:
    return compare(id, what, unit, printed, computed, _REASONS.get(id, ""))


def _table_5(baseline: Evaluation) -> Iterator[Figure]:
    array, library, vault = baseline.loads
    for key, demand, bandwidth, capacity in zip(
        ("foreground", "split_mirror", "backup", "total"),
        (*array.demands, None),
        ("0.2", "0.6", "1.6", "2.4"),
        ("14.6", "72.8", "0.0", "87.4"),
        strict=True,
    ):
        user = demand.level if demand else "total"
        for id, what, printed, share in (
            ("bw", "bandwidth", bandwidth, array.bandwidth_share(demand)),
            ("cap", "capacity", capacity, array.capacity_share(demand)),
        ):
            yield _figure(f"km.t5.array.{id}.{key}", f"array {what}, {user}", "%", printed, 100 * share)
    for id, what, unit, printed, computed in (
        ("array.bw.total_abs", "array bandwidth", "MiB/s", "12.4", array.bandwidth / _MIB),
        ("array.cap.total_abs", "array capacity", "TiB", "8.0", array.capacity / _TIB),
        ("tape.bw", "library bandwidth", "%", "3.4", 100 * library.bandwidth_share()),
        ("tape.bw_abs", "library bandwidth", "MiB/s", "8.1", library.bandwidth / _MIB),
        ("tape.cap", "library capacity", "%", "3.4", 100 * library.capacity_share()),
        ("tape.cap_abs", "library capacity", "TiB", "6.6", library.capacity / _TIB),
        ("vault.bw", "vault bandwidth", "%", "0.0", 100 * vault.bandwidth_share()),
        ("vault.cap", "vault capacity", "%", "2.6", 100 * vault.capacity_share()),
        ("vault.cap_abs", "vault capacity", "TiB", "51.8", vault.capacity / _TIB),
    ):
        yield _figure(f"km.t5.{id}", what, unit, printed, computed)


def _table_6(baseline: Evaluation) -> Iterator[Figure]:
    for scope, unit, seconds, time, loss in (
        ("object", "s", 1, "0.004", "12"),
        ("array", "h", HOUR, "2.4", "217"),
        ("site", "h", HOUR, "26.4", "1429"),
    ):
        recovery = baseline.outcomes[scope].recovery
        assert recovery
        yield _figure(f"km.t6.{scope}.rt", f"{scope} recovery time", unit, time, recovery.time / seconds)
        yield _figure(f"km.t6.{scope}.dl", f"{scope} data loss", "h", loss, recovery.data_loss / HOUR)


def _table_7(results: Mapping[str, Evaluation]) -> Iterator[Figure]:
    for key, (name, outlay, *rows) in _TABLE_7.items():
        yield _figure(f"km.t7.{key}.outlay", f"{name}: outlay", "$M", outlay, results[key].outlay / _MILLION)
        for scope, row in zip(("array", "site"), rows, strict=True):
            outcome = results[key].outcomes[scope]
            assert outcome.recovery and outcome.penalty and outcome.total
            cells = (
                ("rt", "recovery time", "h", outcome.recovery.time / HOUR),
                ("dl", "data loss", "h", outcome.recovery.data_loss / HOUR),
                ("penalty", "penalty", "$M", outcome.penalty / _MILLION),
                ("total", "total", "$M", outcome.total / _MILLION),
            )
            for (id, what, unit, computed), printed in zip(cells, row.split(), strict=True):
                yield _figure(f"km.t7.{key}.{scope}.{id}", f"{name}: {scope} {what}", unit, printed, computed)


def _reliability() -> Iterator[Figure]:
    plain, rio = (assess(read_hierarchy(find_example(n).table())) for n in ("file-server", "file-server-rio"))
    delay = longest_delay(rio.hierarchy, plain.loss_rate).longest
    for id, what, unit, printed, computed in (
        ("t2.memory", "memory MTTF", "months", "1.8", plain.mttf["memory"] / _MONTH),
        ("t2.disk", "disk MTTF", "years", "2.4", plain.mttf["disk"] / YEAR),
        ("t2.tape", "tape MTTF", "years", "50", plain.mttf["tape"] / YEAR),
        ("t2.mttdl", "MTTDL", "months", "1.8", plain.mttdl / _MONTH),
        ("t2.loss_rate", "data loss rate", "", "0.0011", plain.loss_rate),
        ("hours_per_year", "data lost in a year", "h", "10", plain.loss_rate * YEAR / HOUR),
        ("t3.memory", "Rio: memory MTTF", "years", "1.9", rio.mttf["memory"] / YEAR),
        ("t3.disk", "Rio: disk MTTF", "years", "2.4", rio.mttf["disk"] / YEAR),
        ("t3.tape", "Rio: tape MTTF", "years", "50", rio.mttf["tape"] / YEAR),
        ("t3.mttdl", "Rio: MTTDL", "years", "1.4", rio.mttdl / YEAR),
        ("t3.loss_rate", "Rio: data loss rate", "", "0.0011", rio.loss_rate),
        ("memory_gain", "Rio: gain in memory MTTF", "x", "12", rio.mttf["memory"] / plain.mttf["memory"]),
        ("mttdl_gain", "Rio: gain in MTTDL", "x", "9", rio.mttdl / plain.mttdl),
        ("rio_delay", "Rio: delay with the same loss rate", "min", "5", delay / 60),
    ):
        yield _figure(f"cl.{id}", what, unit, printed, computed)
