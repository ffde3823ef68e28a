"""Whether the choice of variant changes a matrix's convergence rate. Real runs decide, and exact CG explains."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcg.analysis.comparison import ABOVE_A_FLOOR, is_delayed, steps_to
from pcg.analysis.exact import POINTS_PER_INTERVAL, exact_cg_on_intervals
from pcg.analysis.quadrature import nodes_and_weights
from pcg.base.errors import INDEFINITE_CURE, IndefiniteError
from pcg.base.progress import progress
from pcg.files.problems.reference import random_solution
from pcg.files.record.measures import error_sweep
from pcg.solving.engine import Engine
from pcg.solving.goals import Goal
from pcg.solving.history import Check
from pcg.solving.loop import Observer
from pcg.solving.method import Method, Tolerances
from pcg.solving.one_solve import Solve
from pcg.solving.result import Reason, Result
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import Operator, multiply

# About the size of ε₁ in HSCG and CGCG, and in GVCG before it stalls.
NARROW, WIDE = 1e-14, 1e-7
# GVCG falls behind late: on the model problem by 7% of the steps to 1e-5, and by 17% of those to 1e-8.
LEVEL = 1e-8
_PAIR, _MOST_DRAWS = ("hscg", "gvcg"), 15
# Steps times entries. One run gets up to the first, in about a minute; more draws are made within the second.
_MOST_WORK_PER_RUN, _MOST_WORK_OF_DRAWS = 4e10, 5e9
_ENTRIES_A_STEP_IS_WORTH = 20_000
# Reorthogonalization costs the order of Â times the square of the steps; this is some ten seconds.
_MOST_EXACT_WORK = 2e10
_MOST_RITZ_VALUES = 20_000


class Steps(NamedTuple):
    """The steps of two runs to one A-norm error.

    That is the level that was asked for, or else the least that both reached.
    """

    level: float
    sound: int
    perturbed: int

    @classmethod
    def of(cls, sound: np.ndarray, perturbed: np.ndarray, level: float) -> "Steps":
        level = float(max(level, np.fmin.reduce(sound), np.fmin.reduce(perturbed)))
        return cls(level, steps_to(sound, level), steps_to(perturbed, level))

    @property
    def extra_share(self) -> float:
        return self.perturbed / self.sound - 1 if self.sound else 0.0


@dataclass(frozen=True)
class Sensitivity:
    runs: Steps  # HSCG's and GVCG's, in the draw with the median delay
    draws: int
    extra_shares: tuple[float, float]  # the least and the greatest of a draw
    stalled: bool  # whether it was GVCG's accuracy that kept the runs from LEVEL, and not the limit on work
    exact: Steps  # on narrow intervals and on wide ones
    most_points: int  # in one interval
    kappa_estimate: float
    # The relative A-norm errors of the median draw, and of exact CG on narrow and on wide intervals.
    errors: dict[str, np.ndarray]
    exact_errors: tuple[np.ndarray, np.ndarray]

    @property
    def sensitive(self) -> bool:
        return is_delayed(self.runs.perturbed, self.runs.sound)


def measure_sensitivity(
    matrix: Operator, eigenvalues: np.ndarray | None, seed: int = 0, digits: int | None = None
) -> Sensitivity:
    """Compare HSCG with GVCG, and exact CG on narrow intervals with wide ones.

    Without `eigenvalues`, the Ritz values of HSCG's run stand for them. `seed` is only for exact CG's solution.
    """
    pairs = _real_runs(matrix)
    stalled = any(run.result.reason not in (Reason.CONVERGED, Reason.STEP_LIMIT) for pair in pairs for run in pair)
    reached = max(float(np.fmin.reduce(run.errors)) for pair in pairs for run in pair)
    level = min(max(LEVEL, ABOVE_A_FLOOR * reached if stalled else reached), 1.0)
    curves = [(np.array(hscg.errors), np.array(gvcg.errors)) for hscg, gvcg in pairs]
    curves.sort(key=lambda pair: Steps.of(pair[0], pair[1], level).extra_share)
    draws, errors = [Steps.of(*pair, level) for pair in curves], dict(zip(_PAIR, curves[len(curves) // 2], strict=True))
    runs, shares = draws[len(draws) // 2], (draws[0].extra_share, draws[-1].extra_share)

    hscg, gvcg = pairs[0]
    if eigenvalues is None:
        centres, weights = hscg.ritz_values_and_weights()
        solution = weights / centres
    else:
        centres, solution = eigenvalues, np.random.default_rng(seed).standard_normal(len(eigenvalues))
    points = _points_needed(centres, gvcg.ritz_values_and_weights()[0])
    most_steps = int((_MOST_EXACT_WORK / points.sum()) ** 0.5)
    narrow, wide = (
        exact_cg_on_intervals(centres, solution, points, width, most_steps, digits, level).errors
        for width in (NARROW, WIDE)
    )
    exact, kappa = Steps.of(narrow, wide, level), hscg.result.condition_estimate
    return Sensitivity(runs, len(pairs), shares, stalled, exact, int(points.max()), kappa, errors, (narrow, wide))


class _ToSmallError(Observer, Goal):
    """Follows the A-norm of the error, and ends the solve at LEVEL."""

    follows_steps = True

    def __init__(self, solution: np.ndarray) -> None:
        self._solution, self._first, self.errors = solution, 0.0, list[float]()

    def watching(self, solve: Solve) -> "_ToSmallError":
        self._measure, self._history = error_sweep(solve, self._solution), solve.history
        return self

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        error = math.sqrt(abs(self._measure().reduce()[2]))
        self._first = self._first or error
        self.errors.append(error and error / self._first)

    def asks_for_check(self, step: int) -> bool:
        return self.errors[-1] <= LEVEL

    def is_met(self, check: Check) -> bool:
        return self.errors[-1] <= LEVEL

    def is_out_of_reach(self, check: Check) -> bool:
        # The error goes on falling for a while after the residual has stopped, so it must have stood still itself.
        return check.at_floor and bool(np.fmin.reduce(self.errors[: 2 * check.step // 3 + 1]) < 1.1 * min(self.errors))

    def finish(self, result: Result) -> None:
        self.result = result
        del self._measure

    def ritz_values_and_weights(self) -> tuple[np.ndarray, np.ndarray]:
        return nodes_and_weights(*self._history.trusted()[0][:_MOST_RITZ_VALUES, :2].T)


def _real_runs(matrix: Operator) -> list[tuple[_ToSmallError, _ToSmallError]]:
    """Run HSCG and GVCG on solutions from seeds 0, 1, 2 and so on, so that the verdict does not hang on one."""
    domain, work_per_step = matrix.domain, matrix.stored.nnz + _ENTRIES_A_STEP_IS_WORTH
    tolerances, pairs, steps = Tolerances(0, 0, max(100, int(_MOST_WORK_PER_RUN / work_per_step / 3))), [], 0
    engines = {name: Engine(ReducedSystem(matrix), Method(name, tolerances)) for name in _PAIR}
    for seed in progress(range(_MOST_DRAWS), desc="HSCG and GVCG", unit=" draws"):
        solution = random_solution(domain.rows, seed, domain.dtype)
        rhs = multiply(matrix, solution)
        pairs.append((_ToSmallError(solution), _ToSmallError(solution)))
        for engine, goal in zip(engines.values(), pairs[-1], strict=True):
            result = engine.solve(rhs, None, [goal.watching])
            if result.reason == Reason.NOT_POSITIVE_DEFINITE:
                raise IndefiniteError(f"the matrix is not positive definite; {INDEFINITE_CURE}")
            steps += result.iterations
        if steps * work_per_step > _MOST_WORK_OF_DRAWS:
            break
    return pairs


def _points_needed(centres: np.ndarray, ritz_values: np.ndarray) -> np.ndarray:
    """Choose the points of each interval.

    Exact CG puts about as many Ritz values on it as GVCG did, and must not use its points up.
    """
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, ritz_values)
    return np.maximum(POINTS_PER_INTERVAL, 3 * np.bincount(nearest, minlength=len(centres)))
