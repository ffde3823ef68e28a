"""The check of the answer: going on past a tolerance that is met by an x which the residual proves wrong."""

import math
from typing import NamedTuple

from pcg.solving.error_bound import ErrorBound
from pcg.solving.estimates import Estimates
from pcg.solving.goals import Goal
from pcg.solving.history import Check, FoundError
from pcg.solving.one_solve import Solve
from pcg.solving.systems.row_scales import RowScales
from pcg.space.formulas import Vector

# An x is wrong if its error is this many times the tolerance. Most solves of the paper's matrices stay below it.
_FAR = 100
# On those, M r with multigrid is about this many times the bound.
_ESTIMATE_OVER_BOUND = 10
# No solve fails for an error of less than this, since a matrix with weak links may allow no better x.
HALF_THE_DIGITS = 2.0**-26
# Rounding in x and in the residual itself can feign an error of so many unit roundoffs.
_FEIGNED = 128
# While the solve goes on, it is checked whenever it has taken this share more steps.
_STEPS_PER_CHECK = 1 / 30


class Passable(NamedTuple):
    """An iterate that may be called converged if the steps find no better one."""

    x: Vector
    check: Check
    estimates: Estimates | None
    doubt: float


class Safeguard(Goal):
    """Wraps the goal of a system that has `RowScales`. It acts only once that goal is met, so a step costs no more.

    `is_past_tolerance` is set from the first x on that met the goal and was wrong.
    """

    def __init__(self, solve: Solve, goal: Goal, scales: RowScales) -> None:
        self._solve, self._goal, self.scales = solve, goal, scales
        self.threshold, self.follows_steps, self.weighs_gap = goal.threshold, goal.follows_steps, goal.weighs_gap
        self.passable: Passable | None = None
        # What was held against the first x that met the goal.
        self.first_doubt = 0.0
        self._tolerance = self._gap = 0.0
        self._lowest = math.inf  # of the doubts in the present restart cycle

    def asks_for_check(self, step: int) -> bool:
        # The goal is met at most steps once the solve goes on, and a check costs a product.
        return self._goal.asks_for_check(step) and (not self.is_past_tolerance or self._goal.gives_up)

    def is_met(self, check: Check) -> bool:
        solve, goal = self._solve, self._goal
        is_met = goal.is_met(check)
        self.has_tolerance, self.gives_up = goal.has_tolerance, goal.gives_up
        if is_met and not (check.true and goal.has_vouched):
            return True
        if not (is_met or self.is_past_tolerance):
            return False
        bound, true = ErrorBound(solve, self.scales), solve.true_residual.values
        proved, suspected, estimated = bound.proved(true), bound.suspected(true), bound.estimated()
        held = solve.history.doubts[check.step] = FoundError(max(proved, suspected), estimated)
        if not self.is_past_tolerance:
            asked = max(goal.relative_tolerance(check), bound.in_typical_row(goal.atol))
            self._tolerance = tolerance_of_check(asked, solve.space.roundoff)
            self.first_doubt = first_doubt(held)
            if self.first_doubt <= far_above(self._tolerance):
                return True
            self.threshold, self.is_past_tolerance = 0.0, True

        doubt, gap = max(held), true - solve.space.r.values
        lowest = math.inf if check.step == solve.history.starts[-1] else self._lowest
        # While the doubt falls fast, the gap cannot be what holds it up.
        self._gap = 0.0 if doubt < lowest / 2 else max(bound.proved(gap), bound.suspected(gap))
        self._lowest = min(lowest, doubt)
        self.check_every = 1 + int(check.step * _STEPS_PER_CHECK)
        is_passable = is_met and proved <= max(self._tolerance, HALF_THE_DIGITS)
        if is_passable and not (self.passable and self.passable.doubt <= doubt):
            solve.work.copy(x := solve.set_up.passable_x, solve.space.x)
            self.passable = Passable(x, check, goal.estimates, doubt)
        return is_met and doubt <= self._tolerance

    def is_out_of_reach(self, check: Check) -> bool:
        if not self.is_past_tolerance or self._lowest <= self._tolerance:
            return self._goal.is_out_of_reach(check)
        # The residual's norm is at its floor as soon as the large rows are, long before the small ones.
        return self._lowest <= 1.1 * self._gap

    def tell(self, message: str) -> None:
        self._goal.tell(message)

    def tell_of_floor(self, message: str) -> None:
        self._goal.tell_of_floor(message)


def first_doubt(doubt: FoundError) -> float:
    """Return the error that decides whether a solve goes on. Once it does, both measures must meet the tolerance."""
    return max(doubt.bound, doubt.estimate / _ESTIMATE_OVER_BOUND)


def tolerance_of_check(rtol: float, roundoff: float) -> float:
    return max(rtol, _FEIGNED * roundoff)


def far_above(tolerance: float) -> float:
    """Return the error from which x is wrong. Even at a loose tolerance, x must have half of the digits asked for."""
    return min(_FAR * tolerance, math.sqrt(tolerance))
