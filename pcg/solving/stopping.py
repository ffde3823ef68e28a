"""When to stop, and which x to vouch for. Only the true residual b - A x decides."""

import math
from functools import cached_property

import numpy as np

from pcg.solving.result import Reason
from pcg.solving.system import System
from pcg.space.formulas import Map, Vector
from pcg.space.lines import Dots
from pcg.space.workspace import Sweep

# The true residual costs a product, so it is computed this rarely unless the updated one asks for it.
CHECK_EVERY = 100
# Below this, squares lose digits to underflow and the coefficients mean nothing.
_UNDERFLOW = 1e-280


class Referee:
    """Call `judge` when <r, r> falls to `threshold`, at step `next_check`, or if a step looks wrong."""

    def __init__(self, system: System, tolerance: float, maxiter: int) -> None:
        self._system = system
        self._tolerance = tolerance
        self._maxiter = maxiter
        self.threshold = math.inf
        self.next_check = 0
        # A coefficient at or below this is suspect. Past the attainable accuracy negative ones are usual.
        self.suspect = 0.0
        self._lowest_updated = self._best_norm = self._true_norm = math.inf
        self._drifting = self._at_floor = False
        space = system.space
        self._best_x = space.vector()
        self._scratch = true = space.vector()

        @space.sweep
        def measure() -> Dots:
            true[:] = space.A @ space.x
            true[:] = system.b - true
            return true @ true, (true - space.r) @ (true - space.r)

        self._measure = measure

    def judge(self, step: int, a: float, b: float, nu: float, rho: float) -> Reason | None:
        updated = math.sqrt(rho)
        self._true_norm, gap = map(math.sqrt, self._measure().reduce())
        if self._true_norm < self._best_norm:
            self._best_norm = self._true_norm
            self._best_x.local[:] = self._system.space.x.local
        if self._true_norm <= self._tolerance:
            return Reason.CONVERGED
        if not math.isfinite(self._true_norm + updated):
            return Reason.ACCURACY_LIMIT if self._at_floor else Reason.NOT_FINITE

        # The gap b - A x - r gathers rounding errors, and later steps get below it only by chance.
        self._at_floor = self._best_norm <= 1.1 * gap
        self._drifting = gap > 0.1 * updated
        if rho < _UNDERFLOW:
            return Reason.ACCURACY_LIMIT
        if not (self.suspect < a < math.inf and nu > self.suspect) and self._finds_negative_curvature(b):
            return Reason.NOT_POSITIVE_DEFINITE
        if not 0 < abs(a) < math.inf:
            if self._at_floor:
                return Reason.ACCURACY_LIMIT
            overflow = math.isinf(a) or not math.isfinite(nu)
            return Reason.NOT_FINITE if overflow else Reason.BREAKDOWN
        if self._at_floor and gap > self._tolerance > 0:
            return Reason.ACCURACY_LIMIT
        if self._system.alarm.seen:
            return Reason.INTERRUPTED
        if step >= self._maxiter:
            return Reason.STEP_LIMIT
        self._plan_next_check(step, updated, gap)
        return None

    def answer(self, reason: Reason) -> tuple[Vector, float]:
        """The x to return, and the norm of its true residual."""
        # While the residuals agree the last x has the least A-norm error, whatever its residual.
        sound = reason in (Reason.CONVERGED, Reason.STEP_LIMIT, Reason.INTERRUPTED) and not self._drifting
        if sound or self._true_norm == self._best_norm:
            return self._system.space.x, self._true_norm
        return self._best_x, self._best_norm

    def _plan_next_check(self, step: int, updated: float, gap: float) -> None:
        """Every three digits; near the attainable accuracy every halving, to catch the best x."""
        lowest = self._lowest_updated = min(self._lowest_updated, updated)
        target = max(lowest / 1000, min(1000 * gap, lowest / 2)) if lowest > gap / 100 else 0
        self.threshold = max(target * target, self._tolerance * self._tolerance, _UNDERFLOW)
        self.suspect = -math.inf if self._at_floor else 0.0
        self.next_check = min(step + CHECK_EVERY, self._maxiter)

    def _finds_negative_curvature(self, b: float) -> bool:
        """A recurrence can yield a negative coefficient by rounding alone; a real product cannot."""
        space = self._system.space
        with np.errstate(all="ignore"):
            # A variant may or may not have formed this step's direction yet.
            directions = space.p.local, space.z.local + b * space.p.local
        along_a, along_m = self._curvatures
        return any(self._is_negative(along_a, v) for v in directions) or self._is_negative(along_m, space.r.local)

    def _is_negative(self, curvature: Sweep, direction: np.ndarray) -> bool:
        size = self._system.domain.largest(np.nan_to_num(direction, nan=math.inf, posinf=math.inf, neginf=math.inf))
        if not 0 < size < math.inf:
            return False
        self._probe.local[:] = direction / size
        return curvature().reduce() <= 0

    @cached_property
    def _probe(self) -> Vector:
        return self._system.space.vector()

    @cached_property
    def _curvatures(self) -> list[Sweep]:
        def along(operator: Map) -> Sweep:
            @self._system.space.sweep
            def curvature() -> Dots:
                self._scratch[:] = operator @ self._probe
                return self._probe @ self._scratch

            return curvature

        return [along(self._system.space.A), along(self._system.space.M)]
