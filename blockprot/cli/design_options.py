"""The flags that ``design`` and ``sweep`` share, and the problem and the budget that they describe."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from blockprot.cli.options import DURATION, PATH, Count
from blockprot.cli.workload_options import WorkloadFlags, workload_options
from blockprot.errors import InputError

if TYPE_CHECKING:
    from blockprot.design.problems import Problem
    from blockprot.design.shared.budget import Budget
    from blockprot.models.workload import Workload

SOLVER = click.Choice(["best", "milp", "search", "human", "random", "genetic"], case_sensitive=False)

_OPTIONS = (
    click.argument("file", type=PATH, required=False),
    click.option("--example", metavar="NAME", help="Use a built-in example in place of FILE."),
    workload_options,
    click.option("--outage-rate", metavar="DOLLARS_PER_HOUR", help="What an hour of outage costs."),
    click.option("--loss-rate", metavar="DOLLARS_PER_HOUR", help="What losing an hour of updates costs."),
    click.option("--rto", metavar="DURATION", help="The longest recovery allowed."),
    click.option("--rpo", metavar="DURATION", help="The most updates that may be lost."),
    click.option(
        "--fix",
        metavar="KEY=VALUE",
        multiple=True,
        help="Make one choice for a single application yourself, as in [fixed]. May be repeated.",
    ),
    click.option("--time", type=DURATION, help="How long a search may take.  [default: 40s]"),
    click.option(
        "--evaluations",
        type=Count(1),
        help="How many designs a search may cost. Without --time, its result is repeatable.",
    ),
    click.option("--seed", type=Count(0), default=0, help="Seeds the search."),
)


@dataclass(frozen=True)
class Request:
    file: Path | None
    example: str | None
    workload: WorkloadFlags
    outage_rate: str | None
    loss_rate: str | None
    rto: str | None
    rpo: str | None
    fix: tuple[str, ...]
    time: float | None
    evaluations: int | None
    seed: int

    def budget(self) -> Budget:
        from blockprot.design.problems import DEFAULT_BUDGET
        from blockprot.design.shared.budget import Budget

        seconds = self.time or (math.inf if self.evaluations else DEFAULT_BUDGET.seconds)
        return Budget(seconds, self.evaluations or math.inf, self.seed)

    def problem(self) -> Problem:
        from blockprot.cli.model_inputs import read_inputs
        from blockprot.design.application import Overrides
        from blockprot.design.problems import problem_from
        from blockprot.units import parse_duration

        if self.file and self.example:
            raise InputError("Give a FILE or --example, not both.")
        (top,) = read_inputs(
            "design", [self.file] if self.file else [], [self.example] if self.example else []
        )
        overrides = Overrides(
            outage_rate=_flag("--outage-rate", _penalty_rate, self.outage_rate),
            loss_rate=_flag("--loss-rate", _penalty_rate, self.loss_rate),
            rto=_flag("--rto", parse_duration, self.rto),
            rpo=_flag("--rpo", parse_duration, self.rpo),
            workload=self.workload.load(),
        )
        folder = self.file.parent if self.file else Path()

        @functools.cache
        def load(name: str, volume: str | None) -> Workload:
            if not (path := folder / Path(name).expanduser()).exists():
                raise InputError(f"there is no {path}.")
            return _load_named(path, volume)

        return self._fixed(problem_from(top, load, overrides))

    def _fixed(self, problem: Problem) -> Problem:
        from blockprot.design.single.problem import SingleProblem
        from blockprot.design.single.read import with_fixed
        from blockprot.models.tomlfile import Table

        if not self.fix:
            return problem
        if not isinstance(problem, SingleProblem):
            raise InputError(
                "--fix is for one application. On shared sites, give each its technique and primary."
            )
        if wrong := [choice for choice in self.fix if "=" not in choice]:
            raise InputError(f"--fix takes KEY=VALUE, such as technique=async, not {wrong[0]!r}.")
        return with_fixed(problem, Table(dict(choice.split("=", 1) for choice in self.fix), "--fix", ""))


def request_options(function: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags, and hands them to the command as one ``request``."""

    @functools.wraps(function)
    def gather(**flags: Any) -> None:
        request = Request(**{field.name: flags.pop(field.name) for field in fields(Request)})
        function(request, **flags)

    return functools.reduce(lambda wrapped, option: option(wrapped), reversed(_OPTIONS), gather)  # type: ignore[return-value, unused-ignore]


def _load_named(path: Path, volume: str | None) -> Workload:
    """A workload that a design's file names. No flag applies to it."""
    from blockprot.cli.workloads import load_workload

    try:
        return load_workload(path, **({} if volume is None else {"volume": volume}))
    except InputError as error:
        if " --" not in str(error):
            raise
        hint = "Flags do not apply to a trace that FILE names; 'blockprot profile -o' writes a workload file."
        raise InputError(f"{error}\n{hint}") from error


def _flag(name: str, read: Callable[[str], float], text: str | None) -> float | None:
    try:
        return None if text is None else read(text)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _penalty_rate(text: str) -> float:
    """Dollars a second, from ``20000``, ``2e4``, ``$20k`` (all for an hour) or ``$480k/day``."""
    from blockprot.models import quantities as q

    try:
        amount: object = float(text)
    except ValueError:
        if "/" in text or " per " in text:
            return q.money_per_second(text)
        amount = text
    return q.money(amount) / q.HOUR
