"""What the paper measures its search against: a human architect's rules, chance, and a genetic algorithm."""

import math
import random

from blockprot.design.shared.budget import Judge
from blockprot.design.shared.search import draw
from blockprot.design.shared.space import Choice, Placement, Space

_HUMAN_PATIENCE = 10_000
_LARGEST_POPULATION = 10_000
_SEEDING_SHARE = 0.2
"""The first generation stops growing at this share of the budget, to leave room for evolution."""
_SMALLEST_POPULATION = 20
_REMOVAL = 0.9
_MUTATION = 0.1
_CROSSOVER = 0.5


def by_chance(judge: Judge, rng: random.Random) -> None:
    while True:
        judge.cost(_random_placement(judge.space, rng))


def by_rule(judge: Judge, rng: random.Random) -> None:
    failures = 0
    while failures < _HUMAN_PATIENCE:
        failures = 0 if judge.cost(_human_placement(judge.space, rng)) < math.inf else failures + 1


def by_evolution(judge: Judge, rng: random.Random) -> None:
    space = judge.space
    population: list[tuple[float, Placement]] = []

    def add(placement: Placement) -> None:
        population.append((judge.cost(placement), placement))

    while len(population) < _SMALLEST_POPULATION or (
        len(population) < _LARGEST_POPULATION and judge.share_used < _SEEDING_SHARE
    ):
        add(_random_placement(space, rng))
    turnover = len(population) // 5
    while True:
        population.sort(key=lambda member: member[0])
        population[-turnover:] = [member for member in population[-turnover:] if rng.random() >= _REMOVAL]
        parents = [placement for _, placement in population]
        for _ in range(turnover // 2):
            genes = enumerate(rng.choice(parents))
            add(tuple(random_choice(space, i, rng) if rng.random() < _MUTATION else old for i, old in genes))
            pairs = zip(*rng.sample(parents, 2), strict=True)
            add(tuple(theirs if rng.random() < _CROSSOVER else ours for ours, theirs in pairs))


def random_choice(space: Space, application: int, rng: random.Random) -> Choice:
    found = space.protections[application]
    protection = _draw_protection(space, application, list(range(len(found))), rng)
    primary = rng.choice(space.primaries(found[protection]))
    mirrors = space.mirrors_of[space.site_of[primary]]
    return Choice(protection, primary, rng.choice(mirrors) if found[protection].in_mirror else None)


def _random_placement(space: Space, rng: random.Random) -> Placement:
    return tuple(random_choice(space, index, rng) for index in range(len(space.applications)))


def _draw_protection(space: Space, application: int, among: list[int], rng: random.Random) -> int:
    """Uniform over techniques, however many settings each has."""
    by_technique: dict[str, list[int]] = {}
    for index in among:
        by_technique.setdefault(space.protections[application][index].technique.name, []).append(index)
    return rng.choice(rng.choice(list(by_technique.values())))


def _human_placement(space: Space, rng: random.Random) -> Placement:
    placement = list(space.empty)
    unplaced = list(range(len(placement)))
    housed = [0] * len(space.problem.sites)
    while unplaced:
        application = draw(rng, unplaced, [space.applications[index].stake for index in unplaced])
        unplaced.remove(application)
        grade = space.problem.grade(space.applications[application])
        protection = _draw_protection(space, application, space.eligible(application), rng)
        chosen = space.protections[application][protection]
        site = min((space.site_of[array] for array in space.primaries(chosen)), key=housed.__getitem__)
        housed[site] += 1
        mirror = None
        if chosen.in_mirror:
            mirror = _array_of_grade(space, space.site_of[rng.choice(space.mirrors_of[site])], grade)
        placement[application] = Choice(protection, _array_of_grade(space, site, grade), mirror)
    return tuple(placement)


def _array_of_grade(space: Space, site: int, grade: int) -> int:
    """The fastest array is for gold applications, the next for silver, and so on while there are more."""
    arrays = sorted(space.arrays_at[site], key=lambda array: -space.slots[array].models[0].top_rate)
    return arrays[min(grade, len(arrays) - 1)]
