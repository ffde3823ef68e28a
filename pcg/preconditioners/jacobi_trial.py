"""Judging from a solve's steps with Jacobi whether multigrid will be sooner. docs/preconditioners.md has the rule."""

import math
from functools import cached_property
from typing import NoReturn

import numpy as np

from pcg.preconditioners.near_null import NearNull
from pcg.solving.loop import Observer
from pcg.solving.method import Tolerances
from pcg.solving.system import System
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.formulas import Vector
from pcg.space.operators import apply_once
from pcg.space.workspace import Workspace

# Multigrid's set-up and one solve take as long as this many steps with Jacobi. A small matrix adds the Python calls
# of a set-up, which cost what a step does on the second number of entries. A step's own calls are like the third.
_STEPS, _ENTRIES_A_SET_UP, _ENTRIES_A_STEP = 330, 1.2e7, 3e4
_SET_UP_SHARE = 0.5
# Longer rows than this mostly belong to nodes, whose cycle has more products.
_LONG_ROW, _FOR_LONG_ROWS = 35, 1.3
# Multigrid takes several times its usual steps if it must rely on a constant that most rows map far from zero.
_FAR_FROM_NULL, _FOR_POOR_NEAR_NULL = 0.05, 4
# The first look comes after this share of multigrid's cost. Before that, a plateau says nothing.
_FIRST_LOOK, _STEPS_A_LOOK = 0.25, 10
# At that look, it changes if the steps that are left seem to exceed this share. They are mostly more than they seem.
_MARGIN = 0.7


class MultigridPays(Exception):
    """Ends a solve with Jacobi, and holds its steps. It is raised on every rank, with no message in flight."""


class JacobiTrial(Observer):
    """Raises `MultigridPays` once that is so. It reads no clock, and does not know the number of ranks.

    `reduced` is the system that multigrid would be set up for, and `steps_to_save` is as in `Automatic`.
    """

    def __init__(
        self, reduced: ReducedSystem, near_null: NearNull, tolerances: Tolerances, steps_to_save: float, system: System
    ) -> None:
        self._reduced, self._near_null, self._system, self._maxiter = reduced, near_null, system, tolerances.maxiter
        self._steps_to_save, entries = steps_to_save, reduced.operator.stored.nnz
        self._usual_cost = _STEPS + _ENTRIES_A_SET_UP / (entries + _ENTRIES_A_STEP)
        self._usual_cost *= _FOR_LONG_ROWS if entries > _LONG_ROW * reduced.domain.n else 1
        self._target = max(tolerances.rtol * system.rhs_norm, tolerances.atol / system.unit)
        self._next_look = 0 if steps_to_save else self._first_look(self._usual_cost)

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        if step < self._next_look or self._system.alarm.seen or step >= self._maxiter:
            return
        is_past_tolerance = rho <= self._target**2
        is_due = step >= self._first_look(self._cost) and not is_past_tolerance
        has_saved_enough = step == 0 and self._steps_to_save > _SET_UP_SHARE * self._cost
        # A solve that goes on past its tolerance, or stops by its error, has no residual to aim for.
        is_late = step > 2 * self._cost or (is_past_tolerance and step > self._maxiter / 2)
        if has_saved_enough or is_late or (is_due and self._is_too_slow(step)):
            self._give_up(step)
        self._next_look = step + _STEPS_A_LOOK

    def fall_short(self, best_x: Vector) -> None:
        if (step := self._system.history.steps - 1) < self._maxiter:
            self._system.move_to(best_x)
            self._give_up(step)

    def excess(self, steps: int) -> float:
        """Return the steps by which a solve took longer than it would with a multigrid that is set up."""
        if steps <= (1 - _SET_UP_SHARE) * self._usual_cost:
            return 0.0
        return max(steps - (1 - _SET_UP_SHARE) * self._cost, 0.0)

    def _give_up(self, step: int) -> NoReturn:
        self._system.work.reducer.finish()
        raise MultigridPays(step)

    def _first_look(self, cost: float) -> float:
        return max(min(_FIRST_LOOK * cost, self._maxiter / 2), 4)

    def _is_too_slow(self, step: int) -> bool:
        with np.errstate(all="ignore"):
            logarithms = np.log(np.minimum.accumulate(self._system.history.table()[:, 3])) / 2
        quarter, half = step // 4, step // 2
        rate = (logarithms[half] - logarithms[step]) / (step - half)
        rate_before = (logarithms[quarter] - logarithms[half]) / (half - quarter)
        # Convergence that has slowed down will slow down further.
        rate *= math.sqrt(rate / rate_before) if rate_before > rate else 1
        # The later a change comes, the more must speak for it, since CG gains speed towards its end.
        allowed = _MARGIN * self._cost + 2 * max(step - _FIRST_LOOK * self._cost, 0)
        to_fall = logarithms[step] - math.log(self._target) if self._target else math.inf
        return bool(to_fall > rate * min(allowed, self._maxiter - step))

    @cached_property
    def _cost(self) -> float:
        """The time of multigrid's set-up and solve, in steps with Jacobi. Collective."""
        reduced, domain = self._reduced, self._reduced.domain
        if self._near_null.vectors:
            return self._usual_cost
        constant = domain.inward(
            reduced.without_fixed(reduced.scaled_unknowns(np.ones(len(domain.rows), domain.dtype)))
        )
        assert reduced.operator.diagonal is not None
        diagonal = reduced.operator.diagonal[:: domain.dtype.itemsize // 8]
        # The solve's own workspace may have reductions in flight, or be playing a tape.
        image = apply_once(Workspace(domain), reduced.operator.map, constant)
        far_rows = np.count_nonzero(np.abs(image) > _FAR_FROM_NULL * diagonal * np.abs(constant))
        return self._usual_cost * (_FOR_POOR_NEAR_NULL if domain.comm.allreduce(far_rows) > domain.n / 2 else 1)
