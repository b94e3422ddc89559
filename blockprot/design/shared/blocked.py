"""Names the limit that leaves a problem without a design."""

import math

from blockprot.design.shared.bound import Bounds
from blockprot.design.shared.budget import Budget, Judge
from blockprot.design.shared.configure import configure
from blockprot.design.shared.relaxation import Form, Relaxation
from blockprot.design.shared.space import with_choice
from blockprot.design.shared.usage import Breach
from blockprot.errors import InfeasibleError

_LEAST_SECONDS = 2.0
_EVALUATIONS = 200


def check_each_alone(bounds: Bounds) -> None:
    """Raises if some application would not fit even with all the hardware to itself."""
    space = bounds.space
    for application, *_ in space.kinds:
        if bounds.viable(application, math.inf):
            continue
        protections = range(len(space.protections[application]))
        choices = [choice for protection in protections for choice in bounds.samples(application, protection)]
        outcomes = [configure(space, with_choice(space.empty, application, choice)) for choice in choices]
        closest = min((one for one in outcomes if isinstance(one, Breach)), key=lambda breach: breach.ratio)
        name = space.applications[application].name
        raise InfeasibleError(
            f"No design meets the limits: {name} cannot be protected even alone. "
            f"Its closest design breaks {closest}."
        )


def proved_infeasible(judge: Judge, bounds: Bounds) -> InfeasibleError:
    """For a problem whose integer program has no solution."""
    budget = Budget(max(judge.seconds_left, _LEAST_SECONDS), _EVALUATIONS)
    placement, _ = Relaxation(bounds, Form.ELASTIC).solve(budget, judge.tick)
    closest = configure(judge.space, placement) if placement else None
    breach = closest if isinstance(closest, Breach) else judge.commonest_breach()
    return InfeasibleError(f"No design meets the limits.{f' The closest breaks {breach}.' if breach else ''}")


def none_found(judge: Judge) -> InfeasibleError:
    breach = judge.commonest_breach()
    return InfeasibleError(
        "No design that meets the limits was found, though a longer search might find one."
        + (f" Those tried most often broke {breach}." if breach else "")
    )
