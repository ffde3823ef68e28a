"""The best of the iterates that were checked."""

import numpy as np

from pcg.solving.history import Check
from pcg.solving.one_solve import Solve
from pcg.space.formulas import Vector

_EPSILON = float(np.finfo(float).eps)


class BestIterate:
    """Keeps the iterate with the least A-norm error. The residual decides only where rounding hides the difference."""

    def __init__(self, solve: Solve, x: Vector) -> None:
        self._solve = solve
        self.x = x
        self.check: Check | None = None
        # The last step at which the error was found to have fallen by more than rounding could feign.
        self.fell_at = 0

    def offer(self, check: Check) -> None:
        """Keep the system's x, which has just been measured, if it is the best so far. Collective."""
        if self._is_better(check):
            self.check = check
            self.x.local[:] = self._solve.space.x.local

    def _is_better(self, check: Check) -> bool:
        if self.check is None:
            return True
        if not check.true < np.inf:
            return False
        smaller = check.true < self.check.true
        # Every sound step lowers the error.
        if smaller and not check.drifting:
            return True
        solve, probes, A = self._solve, self._solve.probes, self._solve.space.A
        with np.errstate(all="ignore"):
            x = solve.space.x.local
            change = x - self.x.local
            # The fall in the squared error, formed from the change so that the solution's size does not cancel.
            fall = probes.dot(change, 2 * solve.true_residual.local + probes.image(A, change))
            rounding = 4 * _EPSILON * probes.dot(np.abs(change), np.abs(probes.image(A, probes.scrambled(x))))
        if fall > rounding:
            self.fell_at = check.step
        return smaller if abs(fall) <= rounding else fall > 0
