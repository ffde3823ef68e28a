"""M="auto": Jacobi, and then multigrid or Cholesky, once the steps show that one of them will be sooner."""

import math
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from pcg.base.errors import InputError
from pcg.kernels.library import IS_COMPILED
from pcg.preconditioners.alternatives import Alternatives, Demand
from pcg.preconditioners.base import SetUpOptions, Updatable
from pcg.preconditioners.cholesky.updatable import Cholesky
from pcg.preconditioners.jacobi import Jacobi
from pcg.preconditioners.pace import LEAST_STEPS, steps_left
from pcg.preconditioners.prices import JACOBI_STEP, MULTIGRID_STEP, real_counts
from pcg.solving.engine import Engine
from pcg.solving.goals import SmallResidual
from pcg.solving.history import Check
from pcg.solving.loop import Observer
from pcg.solving.method import Method, Tolerances
from pcg.solving.one_solve import Solve
from pcg.solving.preconditioner import Preconditioner, Progress, Watch
from pcg.solving.result import Result
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.formulas import Map
from pcg.space.workspace import Workspace

_STEP_PRICES = {"jacobi": JACOBI_STEP, "amg": MULTIGRID_STEP}
# So that looking at a solve adds little to it, the looks are at least so many steps and so much cost apart.
_STEPS_PER_LOOK, _COST_PER_LOOK = 8, 8e5
# However near its end a solve seems, a change is worth this share of the steps that it has taken.
_SHARE_OF_THE_PAST = 0.75
# Under another library's solver a step is dearer, and GMRES restarts. So there Jacobi must converge in a few dozen.
_TRIAL = Tolerances(rtol=1e-8, atol=0, maxiter=50)
# A stronger M has shown its pace once it has lowered the residual to this share.
_TRIAL_FALL = 1e-2
_MOST_GROWTH = 1.2


