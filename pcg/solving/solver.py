"""The solver: set up once for A and M, and then used for any number of right-hand sides."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcg.parallel.comm import together
from pcg.preconditioners.automatic import Automatic
from pcg.preconditioners.jacobi_trial import JacobiTrial, MultigridPays
from pcg.preconditioners.multigrid.hierarchy import Hierarchy
from pcg.preconditioners.multigrid.renewal import Renewal
from pcg.preconditioners.multigrid.updatable import UpdatableMultigrid
from pcg.solving.best import BestIterate
from pcg.solving.conclusion import conclude
from pcg.solving.earlier_solutions import EarlierSolutions
from pcg.solving.goals import Goal, SmallError, SmallResidual
from pcg.solving.history import History
from pcg.solving.loop import Observer, iterate
from pcg.solving.method import Method, Tolerances
from pcg.solving.result import Reason, Result
from pcg.solving.safeguard import Safeguard
from pcg.solving.stopping import ConvergenceTest
from pcg.solving.system import System
from pcg.solving.systems.null_space import note_removed_share
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.trials import trial_for_shifts
from pcg.variants import find_variant

# Makes an observer, once the system is loaded. One that is also a Goal takes the place of the tolerances.
Watch = Callable[[System], Observer]
# After any other end, it is not M that is to blame.
_SOUND_ENDS = Reason.CONVERGED, Reason.STEP_LIMIT, Reason.ACCURACY_LIMIT


class Request(NamedTuple):
    """The input of one solve, on which the ranks agree."""

    rhs: np.ndarray
    x0: np.ndarray | None
    tolerances: Tolerances
    # Whether a watch writes a run file for the user, in which every rank must help.
    is_recorded: bool


class Solver:
    """What `solve`, `cg`, the KSP and the commands all use. Making one is collective, and so is `solve`.

    It keeps its vectors, its halo requests and its traced sweeps from one solve to the next, until it is dropped.
    `inherited` are the earlier solutions of another solver, as `EarlierSolutions` takes them.
    """

    def __init__(self, reduced: ReducedSystem, method: Method, inherited: Sequence[np.ndarray] = ()) -> None:
        self._take(reduced, method)
        self.system = System(reduced, method.preconditioner, method.execution, self._trial)
        self._best_x = self.system.work.vector()
        self.earlier = EarlierSolutions(self.system, method.remember, inherited) if method.remember else None

    def adopt(self, reduced: ReducedSystem, method: Method) -> None:
        """Serve another system with the same vectors, as far as `System.adopt` allows."""
        self._take(reduced, method)
        self.system.adopt(reduced, method.preconditioner, self._trial)

    def solve(
        self, rhs: object, x0: object = None, watches: Sequence[Watch] = (), tolerances: Tolerances | None = None
    ) -> Result:
        """Solve for this rank's parts of b and x0. The `tolerances` are the method's unless they are given."""
        with together(self.system.domain.comm) as settings:
            request = self.request(rhs, x0, tolerances or self.method.tolerances, settings)
        return self.answer(request, watches)

    def request(
        self, rhs: object, x0: object, tolerances: Tolerances, settings: dict[str, object], is_recorded: bool = False
    ) -> Request:
        """Check a solve's input, inside a `together` block with these settings. A caller may share that block."""
        domain = self.system.domain
        settings.update(tolerances._asdict())
        settings["whether x0 is given"], settings["whether record is given"] = x0 is not None, is_recorded
        vectors = domain.as_part(rhs, "b"), None if x0 is None else domain.as_part(x0, "x0")
        return Request(*vectors, tolerances, is_recorded)

    def answer(self, request: Request, watches: Sequence[Watch]) -> Result:
        """Run the solve that `request` has checked."""
        system, (rhs, x0, tolerances, _), M = self.system, request, self.method.preconditioner
        with system.work:
            system.load(rhs, x0, to_tolerance=tolerances.are_given)
            note_removed_share(system.vectors.removed_share, tolerances.rtol)
            if self.earlier:
                self.earlier.improve_guess()
            # A dense matrix that is multiplied where it lies stays with Jacobi.
            if not (isinstance(M, Automatic) and tolerances.are_given and system.reduced.operator.matrix):
                return self._run(request, watches)
            trial = JacobiTrial(system.reduced, M.near_null, tolerances, M.steps_to_save, system)
            with suppress(MultigridPays):
                result = self._run(request, [*watches, lambda _: trial])
                M.steps_to_save += trial.excess(result.iterations)
                return result
            return self._go_on_with_multigrid(M, request, watches)

    def _run(self, request: Request, watches: Sequence[Watch]) -> Result:
        system, (_, x0, tolerances, is_recorded), M = self.system, request, self.method.preconditioner
        renewal = Renewal(system, M, tolerances, is_recorded) if isinstance(M, UpdatableMultigrid) else None
        system.history.m_may_vary = self.method.lets_m_vary
        steps = system.start(self._variant)
        observers = [watch(system) for watch in watches]
        own_goals = [observer for observer in observers if isinstance(observer, Goal)]
        goal = own_goals[0] if own_goals else self._goal(tolerances)
        if system.reduced.scales and tolerances.are_given:
            goal = Safeguard(system, goal, system.reduced.scales)
        best = BestIterate(system, self._best_x)
        test = ConvergenceTest(system, goal, best, tolerances, self.method.refine, renewal)
        reason, seconds = iterate(system, self._variant, steps, test, observers)
        system.alarm.raise_held_error()
        if goal.insists and reason not in (Reason.CONVERGED, Reason.INTERRUPTED):
            for observer in observers:
                observer.fall_short(best.x)

        result = conclude(system, self.method, self._variant, test, reason, seconds, tolerances)
        for observer in observers:
            observer.finish(result)
        if renewal:
            renewal.finish()
        if isinstance(M, Hierarchy | UpdatableMultigrid) and tolerances.are_given and result.reason in _SOUND_ENDS:
            M.advise(*test.history.first_descent())
        # A guess that needed no step is in the span already.
        if self.earlier and result.relative_residual < 1 and (result.iterations or x0 is not None):
            self.earlier.add((system.space.x if result.converged else best.x).local)
        return result

    def _go_on_with_multigrid(self, M: Automatic, request: Request, watches: Sequence[Watch]) -> Result:
        """Finish a solve that has given Jacobi up. All later solves keep the multigrid."""
        system, norms = self.system, self.system.unit * np.sqrt(self.system.history.table()[:-1, 3])
        restarts, steps = system.history.starts[1:], len(norms)
        multigrid = UpdatableMultigrid(Hierarchy(system.reduced, M.near_null))
        self.adopt(system.reduced, replace(self.method, preconditioner=multigrid))
        system.history = History()
        # A run file describes one M.
        if request.is_recorded or not steps:
            system.rewind()
            return self._run(request, watches)
        system.take_as_guess()
        tolerances = request.tolerances._replace(maxiter=request.tolerances.maxiter - steps)
        rest = self._run(request._replace(tolerances=tolerances), watches)
        return replace(
            rest,
            iterations=steps + rest.iterations,
            residual_norms=np.append(norms, rest.residual_norms),
            restarts=tuple(sorted({*restarts, steps, *(steps + each for each in rest.restarts)})),
        )

    def _take(self, reduced: ReducedSystem, method: Method) -> None:
        with together(reduced.domain.comm) as settings:
            self._variant = find_variant(method.variant, method.shift)
            settings.update(method.settings())
        self.method, self._trial = method, partial(trial_for_shifts, reduced, method.preconditioner)

    def _goal(self, tolerances: Tolerances) -> Goal:
        system, rtol, atol = self.system, tolerances.rtol, tolerances.atol / self.system.unit
        if tolerances.stop == "error":
            return SmallError(system, rtol, atol)
        return SmallResidual(rtol, atol, system.rhs_norm)
