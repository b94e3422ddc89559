"""The integer program whose optimum no design can beat.

It is the cost model exactly, but for one thing: every rebuild is charged as if it ran alone on an idle path,
with arrays and libraries at their limits. That never overstates a cost, so the program's bound holds for
every design, and it is reached whenever the best design rebuilds nothing.

Penalties that fall as 1/bandwidth are made linear by giving each network one binary for each number of
links, and letting the penalty's numerator sit only on the number chosen.
"""

import enum
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from blockprot.design.shared.bound import Bounds, Ideal
from blockprot.design.shared.budget import Budget
from blockprot.design.shared.highs import Program
from blockprot.design.shared.problem import Model
from blockprot.design.shared.protection import Load
from blockprot.design.shared.space import Choice, Placement

MOST_OPTIONS = 30_000
"""Beyond this many ways to place the kinds of application, HiGHS gets nowhere in a minute."""

_EXACT_LINK_COUNTS = 32
_EVALUATIONS_PER_NODE = 10


class Form(enum.Enum):
    FULL = enum.auto()
    SKETCH = enum.auto()
    """Charges mirrors as if every network had all its links. Its bound is weaker, but it packs far sooner."""
    NARROW = enum.auto()
    """A sketch that gives each application its likeliest protection. Sooner still, but it bounds nothing."""
    ELASTIC = enum.auto()
    """A sketch that may overfill the hardware and minimises that alone, to show which limit blocks."""


class _Option(NamedTuple):
    variable: int
    kind: int
    members: int
    choice: Choice
    ideal: Ideal


class _Level(NamedTuple):
    """One model in a slot, with a range of unit counts."""

    chosen: int
    units: int
    model: Model
    rate: float


def count_options(bounds: Bounds, form: Form, ceiling: float) -> int:
    firsts = [members[0] for members in bounds.space.kinds]
    return sum(bounds.space.count_choices(a, p) for a in firsts for p in _offered(bounds, form, a, ceiling))


def _offered(bounds: Bounds, form: Form, application: int, ceiling: float) -> list[int]:
    viable = bounds.viable(application, ceiling)
    return [min(viable, key=bounds.least_costs[application].__getitem__)] if form is Form.NARROW else viable