class Automatic(Updatable):
    """It stands for the `chosen` M, and keeps the account of the solves that decides when to choose a stronger one."""

    chosen: Updatable
    # The account of the chosen M: what its solves have cost, and what they were.
    _spent: float
    _demand: Demand
    # For another library's solver: whether M is settled for its next solve, and whether Jacobi is yet to be tried.
    _is_prepared: bool
    _needs_trial: bool

    def __init__(
        self,
        reduced: ReducedSystem,
        options: SetUpOptions,
        multigrid: Callable[[ReducedSystem, SetUpOptions], Updatable],
    ) -> None:
        if reduced.operator.diagonal is None:
            raise InputError("M='auto' chooses among Jacobi, multigrid and Cholesky, which all need a stored matrix")
        super().__init__(reduced, options)
        self._multigrid, self.alternatives = multigrid, Alternatives(reduced, self.options)
        self._is_prepared = False
        self._start_with(Jacobi(reduced, self.options))

    @property
    def may_choose(self) -> bool:
        # The other two need the compiled kernels, and a dense matrix is multiplied where it lies.
        return IS_COMPILED and self.reduced.operator.matrix is not None and self.name in _STEP_PRICES

    @property
    def may_change(self) -> bool:
        return self.may_choose or self.chosen.may_change

    @property
    def is_on_trial(self) -> bool:
        return self.may_choose and self.name == Jacobi.name and not self._demand.solves

    def diagonal(self) -> np.ndarray:
        return self.chosen.diagonal()

    def map_in(self, work: Workspace) -> Map:
        return self.chosen.map_in(work)

    def image(self, work: Workspace, values: np.ndarray) -> np.ndarray:
        return self.chosen.image(work, values)

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self.chosen.apply(values)

    def describe(self) -> str:
        return self.chosen.describe()

    def describe_age(self) -> str:
        return self.chosen.describe_age()

    def facts(self) -> Mapping[str, Mapping[str, object]]:
        return self.chosen.facts()

    def has_met_negative_energy(self, has_null_space: bool) -> bool:
        return self.chosen.has_met_negative_energy(has_null_space)

    def watch(self, progress: Progress) -> Watch:
        if progress.may_change_m and progress.has_tolerance:
            self._change_if_due()
        try:
            watch = self.chosen.watch(progress)
        except InputError:
            watch = self._fall_back().chosen.watch(progress)
        self._follow_chosen()
        return _ChoiceWatch(self, progress, watch)

    def change_to(self, name: str) -> Self:
        """Set up the M of that name. If a factor turns out to be impossible, multigrid takes its place."""
        if name == Cholesky.name:
            try:
                return self._start_with(Cholesky(self.reduced, self.options, self.alternatives.cholesky.factor))
            except InputError:
                self.alternatives.cholesky.rule_out()
        if self.name == "amg":
            return self
        try:
            return self._start_with(self._multigrid(self.reduced, self.options))
        except InputError:
            self.alternatives.rule_out_multigrid()
            return self

    def renewed(self, renew: Callable[[], object]) -> Self:
        """Let the chosen M renew itself by this call."""
        try:
            renew()
        except InputError:
            return self._fall_back()
        return self._follow_chosen()

    def updated(self, reduced: ReducedSystem) -> Self:
        if reduced is self.reduced:
            return self
        self._note_applications()
        successor = copy(self)
        successor._take(reduced)  # noqa: SLF001
        return successor

    def fork(self) -> Self:
        fork = copy(self)
        fork.chosen, fork.alternatives = self.chosen.fork(), Alternatives(self.reduced, self.options)
        return fork

    def prepare_for_foreign_solves(self, residual: np.ndarray) -> None:
        """That solver shows none of its steps, so a short solve of our own makes the first choice."""
        if self._is_prepared or not 0 < self.reduced.domain.largest(residual) < math.inf:
            return
        self._is_prepared = True
        self._change_if_due()
        self.renewed(partial(self.chosen.prepare_for_foreign_solves, residual))
        if self.name == Jacobi.name and self._needs_trial:
            system = replace(self.reduced.with_null_space(self.options.near_null.null_vectors), scales=None)
            self._needs_trial = False
            Engine(system, Method("hscg", _TRIAL, self)).solve(residual, observed_by=[_TrialGoal])

    def renew_after_foreign_solves(self) -> None:
        self._note_applications()
        self.renewed(self.chosen.renew_after_foreign_solves)
        self._is_prepared = False

    def note_solve(self, steps: float, digits: float, solves: float = 1) -> None:
        """Add a solve to the account of the chosen M."""
        if self.may_choose:
            self._spent += steps * _STEP_PRICES[self.name].of(self.reduced)
            self._demand = Demand(self._demand.solves + solves, self._demand.digits + digits, self._demand.updates)

    def better_than_chosen(self, limit: float, demand: Demand) -> str | None:
        """Name the M to change to, if one would meet the demand at a cost under the limit."""
        if self.name == Jacobi.name:
            return self.alternatives.better_than_jacobi(limit, demand)
        # Many solves add up to a high limit, but only slow ones put multigrid in doubt.
        at_stake = limit - self.alternatives.usual_multigrid_steps(demand) * max(1 - 1 / demand.solves, 0)
        is_cheaper = self.alternatives.cholesky.is_under(limit, demand.solves, demand.updates, at_stake)
        return Cholesky.name if is_cheaper else None

    def _change_if_due(self) -> None:
        """Change if another M would have been cheaper for all the solves so far, its set-up included."""
        if self._spent and (name := self.better_than_chosen(self._spent, self._demand)):
            self.change_to(name)

    def _note_applications(self) -> None:
        if steps := self.chosen.applications:
            # No M of the symmetric part saves the steps that the rest of the matrix costs.
            self.note_solve(steps, Demand().digits, steps / 4 if self.reduced.is_symmetrized else 1)
            if self.name == Jacobi.name:
                self.chosen.applications = 0

    def _take(self, reduced: ReducedSystem) -> None:
        """Become the M of the next matrix."""
        last, self.reduced, self._is_prepared, self._needs_trial = self.reduced, reduced, False, True
        self.options = self.options._replace(near_null=self.options.near_null.moved(last.domain, reduced.domain))
        # Entries that cancel come and go. A pattern that differs by more may have a far dearer factor.
        growth = real_counts(reduced)[1] / real_counts(last)[1]
        is_alike = reduced.operator.matrix is not None and 1 / _MOST_GROWTH < growth < _MOST_GROWTH
        self.alternatives = self.alternatives.for_next(reduced) if is_alike else Alternatives(reduced, self.options)
        self._demand = self._demand._replace(updates=self._demand.updates + 1)
        if self.name == Cholesky.name and not is_alike:
            self._start_with(Jacobi(reduced, self.options))
            return
        try:
            self.chosen = self.chosen.updated(reduced)
            self._follow_chosen()
        except InputError:
            self._fall_back()

    def _fall_back(self) -> Self:
        """Go back to Jacobi, since the chosen M cannot be had for this matrix. CG then shows if it is indefinite."""
        if self.name == Cholesky.name:
            self.alternatives.cholesky.rule_out()
        return self._start_with(Jacobi(self.reduced, self.options))

    def _start_with(self, M: Updatable) -> Self:
        self.chosen, self._spent, self._demand, self._needs_trial = M, 0.0, Demand(0, 0), True
        return self._follow_chosen()

    def _follow_chosen(self) -> Self:
        for name in (
            "name",
            "key",
            "is_diagonal",
            "estimates_error",
            "may_magnify_null_space",
            "products",
            "takes_columns",
        ):
            setattr(self, name, getattr(self.chosen, name))
        return self


