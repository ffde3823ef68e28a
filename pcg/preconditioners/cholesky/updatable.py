"""Cholesky as a preconditioner. After an update, the old factor stays while CG with it is cheaper than a new one."""

import math
from collections.abc import Mapping
from copy import copy

import numpy as np

from pcg.preconditioners.base import SetUpOptions, Updatable
from pcg.preconditioners.cholesky.factor import Factor
from pcg.preconditioners.cholesky.libraries import best_library
from pcg.preconditioners.cholesky.outlook import FRESH_STEPS, costs_of_factor, new_factor
from pcg.preconditioners.pace import LEAST_STEPS, steps_left
from pcg.solving.preconditioner import Preconditioner, Progress, Watch
from pcg.solving.result import Result
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.formulas import Map
from pcg.space.maps import function_map
from pcg.space.probes import Probes
from pcg.space.workspace import Workspace

# So many steps are kept in hand for a new factor, and as many again must be free for a try with an old one.
_STEPS_IN_HAND = LEAST_STEPS


class Cholesky(Updatable):
    """A `factor`, with the counts that decide when it is computed again. Costs are in steps with the factor."""

    name = "cholesky"
    may_magnify_null_space = takes_columns = True

    def __init__(self, reduced: ReducedSystem, options: SetUpOptions, ordered: Factor | None = None) -> None:
        super().__init__(reduced, options)
        self.factor = ordered or new_factor(reduced, options, best_library(reduced.domain.comm, options))
        self._fresh_steps = FRESH_STEPS
        self.renewed()

    @property
    def is_old(self) -> bool:
        return not self.factor.is_of(self.reduced)

    @property
    def may_change(self) -> bool:
        return self.is_old

    @property
    def steps_to_waste(self) -> float:
        """The steps that the old factor may still lose on this matrix, before a new one would have been cheaper."""
        return self._factorization - self._wasted

    def map_in(self, work: Workspace) -> Map:
        return function_map(self.factor.solve, self.name, "preconditioner", takes_columns=True)

    def _reduced_image(self, values: np.ndarray) -> np.ndarray:
        domain = self.reduced.domain
        return domain.outward(self.factor.solve(domain.inward(values).astype(domain.dtype, copy=False)))

    def watch(self, progress: Progress) -> Watch:
        is_risky = progress.is_recorded or not progress.has_tolerance or progress.maxiter <= 2 * _STEPS_IN_HAND
        if self.factor.made_for is None or (self.is_old and progress.may_change_m and (is_risky or self._is_due)):
            self.renewed()
        return _FactorWatch(self, progress)

    def updated(self, reduced: ReducedSystem) -> "Cholesky":
        if reduced is self.reduced:
            return self
        reduced.operator.require_entries(self.name)
        if not reduced.has_unknowns_of(self.reduced):
            return Cholesky(reduced, self.options)
        self._note_applications()
        successor = copy(self)
        successor._follow(reduced)  # noqa: SLF001
        return successor

    def prepare_for_foreign_solves(self, residual: np.ndarray) -> None:
        """That solver cannot renew M, so one step shows whether the smooth modes have changed drastically."""
        if self.is_old and not self._last_steps:
            probes, domain = Probes(Workspace(self.reduced.domain)), self.reduced.domain
            r = domain.inward(self.reduced.without_fixed(residual).astype(domain.dtype))
            with probes.work, np.errstate(all="ignore"):
                z = self.factor.solve(r)
                quotient = np.divide(probes.energy(self.reduced.operator.map, z), probes.dot(z, r))
            if self._predicted_steps(quotient) > self._factorization:
                self.renewed()

    def renew_after_foreign_solves(self) -> None:
        self._note_applications()
        if self.is_old and self._is_due:
            self.renewed()

    def renewed(self) -> "Cholesky":
        """Factorize the present matrix."""
        self.factor.factorize(self.reduced)
        self._begin_with(self.reduced)
        # With a shift, M r can be mostly rounding in a null space.
        self.estimates_error = not self.factor.shift
        factorization, step = costs_of_factor(self.reduced, self.options, self.factor.library, self.factor.size)
        self._factorization, self._diagonal = factorization / step, self.reduced.operator.diagonal
        # Since the factorization: the matrices, all their steps, those of the last one, and those that it has lost.
        self._matrices, self._steps, self._last_steps, self._wasted = 1, 0, 0, 0
        return self

    def note_solve(self, steps: int) -> None:
        self._steps, self._last_steps = self._steps + steps, self._last_steps + steps
        if self.is_old:
            self._wasted += max(steps - self._fresh_steps, 0)
        else:
            self._fresh_steps = steps

    def describe(self) -> str:
        factor = self.factor
        place = (
            f", on {factor.ranks} ranks" if factor.ranks > 1 else ", on rank 0" * (self.reduced.domain.comm.size > 1)
        )
        return f"Cholesky by {factor.library.name}, with {factor.size.entries:,.0f} entries in the factor{place}"

    def describe_age(self) -> str:
        return f"the factor was {'kept from an earlier matrix' if self.is_old else 'made anew'}"

    def facts(self) -> Mapping[str, Mapping[str, object]]:
        factor = self.factor
        return {
            "cholesky": {"library": factor.library.name, "entries": int(factor.size.entries), "ranks": factor.ranks}
        }

    @property
    def _is_due(self) -> bool:
        return self.steps_to_waste < 0

    def _note_applications(self) -> None:
        """Take the calls of `apply` since the last such note for one solve."""
        if self.applications:
            self.note_solve(self.applications)
            self.applications = 0

    def _follow(self, reduced: ReducedSystem) -> None:
        # The steps grow from matrix to matrix, so the average cost is least where one matrix's passes it.
        has_aged = self._last_steps > (self._factorization + self._steps) / self._matrices
        self._begin_with(reduced)
        self._matrices, self._last_steps, self._wasted = self._matrices + 1, 0, 0
        if self.factor.made_for is None or has_aged or self._predicted_steps() > self._factorization:
            self.renewed()

    def _predicted_steps(self, quotient: float | None = None) -> float:
        """Return CG's bound for six digits with the old factor.

        M A's spectrum spans the diagonal's changes, and any Rayleigh `quotient` that is known.
        """
        new, largest = self.reduced.operator.diagonal, self.reduced.domain.largest
        assert new is not None and self._diagonal is not None
        with np.errstate(all="ignore"):
            ends = [largest(new / self._diagonal), 1 / np.float64(largest(self._diagonal / new))]
            ends += [] if quotient is None else [quotient]
            root = np.sqrt(np.max(ends) / np.min(ends))
            return float(np.nan_to_num(math.log(2e6) / np.log1p(2 / (root - 1)), nan=math.inf))


class _FactorWatch(Watch):
    """Counts a solve's steps, and gives an old factor up once a new one would finish sooner."""

    changes_kind = False

    def __init__(self, M: Cholesky, progress: Progress) -> None:
        self._M, self._progress, self._first_step = M, progress, progress.history.steps
        if M.is_old and progress.may_change_m:
            self.next_look = self._first_step + LEAST_STEPS

    def gives_up(self, step: int) -> bool:
        progress, allowed = self._progress, self._M.steps_to_waste
        if not step < progress.maxiter or (progress.history.last[3] <= progress.target**2 and step < allowed):
            return False
        return step + _STEPS_IN_HAND >= progress.maxiter or max(steps_left(progress), step / 2) > allowed + FRESH_STEPS

    def offers_rescue(self) -> bool:
        return self.next_look < math.inf and self._progress.history.steps <= self._progress.maxiter

    def better(self) -> Preconditioner:
        return self._M.renewed()

    def finish(self, result: Result) -> None:
        self._M.note_solve(result.iterations + 1 - self._first_step)
