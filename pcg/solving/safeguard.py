"""Going on past a tolerance that is met by an x which the residual proves wrong. docs/stopping.md has the rules."""

import math
from typing import NamedTuple

from pcg.base.errors import note
from pcg.solving.error_bound import ErrorBound
from pcg.solving.estimates import Estimates
from pcg.solving.goals import Check, Goal
from pcg.solving.method import Tolerances
from pcg.solving.result import Reason
from pcg.solving.scale_notes import went_on_note, wrong_note
from pcg.solving.system import System
from pcg.space.formulas import Vector

# While the solve goes on, it is checked whenever it has taken this share more steps.
_STEPS_A_CHECK = 1 / 30


class Passed(NamedTuple):
    """An iterate that met the tolerance."""

    x: Vector
    check: Check
    estimates: Estimates | None
    bound: float
    doubt: float  # the larger of its imbalance and its estimated error


class Safeguard(Goal):
    """Wraps the goal of a badly scaled system. It acts only once that goal is met, so it costs nothing in a step."""

    def __init__(self, system: System, goal: Goal, bound: ErrorBound, tolerances: Tolerances, variant: str) -> None:
        self._variant = variant
        self._system, self._goal, self._bound, self._tolerances = system, goal, bound, tolerances
        self.threshold, self.follows_steps, self.weighs_gap = goal.threshold, goal.follows_steps, goal.weighs_gap
        # The best iterate that met the goal, once one has that was wrong. The solve then goes on.
        self.passed: Passed | None = None
        self._tolerance = self._gap = 0.0
        self._lowest = math.inf  # of the imbalances in the present restart cycle

    def asks_for_check(self, step: int) -> bool:
        return self._goal.asks_for_check(step)

    def is_met(self, check: Check) -> bool:
        is_met, system, bound = self._goal.is_met(check), self._system, self._bound
        if not self.passed and not (is_met and check.true):
            return is_met
        size = bound.size()
        proved, estimated = bound.proved(size), bound.estimated(size)
        if not self.passed:
            self._tolerance = self._relative_tolerance(size)
            is_wrong = proved > bound.far_above(self._tolerance, self._tolerances.stop)
            if not (is_wrong or bound.is_doubted_by_m(estimated, self._tolerance)):
                return True
            # The updated residual is now below the goal's threshold at most steps.
            self.threshold, self.insists = 0.0, True

        true = system.true_residual.local
        imbalance = bound.imbalance(true, size, self._tolerance)
        self._gap = bound.imbalance(true - system.space.r.local, size, self._tolerance)
        self._lowest = min(math.inf if check.step == system.history.starts[-1] else self._lowest, imbalance)
        self.check_every = 1 + int(check.step * _STEPS_A_CHECK)
        doubt = max(imbalance, estimated)
        if is_met and not (self.passed and self.passed.doubt <= doubt):
            x = self.passed.x if self.passed else system.work.vector()
            x.local[:] = system.space.x.local
            self.passed = Passed(x, check, self._goal.estimates, proved, doubt)
        return is_met and (doubt <= self._tolerance or not check.true)

    def is_out_of_reach(self, check: Check) -> bool:
        if not self.passed:
            return self._goal.is_out_of_reach(check)
        # The residual's norm is at its floor as soon as the large rows are, long before the small ones.
        return self._lowest <= 1.1 * self._gap

    def tell(self, reason: Reason) -> None:
        """Give the one note on a solve that went on. `reason` is why its steps ended."""
        assert self.passed
        bound, doubt, scales = self.passed.bound, self.passed.doubt, self._bound.scales
        is_good = bound <= self._tolerance and doubt <= self._bound.far_above(self._tolerance)
        if reason == Reason.CONVERGED or is_good or not bound:
            message = went_on_note(scales)
        elif reason == Reason.STEP_LIMIT:
            message = wrong_note(scales, bound, self._variant, "allow more steps, or use a better preconditioner")
        else:
            cure = "rounding stopped the steps, which hscg with a preconditioner withstands best"
            message = wrong_note(scales, bound, self._variant, cure)
        self._system.history.note = message
        note(message)

    def _relative_tolerance(self, size: float) -> float:
        """Turn both tolerances into one on x. An absolute one allows what it would in a typical row."""
        rtol, atol, _, stop, *_ = self._tolerances
        stiffness = self._bound.scales.typical ** (0.5 if stop == "error" else 1)
        return max(rtol, atol / self._system.unit / stiffness / size, self._bound.rounding)
