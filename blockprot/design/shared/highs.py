"""A mixed-integer linear program, built row by row and solved by HiGHS."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import highspy
import numpy as np

Terms = Iterable[tuple[int, float]]
"""Pairs of a variable and its coefficient."""


@dataclass(frozen=True)
class Solution:
    values: list[float] | None
    bound: float
    """Proved. Infinite when there is no solution at all, and minus infinite when nothing is known."""


class Program:
    def __init__(self) -> None:
        self._costs: list[float] = []
        self._uppers: list[float] = []
        self._whole: list[bool] = []
        self._rows: list[tuple[float, float, dict[int, float]]] = []

    def variable(self, cost: float, upper: float = math.inf, whole: bool = False) -> int:
        self._costs.append(cost)
        self._uppers.append(upper)
        self._whole.append(whole)
        return len(self._costs) - 1

    def require(self, terms: Terms, least: float = -math.inf, most: float = math.inf) -> None:
        row: dict[int, float] = {}
        for variable, coefficient in terms:
            row[variable] = row.get(variable, 0.0) + coefficient
        self._rows.append((least, most, row))

    def minimise_only(self, variables: Iterable[int]) -> None:
        wanted = set(variables)
        self._costs = [float(index in wanted) for index in range(len(self._costs))]

    def solve(self, seconds: float, nodes: float, seed: int, tick: Callable[[], None]) -> Solution:
        """Stops at either limit, or when the solution is within a tenth of a cent of the bound."""
        highs = highspy.Highs()
        options = {
            "output_flag": False,
            "time_limit": max(0.0, seconds),
            "mip_max_nodes": int(min(nodes, 2**31 - 1)),
            "mip_rel_gap": 0.0,
            "mip_abs_gap": 1e-3,
            "random_seed": seed % 2**31,
        }
        for name, value in options.items():
            highs.setOptionValue(name, value)
        highs.passModel(self._model())
        # On a thread of its own, so that Ctrl-C and the progress bar still work.
        highs.HandleUserInterrupt = True
        solver = highs.startSolve()
        try:
            while solver.is_alive():
                solver.join(0.2)
                tick()
        finally:
            highs.cancelSolve()
            solver.join()
        status, info, states = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
        if status in (states.kInfeasible, states.kUnboundedOrInfeasible):
            return Solution(None, math.inf)
        sound = status in (states.kOptimal, states.kTimeLimit, states.kSolutionLimit)
        solved = sound and info.primal_solution_status == highspy.kSolutionStatusFeasible
        bounded = sound and math.isfinite(info.mip_dual_bound)
        return Solution(
            list(highs.getSolution().col_value) if solved else None,
            info.mip_dual_bound if bounded else -math.inf,
        )

    def _model(self) -> object:
        model, types = highspy.HighsLp(), highspy.HighsVarType
        model.num_col_, model.num_row_ = len(self._costs), len(self._rows)
        model.col_cost_ = np.array(self._costs)
        model.col_lower_, model.col_upper_ = np.zeros(len(self._costs)), np.array(self._uppers)
        model.integrality_ = [types.kInteger if whole else types.kContinuous for whole in self._whole]
        least, most, rows = zip(*self._rows, strict=True)
        model.row_lower_, model.row_upper_ = np.array(least), np.array(most)
        model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        model.a_matrix_.start_ = np.cumsum([0, *map(len, rows)])
        model.a_matrix_.index_ = np.array([variable for row in rows for variable in row])
        model.a_matrix_.value_ = np.array([value for row in rows for value in row.values()])
        return model
