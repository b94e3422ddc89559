"""What one design costs, and what each failure would lose.

The framework is that of Keeton and Merchant, "A Framework for Evaluating Storage System Dependability".
"""

from collections.abc import Mapping
from dataclasses import dataclass

from blockprot.models.cautions import cautions
from blockprot.models.hierarchy import Design, Failure
from blockprot.models.load import Load, Outlay, normal_loads, outlays, refuse_overload
from blockprot.models.routes import Range, Route, guaranteed_range, routes
from blockprot.models.timing import Step, recovery_steps


@dataclass(frozen=True)
class Recovery:
    route: Route
    steps: tuple[Step, ...]

    @property
    def time(self) -> float:
        return max(step.end for step in self.steps)

    @property
    def data_loss(self) -> float:
        return self.route.data_loss


@dataclass(frozen=True)
class Outcome:
    """``recovery``, ``penalty`` and ``total`` are None when no surviving level can serve."""

    failure: Failure
    lost: tuple[str, ...]
    """The levels that the failure destroyed."""
    recovery: Recovery | None
    penalty: float | None
    total: float | None
    """A year's outlay and the penalty."""


@dataclass(frozen=True)
class Evaluation:
    design: Design
    loads: tuple[Load, ...]
    ranges: Mapping[str, Range]
    outlays: tuple[Outlay, ...]
    outcomes: Mapping[str, Outcome]
    notes: tuple[str, ...]

    @property
    def outlay(self) -> float:
        return sum(outlay.dollars for outlay in self.outlays)

    @property
    def busiest(self) -> Load:
        return max(self.loads, key=lambda load: load.utilisation)


def evaluate(design: Design) -> Evaluation:
    """Raises InputError if a device or link cannot carry its normal load."""
    loads = normal_loads(design)
    refuse_overload(design, loads)
    spent = outlays(design, loads)
    outlay = sum(part.dollars for part in spent)
    return Evaluation(
        design=design,
        loads=loads,
        ranges={level.name: guaranteed_range(level, design.workload) for level in design.levels},
        outlays=spent,
        outcomes={failure.name: _outcome(design, loads, failure, outlay) for failure in design.failures},
        notes=tuple(cautions(design)),
    )


def _outcome(design: Design, loads: tuple[Load, ...], failure: Failure, outlay: float) -> Outcome:
    lost = tuple(level.name for level in design.levels if not design.survives(failure, level))
    candidates = [
        Recovery(route, recovery_steps(design, loads, failure.scope, route))
        for route in routes(design, failure)
    ]
    if not candidates:
        return Outcome(failure, lost, None, None, None)
    best = min(candidates, key=lambda recovery: (recovery.data_loss, recovery.time))
    penalty = design.penalty_rates.penalty(best.time, best.data_loss)
    return Outcome(failure, lost, best, penalty, outlay + penalty)
