"""A quick feasible placement, made without simulating anything. It scales to hundreds of applications."""

import math

from blockprot.design.shared.bound import Bounds
from blockprot.design.shared.protection import Load
from blockprot.design.shared.space import Choice, Placement, Space, with_choice
from blockprot.design.shared.usage import Usage

THRIFTY = ("likeliest", "cheapest")
"""Take the cheapest place, for the protection that is best on average or for the one that adds least."""
CAUTIOUS = ("spread", "frugal")
"""For tight problems: take the emptiest place, for the likeliest protection or for the lightest."""


def first_fit(bounds: Bounds, start: Placement, style: str) -> Placement:
    """Places whatever ``start`` leaves out, largest first.

    At a dead end it stops, with the application that has no room put where it overfills least.
    """
    space = bounds.space
    usage, placement = Usage(space, start), list(start)
    unplaced = [index for index, choice in enumerate(start) if choice is None]
    for application in sorted(unplaced, key=lambda index: -space.applications[index].workload.size):
        choice = _choose(bounds, usage, application, style)
        if choice is None:
            return with_choice(tuple(placement), application, _least_bad(bounds, usage, application))
        placement[application] = choice
        usage.add(application, choice)
    return tuple(placement)


def _choose(bounds: Bounds, usage: Usage, application: int, style: str) -> Choice | None:
    found, penalties = usage.space.protections[application], bounds.least_penalties[application]
    order = sorted(bounds.viable(application, math.inf), key=bounds.least_costs[application].__getitem__)
    if style == "frugal":
        order.sort(key=lambda i: (found[i].mirror.rate + found[i].primary.rate, found[i].technique.failover))
    best_cost, best = math.inf, None
    for protection in order:
        if penalties[protection] >= best_cost:
            continue
        score, choice = _Placer(usage, by_price=style in THRIFTY).best(application, protection)
        if choice and style != "cheapest":
            return choice
        if penalties[protection] + score < best_cost:
            best_cost, best = penalties[protection] + score, choice
    return best


def _least_bad(bounds: Bounds, usage: Usage, application: int) -> Choice:
    space = usage.space

    def fullness(choice: Choice) -> float:
        return max(usage.utilisation(slot, load) for slot, load in space.loads(application, choice))

    viable = bounds.viable(application, math.inf)
    return min((choice for index in viable for choice in bounds.samples(application, index)), key=fullness)


class _Placer:
    """Scores places by the outlay that they add, or else by how full they would be."""

    def __init__(self, usage: Usage, by_price: bool) -> None:
        self.usage, self.by_price = usage, by_price
        self.space: Space = usage.space
        self.open_sites = usage.open_sites()

    def best(self, application: int, protection: int) -> tuple[float, Choice | None]:
        space, chosen = self.space, self.space.protections[application][protection]
        homes = []
        for primary in space.primaries(chosen):
            score = self._array(primary, chosen.primary, server=True)
            if chosen.in_library:
                score += self._slot(space.library(primary), chosen.library)
            homes.append((score, primary))
        away = sorted((self._array(a, chosen.mirror, chosen.technique.failover), a) for a in space.arrays)
        best: tuple[float, Choice | None] = (math.inf, None)
        for home_score, primary in sorted(homes):
            if not chosen.in_mirror:
                return (home_score, Choice(protection, primary)) if home_score < math.inf else best
            for away_score, mirror in away:
                if home_score + away_score >= best[0]:
                    break
                network = space.networks.get((space.site_of[primary], space.site_of[mirror]))
                if network is not None:
                    score = home_score + away_score + self._slot(network, chosen.link)
                    if score < best[0]:
                        best = score, Choice(protection, primary, mirror)
        return best

    def _array(self, slot: int, load: Load, server: bool) -> float:
        site, problem = self.space.site_of[slot], self.space.problem
        if server and not self.usage.has_server_room(site):
            return math.inf
        extras = server * problem.server_price + (site not in self.open_sites) * problem.sites[site].price
        return self._slot(slot, load) + self.by_price * extras

    def _slot(self, slot: int, load: Load) -> float:
        outlay = self.usage.added_outlay(slot, load)
        return outlay if self.by_price or outlay == math.inf else self.usage.utilisation(slot, load) ** 2
