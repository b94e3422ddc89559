"""A problem laid out for search: numbered places for hardware, and the choices open to each application."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from blockprot.design.application import Application
from blockprot.design.shared.problem import Model, SharedProblem
from blockprot.design.shared.protection import Load, Protection, protections
from blockprot.errors import InfeasibleError

UNIT_NAMES = {"array": "disk", "library": "drive", "network": "link"}


@dataclass(frozen=True, slots=True)
class Slot:
    """Room for one array, library or network, of any of these models."""

    kind: str
    place: str
    sites: tuple[int, ...]
    models: tuple[Model, ...]
    label: str = ""
    """What tells an array from the others at its site."""


class Choice(NamedTuple):
    """One application's protection, by index, and the slots of its arrays."""

    protection: int
    primary: int
    mirror: int | None = None


Placement = tuple[Choice | None, ...]
"""A choice for each application, or None while it is unplaced."""


class Space:
    def __init__(self, problem: SharedProblem) -> None:
        self.problem = problem
        self.applications = problem.applications
        self.slots: list[Slot] = []
        self.arrays_at: list[list[int]] = []
        self.library_at: list[int | None] = []
        for index, site in enumerate(problem.sites):
            arrays = zip(site.arrays, array_labels(site.arrays), strict=True)
            self.arrays_at.append([self._add(Slot("array", site.name, (index,), (m,), n)) for m, n in arrays])
            library = Slot("library", site.name, (index,), site.libraries)
            self.library_at.append(self._add(library) if site.libraries else None)
        self.networks: dict[tuple[int, int], int] = {}
        for route in problem.routes:
            a, b = route.ends
            place = f"{problem.sites[a].name} to {problem.sites[b].name}"
            self.networks[a, b] = self.networks[b, a] = self._add(
                Slot("network", place, (a, b), route.networks)
            )
        self.top_rates = [max(model.top_rate for model in slot.models) for slot in self.slots]
        self.bottom_rates = [min(model.rate(1) for model in slot.models) for slot in self.slots]
        self.site_of = [slot.sites[0] for slot in self.slots]
        self.arrays = [array for arrays in self.arrays_at for array in arrays]
        self.mirrors_of = [
            [array for array in self.arrays if (site, self.site_of[array]) in self.networks]
            for site in range(len(problem.sites))
        ]
        self.backed_arrays = [a for a in self.arrays if self.library_at[self.site_of[a]] is not None]

        alike: dict[Application, list[int]] = {}
        for index, application in enumerate(self.applications):
            anonymous = replace(application, name="", workload=replace(application.workload, name=""))
            alike.setdefault(anonymous, []).append(index)
        self.kinds = list(alike.values())
        """Groups of applications that differ only in name, and so are interchangeable."""
        self.protections: list[list[Protection]] = [[] for _ in self.applications]
        self.kind_of = [0] * len(self.applications)
        for kind, (application, members) in enumerate(alike.items()):
            offered = (p for t in problem.techniques for p in protections(application, t, problem.failures))
            found = [protection for protection in offered if self.primaries(protection)]
            if not found:
                raise InfeasibleError(
                    "No design meets the limits: each technique needs a library or a network that is missing."
                )
            for member in members:
                self.protections[member], self.kind_of[member] = found, kind
        self.priority = [self._urgency(index) for index in range(len(self.applications))]
        """The least recovers first."""
        self.has_limits = any(application.has_limits for application in self.applications)

    @property
    def empty(self) -> Placement:
        return (None,) * len(self.applications)

    @property
    def floor(self) -> float:
        """What damaged objects cost under even the best design."""
        return sum(min(one.object_penalty for one in found) for found in self.protections)

    def primaries(self, protection: Protection) -> list[int]:
        """The arrays whose site has the library and the network that this protection needs."""
        arrays = self.backed_arrays if protection.in_library else self.arrays
        return [a for a in arrays if self.mirrors_of[self.site_of[a]]] if protection.in_mirror else arrays

    def eligible(self, application: int) -> list[int]:
        """The protections of the application's class or better, or else the best that there are."""
        grades = [protection.technique.grade for protection in self.protections[application]]
        worst = max(self.problem.grade(self.applications[application]), min(grades))
        return [index for index, grade in enumerate(grades) if grade <= worst]

    def choices(self, application: int, protection: int) -> Iterator[Choice]:
        chosen = self.protections[application][protection]
        for primary in self.primaries(chosen):
            mirrors: Sequence[int | None] = self.mirrors_of[self.site_of[primary]]
            for mirror in mirrors if chosen.in_mirror else [None]:
                yield Choice(protection, primary, mirror)

    def count_choices(self, application: int, protection: int) -> int:
        chosen = self.protections[application][protection]
        primaries = self.primaries(chosen)
        return sum(len(self.mirrors_of[self.site_of[a]]) if chosen.in_mirror else 1 for a in primaries)

    def network(self, primary: int, mirror: int) -> int:
        return self.networks[self.site_of[primary], self.site_of[mirror]]

    def library(self, primary: int) -> int:
        library = self.library_at[self.site_of[primary]]
        assert library is not None
        return library

    def loads(self, application: int, choice: Choice) -> list[tuple[int, Load]]:
        """Each slot that a choice uses, and its demand there."""
        protection = self.protections[application][choice.protection]
        loads = [(choice.primary, protection.primary)]
        if protection.in_library:
            loads.append((self.library(choice.primary), protection.library))
        if choice.mirror is not None:
            loads.append((choice.mirror, protection.mirror))
            loads.append((self.network(choice.primary, choice.mirror), protection.link))
        return loads

    def server_sites(self, application: int, choice: Choice) -> tuple[int, ...]:
        home = self.site_of[choice.primary]
        if choice.mirror is not None and self.protections[application][choice.protection].technique.failover:
            return home, self.site_of[choice.mirror]
        return (home,)

    def _add(self, slot: Slot) -> int:
        self.slots.append(slot)
        return len(self.slots) - 1

    def _urgency(self, index: int) -> tuple[float, float, int]:
        application = self.applications[index]
        return -application.stake, -application.rates.loss, self.kind_of[index]


def array_labels(arrays: Sequence[Model]) -> list[str]:
    """Model names, numbered where a site has room for more than one of a model."""
    names = [model.name for model in arrays]
    return [f"{n} #{names[: i + 1].count(n)}" if names.count(n) > 1 else n for i, n in enumerate(names)]


def with_choice(placement: Placement, application: int, choice: Choice | None) -> Placement:
    return (*placement[:application], choice, *placement[application + 1 :])
