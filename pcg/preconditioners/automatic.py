"""M="auto": Jacobi, until a solve's steps show that multigrid will be sooner."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pcg.base.errors import InputError
from pcg.kernels.library import IS_COMPILED
from pcg.preconditioners.base import BuiltIn, SetUpOptions
from pcg.preconditioners.jacobi import Jacobi
from pcg.solving.preconditioner import Preconditioner, Progress, Watch
from pcg.solving.result import Result
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import apply_once
from pcg.space.workspace import Workspace

# Multigrid's set-up and one solve take as long as this many steps with Jacobi. A small matrix adds the Python calls
# of a set-up, which cost what a step does on the second number of entries. A step's own calls are like the third.
_STEPS, _ENTRIES_PER_SET_UP, _ENTRIES_PER_STEP = 330, 1.2e7, 3e4
_SET_UP_SHARE = 0.5
# Longer rows than this mostly belong to nodes, whose cycle has more products.
_LONG_ROW, _FOR_LONG_ROWS = 35, 1.3
# Multigrid takes several times its usual steps if it must rely on a constant that most rows map far from zero.
_FAR_FROM_NULL, _FOR_POOR_NEAR_NULL = 0.05, 4
# The first look comes after this share of multigrid's cost. Before that, a plateau says nothing.
_FIRST_LOOK, _STEPS_PER_LOOK = 0.25, 10
# At that look, it changes if the steps that are left seem to exceed this share. They are mostly more than they seem.
_MARGIN = 0.7


class Automatic(Jacobi):
    """Jacobi, which watches each solve and may give itself up for the `better` kind."""

    def __init__(
        self, reduced: ReducedSystem, options: SetUpOptions, better: Callable[[ReducedSystem, SetUpOptions], BuiltIn]
    ) -> None:
        if reduced.operator.diagonal is None:
            raise InputError("M='auto' chooses between Jacobi and multigrid, which both need a stored matrix")
        super().__init__(reduced, options)
        self.better = better
        # The steps that multigrid would have saved in the solves so far, had it been set up.
        self.steps_to_save = 0.0

    def watch(self, progress: Progress) -> Watch:
        # Multigrid needs the compiled kernels, and a dense matrix is multiplied where it lies.
        is_possible = IS_COMPILED and self.reduced.operator.matrix
        is_wanted = progress.may_change_m and progress.has_tolerance
        return _JacobiWatch(self, progress) if is_possible and is_wanted else Watch()


class _JacobiWatch(Watch):
    """Weighs the steps that Jacobi has left against multigrid's cost. It reads no clock, and knows no ranks."""

    def __init__(self, M: Automatic, progress: Progress) -> None:
        self._M, self._history, self._target, self._maxiter = M, progress.history, progress.target, progress.maxiter
        entries = M.reduced.operator.stored.nnz
        self._usual_cost = _STEPS + _ENTRIES_PER_SET_UP / (entries + _ENTRIES_PER_STEP)
        self._usual_cost *= _FOR_LONG_ROWS if entries > _LONG_ROW * M.reduced.domain.n else 1
        self.next_look = 0 if M.steps_to_save else self._first_look(self._usual_cost)

    def gives_up(self, step: int) -> bool:
        if step >= self._maxiter:
            return False
        self.next_look = step + _STEPS_PER_LOOK
        is_past_tolerance = self._history.last[3] <= self._target**2
        is_due = step >= self._first_look(self._cost) and not is_past_tolerance
        has_saved_enough = step == 0 and self._M.steps_to_save > _SET_UP_SHARE * self._cost
        # A solve that goes on past its tolerance, or stops by its error, has no residual to aim for.
        is_late = step > 2 * self._cost or (is_past_tolerance and step > self._maxiter / 2)
        return has_saved_enough or is_late or (is_due and self._is_too_slow(step))

    def offers_rescue(self) -> bool:
        return self._history.steps <= self._maxiter

    def better(self) -> Preconditioner:
        return self._M.better(self._M.reduced, self._M.options)

    def finish(self, result: Result) -> None:
        # The first test saves a short solve the product that `_cost` takes.
        if result.iterations > (1 - _SET_UP_SHARE) * self._usual_cost:
            self._M.steps_to_save += max(result.iterations - (1 - _SET_UP_SHARE) * self._cost, 0.0)

    def _first_look(self, cost: float) -> float:
        return max(min(_FIRST_LOOK * cost, self._maxiter / 2), 4)

    def _is_too_slow(self, step: int) -> bool:
        with np.errstate(all="ignore"):
            logarithms = np.log(np.minimum.accumulate(self._history.table()[:, 3])) / 2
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
        reduced, domain = self._M.reduced, self._M.reduced.domain
        if self._M.options.near_null.vectors:
            return self._usual_cost
        ones = reduced.scaled_unknowns(np.ones(len(domain.rows), domain.dtype))
        constant, diagonal = domain.inward(reduced.without_fixed(ones)), self._M.divisors[:: domain.dtype.itemsize // 8]
        # The solve's own workspace may have reductions in flight, or be playing a tape.
        image = apply_once(Workspace(domain), reduced.operator.map, constant)
        far_rows = np.count_nonzero(np.abs(image) > _FAR_FROM_NULL * diagonal * np.abs(constant))
        return self._usual_cost * (_FOR_POOR_NEAR_NULL if domain.comm.allreduce(far_rows) > domain.n / 2 else 1)