class Relaxation:
    """Leaves out protections that cannot match ``ceiling``, the cost of a design already known."""

    def __init__(self, bounds: Bounds, form: Form, ceiling: float = math.inf) -> None:
        self._bounds, self._space, self._form, self._ceiling = bounds, bounds.space, form, ceiling
        self._program = Program()
        self._overflows: list[int] | None = [] if form is Form.ELASTIC else None
        self._offset = 0.0
        self._is_bound = form in (Form.FULL, Form.SKETCH)
        self._options = list(self._place_applications())
        self._sites = [
            self._program.variable(site.price, 1, whole=True) for site in self._space.problem.sites
        ]
        users: dict[int, list[tuple[_Option, Load]]] = defaultdict(list)
        for option in self._options:
            for slot, load in self._space.loads(self._space.kinds[option.kind][0], option.choice):
                users[slot].append((option, load))
        for slot in sorted(users):
            self._equip(slot, users[slot])
        self._limit_servers()
        self._order_sites()
        if self._overflows is not None:
            self._program.minimise_only(self._overflows)

    def keep_to(self, sites: int) -> None:
        """Opens at most this many, which spares HiGHS a long detour. The program then bounds nothing."""
        self._program.require([(site, 1) for site in self._sites], most=sites)
        self._is_bound = False

    def solve(self, budget: Budget, tick: Callable[[], None]) -> tuple[Placement | None, float]:
        """The best placement found, and a bound on the cost of every design."""
        nodes = max(1, budget.evaluations / _EVALUATIONS_PER_NODE)
        solution = self._program.solve(budget.seconds, nodes, budget.seed, tick)
        bound = solution.bound + self._offset if self._is_bound else -math.inf
        if solution.values is None:
            return None, bound
        placement = list(self._space.empty)
        members = [iter(kind) for kind in self._space.kinds]
        for option in self._options:
            for member in itertools.islice(members[option.kind], round(solution.values[option.variable])):
                placement[member] = option.choice
        return tuple(placement), bound

    def _place_applications(self) -> Iterator[_Option]:
        space, bounds = self._space, self._bounds
        for kind, members in enumerate(space.kinds):
            first, count = members[0], len(members)
            # Taking out what every design pays keeps the coefficients small.
            unavoidable = min(bounds.least_penalties[first])
            self._offset += count * unavoidable
            variables = []
            for protection in _offered(bounds, self._form, first, self._ceiling):
                for choice in space.choices(first, protection):
                    ideal = bounds.ideal(first, choice)
                    if ideal.least_rate < math.inf:
                        servers = space.problem.server_price * len(space.server_sites(first, choice))
                        variables.append(
                            self._program.variable(ideal.fixed + servers - unavoidable, count, True)
                        )
                        yield _Option(variables[-1], kind, count, choice, ideal)
            self._program.require([(variable, 1) for variable in variables], count, count)

    def _equip(self, slot: int, users: list[tuple[_Option, Load]]) -> None:
        program, room = self._program, self._space.slots[slot]
        by_count = room.kind == "network" and self._form is Form.FULL
        levels = [self._level(m, *span) for m in room.models for span in _spans(m.max_units, by_count)]
        for site in room.sites:
            program.require([*((level.chosen, 1) for level in levels), (self._sites[site], -1)], most=0)
        for kind in sorted({option.kind for option, _ in users}):
            using = [(option.variable, 1.0) for option, _ in users if option.kind == kind]
            count = len(self._space.kinds[kind])
            program.require([*using, *((level.chosen, -count) for level in levels)], most=0)
        rates = [(option.variable, load.rate) for option, load in users]
        self._within(rates, [(level.chosen, level.rate) for level in levels])
        self._within(rates, [(level.units, level.model.unit_rate) for level in levels])
        if room.kind == "network":
            self._charge_for_bandwidth([option for option, _ in users], levels)
            return
        sizes = [(option.variable, load.capacity) for option, load in users]
        built_in = [(level.chosen, level.model.base_capacity) for level in levels]
        self._within(sizes, built_in + [(level.units, level.model.unit_capacity) for level in levels])

    def _level(self, model: Model, fewest: int, most: int) -> _Level:
        chosen = self._program.variable(model.price, 1, whole=True)
        units = self._program.variable(model.unit_price, most, whole=True)
        self._program.require([(units, 1), (chosen, -fewest)], least=0)
        self._program.require([(units, 1), (chosen, -most)], most=0)
        return _Level(chosen, units, model, model.rate(most))

    def _within(self, demand: list[tuple[int, float]], supply: list[tuple[int, float]]) -> None:
        scale = min(amount for _, amount in supply if amount)
        terms = [(variable, amount / scale) for variable, amount in demand]
        terms += [(variable, -amount / scale) for variable, amount in supply]
        self._program.require(terms + self._overflow(max(amount for _, amount in demand) / scale), most=0)

    def _overflow(self, step: float) -> list[tuple[int, float]]:
        if self._overflows is None:
            return []
        self._overflows.append(self._program.variable(0.0))
        return [(self._overflows[-1], -step)]

    def _charge_for_bandwidth(self, options: list[_Option], levels: list[_Level]) -> None:
        numerators: dict[float, list[tuple[_Option, float]]] = defaultdict(list)
        needs: dict[tuple[int, float], list[tuple[int, float]]] = defaultdict(list)
        for option in options:
            ideal = option.ideal
            for cap, numerator in ((math.inf, ideal.in_flight), (ideal.array_rate, ideal.rebuilt)):
                if numerator:
                    numerators[cap].append((option, numerator))
            if ideal.least_rate:
                needs[option.kind, ideal.least_rate].append((option.variable, 1 / option.members))
        for cap, terms in numerators.items():
            largest: dict[int, float] = defaultdict(float)
            for option, numerator in terms:
                largest[option.kind] = max(largest[option.kind], option.members * numerator)
            most = sum(largest.values())
            shares = [self._program.variable(most / min(level.rate, cap), 1) for level in levels]
            for share, level in zip(shares, levels, strict=True):
                self._program.require([(share, 1), (level.chosen, -1)], most=0)
            used = [(option.variable, numerator / most) for option, numerator in terms]
            self._program.require(used + [(share, -1) for share in shares], most=0)
        for (_, rate), using in needs.items():
            enough = [(level.chosen, -1.0) for level in levels if level.rate >= rate * (1 - 1e-9)]
            self._program.require(using + enough, most=0)

    def _limit_servers(self) -> None:
        space = self._space
        for index, site in enumerate(space.problem.sites):
            if site.max_servers is not None:
                servers = [
                    (option.variable, 1.0)
                    for option in self._options
                    if index in space.server_sites(space.kinds[option.kind][0], option.choice)
                ]
                self._program.require(servers + self._overflow(1), most=site.max_servers)

    def _order_sites(self) -> None:
        """Of two interchangeable sites, the first holds more primary data and is the first to open."""
        space = self._space
        sizes = [space.applications[members[0]].workload.size for members in space.kinds]
        largest = max(sizes)
        held: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for option in self._options:
            held[space.site_of[option.choice.primary]].append((option.variable, sizes[option.kind] / largest))
        for first, second in itertools.pairwise(range(len(space.problem.sites))):
            if self._interchangeable(first, second):
                self._program.require(held[first] + [(v, -size) for v, size in held[second]], least=0)
                self._program.require([(self._sites[first], 1), (self._sites[second], -1)], least=0)

    def _interchangeable(self, first: int, second: int) -> bool:
        space, sites = self._space, self._space.problem.sites

        def offer(site: int) -> object:
            others = (other for other in range(len(sites)) if other not in (first, second))
            networks = [space.networks.get((site, other)) for other in others]
            models = [None if slot is None else space.slots[slot].models for slot in networks]
            return (
                sites[site].price,
                sites[site].arrays,
                sites[site].libraries,
                sites[site].max_servers,
                models,
            )

        return offer(first) == offer(second)


def _spans(most: int, by_count: bool) -> Iterator[tuple[int, int]]:
    """Ranges of unit counts. Large counts share a range, charged as its fastest, so the bound still holds."""
    fewest = 1
    while fewest <= most:
        width = 0 if fewest <= _EXACT_LINK_COUNTS else fewest // 8
        last = min(most, fewest + width) if by_count else most
        yield fewest, last
        fewest = last + 1