class _ChoiceWatch(Watch):
    """Weighs the steps that are left against the cost of a change, beside the chosen M's `own` watch."""

    # The M to change to, if that is why the solve stops.
    _choice: str | None = None
    _has_met_target = False

    def __init__(self, M: Automatic, progress: Progress, own: Watch) -> None:
        self._M, self._progress, self._own = M, progress, own
        # The right-hand sides that wait cost as much as so many solves, with this M or a better one.
        self._later = progress.later_solves * progress.cost_share
        self.deadline, self.next_look, self.changes_kind = own.deadline, own.next_look, own.changes_kind
        # Levels from an earlier matrix are renewed before multigrid is blamed.
        self._chooses = M.may_choose and progress.may_change_m and progress.has_tolerance and own.deadline == math.inf
        if self._chooses:
            self._price = _STEP_PRICES[M.name].of(M.reduced)
            self._plan_next_look(progress.history.steps)

    def gives_up(self, step: int) -> bool:
        if not self._chooses:
            return self._own.gives_up(step)
        M, progress, room = self._M, self._progress, self._progress.maxiter - step
        self._plan_next_look(step)
        left = steps_left(progress)
        if not (left or self._has_met_target):
            # The solve most likely ends with this step's check.
            self._has_met_target, self.next_look = True, step + 1
            return False
        # A solve that goes on past its tolerance, or stops by its error, has no residual to aim for.
        may_run_out = left > 2 * room or (step >= room and not 0 < left <= room)
        worth = math.inf if may_run_out and M.name == Jacobi.name else max(left, _SHARE_OF_THE_PAST * step)
        if self._later:
            worth += self._later * (step + left)
        demand = Demand(1 + self._later, (1 + self._later) * Demand().digits)
        return room > 0 and self._choose(M.better_than_chosen(worth * self._price, demand))

    def note(self, check: Check, is_past_tolerance: bool) -> None:
        self._own.note(check, is_past_tolerance)
        self.deadline = self._own.deadline

    def offers_rescue(self) -> bool:
        if self._chooses and self._M.name == Jacobi.name and self._progress.history.steps <= self._progress.maxiter:
            return self._choose(self._M.better_than_chosen(math.inf, Demand()))
        return self._own.offers_rescue()

    def better(self) -> Preconditioner:
        return self._M.change_to(self._choice) if self._choice else self._M.renewed(self._own.better)

    def finish(self, result: Result) -> None:
        self._own.finish(result)
        if self._M.may_choose:
            self._M.reduced.operator.stored.entries_at_hand = None
            share, digits = self._progress.cost_share, min(max(self._progress.history.first_descent()[1], 1), 16)
            self._M.note_solve(share * result.iterations, share * digits, share)

    def _plan_next_look(self, step: int) -> None:
        self.next_look = step + max(_STEPS_PER_LOOK, _COST_PER_LOOK / self._price / (1 + self._later), step // 4)
        if step < (halfway := max(self._progress.maxiter / 2, LEAST_STEPS)):
            self.next_look = min(self.next_look, halfway)

    def _choose(self, name: str | None) -> bool:
        if name:
            self._choice, self.changes_kind = name, True
        return bool(name)


class _TrialGoal(Observer, SmallResidual):
    """Ends a trial solve early, while the watch still judges it by the whole tolerance."""

    def __init__(self, solve: Solve) -> None:
        is_jacobi = solve.preconditioner and solve.preconditioner.is_diagonal
        super().__init__(_TRIAL.rtol, 0 if is_jacobi else _TRIAL_FALL * solve.at_start.true, solve.rhs_norm)
