"""What is to be protected, and what its outage and its lost updates cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from blockprot.models import quantities as q
from blockprot.models.formulas import PenaltyRates
from blockprot.models.tomlfile import Table
from blockprot.models.workload import Workload, workload_from

WorkloadLoader = Callable[[str, str | None], Workload]
"""Measures or reads the trace, volume or workload file of this name. A trace's own volume may follow."""

APPLICATION_KEYS = ("name", "workload", "outage_rate", "loss_rate", "rto", "rpo")


@dataclass(frozen=True)
class Application:
    name: str
    workload: Workload
    rates: PenaltyRates
    rto: float = math.inf
    """The longest that recovery from an array or site failure may take."""
    rpo: float = math.inf
    """The most updates, in seconds, that such a failure may lose."""

    @property
    def stake(self) -> float:
        return self.rates.outage + self.rates.loss

    @property
    def has_limits(self) -> bool:
        return min(self.rto, self.rpo) < math.inf


@dataclass(frozen=True)
class Overrides:
    """Values that replace the file's, for every application. Rates are dollars a second."""

    workload: Workload | None = None
    outage_rate: float | None = None
    loss_rate: float | None = None
    rto: float | None = None
    rpo: float | None = None


def application_from(table: Table, load: WorkloadLoader, overrides: Overrides, name: str) -> Application:
    def amount(key: str, read: q.Reader[float], default: float | None = None) -> float:
        override: float | None = getattr(overrides, key)
        if override is not None:
            return override
        return table.get(key, read) if default is None else table.get(key, read, default)

    return Application(
        name=table.get("name", q.text, name),
        workload=overrides.workload or _workload(table, load),
        rates=PenaltyRates(
            amount("outage_rate", q.money_per_second), amount("loss_rate", q.money_per_second)
        ),
        rto=amount("rto", q.duration, math.inf),
        rpo=amount("rpo", q.duration, math.inf),
    )


def _workload(table: Table, load: WorkloadLoader) -> Workload:
    if not table.get("workload", lambda value: isinstance(value, dict)):
        return table.get("workload", lambda name: load(q.text(name), None))
    stated = table.table("workload")
    if "from" not in stated:
        return workload_from(stated)
    stated.allow("from", "volume", "size")
    volume = stated.get("volume", str, None)
    workload = stated.get("from", lambda name: load(q.text(name), volume))
    # A trace shows how far a volume was used, not how large it is.
    return replace(workload, size=stated.get("size", q.positive(q.size), workload.size))
