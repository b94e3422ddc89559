"""Improves a design where the integer program is blind: in how rebuilds get in one another's way."""

import itertools
import math
import random
from collections.abc import Iterator

from blockprot.design.shared.bound import Bounds
from blockprot.design.shared.budget import Judge
from blockprot.design.shared.space import Choice, Placement, with_choice

_MOVES_TRIED = 60


def count_designs(bounds: Bounds, ceiling: float) -> int:
    """How many designs could match ``ceiling``, when like applications are not told apart."""
    designs = 1
    for members in bounds.space.kinds:
        choices = sum(bounds.space.count_choices(members[0], p) for p in bounds.viable(members[0], ceiling))
        designs *= math.comb(choices + len(members) - 1, len(members))
    return designs


def every_design(bounds: Bounds, ceiling: float) -> Iterator[Placement]:
    kinds = bounds.space.kinds
    order = [member for members in kinds for member in members]
    groups = [
        itertools.combinations_with_replacement(_viable_choices(bounds, members[0], ceiling), len(members))
        for members in kinds
    ]
    for design in itertools.product(*groups):
        chosen = dict(zip(order, itertools.chain(*design), strict=True))
        yield tuple(chosen[index] for index in range(len(order)))


def descend(judge: Judge, bounds: Bounds, rng: random.Random) -> None:
    """Changes one application of the best design at a time, until a whole pass gains nothing."""
    before = None
    while judge.best is not before:
        before = judge.best
        for application in rng.sample(range(len(judge.space.applications)), len(judge.space.applications)):
            assert judge.best
            placement = judge.best.placement
            for choice in _moves(bounds, placement, application, judge.best.total, rng):
                judge.cost(with_choice(placement, application, choice))


def tune_windows(judge: Judge, placement: Placement) -> None:
    """Searches each application's windows in turn, leaving its technique and its place alone."""
    cost, before = judge.consider(placement), None
    while placement != before:
        before = placement
        for application, (found, choice) in enumerate(zip(judge.space.protections, before, strict=True)):
            assert choice
            for index, protection in enumerate(found):
                if protection.technique == found[choice.protection].technique:
                    trial = with_choice(placement, application, choice._replace(protection=index))
                    if judge.consider(trial) < cost:
                        cost, placement = judge.consider(trial), trial


def _viable_choices(bounds: Bounds, application: int, ceiling: float) -> list[Choice]:
    viable = bounds.viable(application, ceiling)
    return [choice for protection in viable for choice in bounds.space.choices(application, protection)]


def _moves(
    bounds: Bounds, placement: Placement, application: int, ceiling: float, rng: random.Random
) -> list[Choice]:
    """Other protections in the same place, and a sample of the places that the others use."""
    space, now = bounds.space, placement[application]
    assert now
    places = list(dict.fromkeys((choice.primary, choice.mirror) for choice in placement if choice))
    staying: list[Choice] = []
    moving: list[Choice] = []
    for protection in bounds.viable(application, ceiling):
        chosen = space.protections[application][protection]
        primaries = set(space.primaries(chosen))
        for primary, mirror in places:
            if primary in primaries and (mirror is not None or not chosen.in_mirror):
                choice = Choice(protection, primary, mirror if chosen.in_mirror else None)
                (staying if (primary, mirror) == now[1:] else moving).append(choice)
    return list(dict.fromkeys(staying + rng.sample(moving, min(len(moving), _MOVES_TRIED))))
