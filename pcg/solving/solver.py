"""The solver: set up once for A and M, and then used for any number of right-hand sides."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcg.parallel.comm import together
from pcg.solving.best import BestIterate
from pcg.solving.conclusion import conclude
from pcg.solving.earlier_solutions import EarlierSolutions
from pcg.solving.goals import Goal, SmallError, SmallResidual
from pcg.solving.history import History
from pcg.solving.loop import Observer, iterate, started_again
from pcg.solving.method import Method, Tolerances
from pcg.solving.preconditioner import Progress, Watch
from pcg.solving.result import Reason, Result
from pcg.solving.safeguard import Safeguard
from pcg.solving.stopping import ConvergenceTest
from pcg.solving.system import System
from pcg.solving.systems.null_space import note_removed_share
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.trials import trial_for_shifts
from pcg.variants import find_variant

# Makes an observer, once the system is loaded. One that is also a Goal takes the place of the tolerances.
NewObserver = Callable[[System], Observer]


class Request(NamedTuple):
    """The input of one solve, on which the ranks agree."""

    rhs: np.ndarray
    x0: np.ndarray | None
    tolerances: Tolerances
    # Whether an observer writes a run file for the user, in which every rank must help.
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
        self,
        rhs: object,
        x0: object = None,
        observed_by: Sequence[NewObserver] = (),
        tolerances: Tolerances | None = None,
    ) -> Result:
        """Solve for this rank's parts of b and x0. The `tolerances` are the method's unless they are given."""
        with together(self.system.domain.comm) as settings:
            request = self.request(rhs, x0, tolerances or self.method.tolerances, settings)
        return self.answer(request, observed_by)

    def request(
        self, rhs: object, x0: object, tolerances: Tolerances, settings: dict[str, object], is_recorded: bool = False
    ) -> Request:
        """Check a solve's input, inside a `together` block with these settings. A caller may share that block."""
        domain = self.system.domain
        settings.update(tolerances._asdict())
        settings["whether x0 is given"], settings["whether record is given"] = x0 is not None, is_recorded
        vectors = domain.as_part(rhs, "b"), None if x0 is None else domain.as_part(x0, "x0")
        return Request(*vectors, tolerances, is_recorded)

    def answer(self, request: Request, observed_by: Sequence[NewObserver]) -> Result:
        """Run the solve that `request` has checked."""
        system, (rhs, x0, tolerances, _) = self.system, request
        with system.work:
            system.load(rhs, x0, to_tolerance=tolerances.are_given)
            note_removed_share(system.vectors.removed_share, tolerances.rtol)
            if self.earlier:
                self.earlier.improve_guess()
            return self._run(request, observed_by)

    def _run(self, request: Request, observed_by: Sequence[NewObserver]) -> Result:
        """Step the variant from the present x to the end, with as many changes of M as its watch asks for."""
        system, tolerances = self.system, request.tolerances
        watch, system.history.m_may_vary = self._watch(request), self.method.lets_m_vary
        steps = system.start(self._variant)
        observers = [make(system) for make in observed_by]
        best = BestIterate(system, self._best_x)
        test = ConvergenceTest(system, self._goal(tolerances, observers), best, tolerances, self.method.refine, watch)
        while True:
            reason, seconds = iterate(system, self._variant, steps, test, observers)
            system.alarm.raise_held_error()
            is_wrong = test.goal.insists and reason not in (None, Reason.CONVERGED, Reason.INTERRUPTED)
            if is_wrong and test.watch.offers_rescue():
                system.move_to(best.x)
            elif reason:
                break
            self._change_m(test.watch, observers)
            if test.watch.changes_kind:
                return self._run_afresh(request, observed_by)
            test.restart(system.history.steps)
            test.watch, steps = self._watch(request), started_again(system, self._variant, observers)
        result = conclude(system, self.method, self._variant, test, reason, seconds, tolerances)
        for observer in observers:
            observer.finish(result)
        test.watch.finish(result)
        # A guess that needed no step is in the span already.
        if self.earlier and result.relative_residual < 1 and (result.iterations or request.x0 is not None):
            self.earlier.add((system.space.x if result.converged else best.x).local)
        return result

    def _watch(self, request: Request) -> Watch:
        """Let M watch the solve from here on, and use M as it then is."""
        system, M, (_, _, tolerances, is_recorded) = self.system, self.method.preconditioner, request
        if M is None:
            return Watch()
        norms = system.at_start.true, max(tolerances.rtol * system.rhs_norm, tolerances.atol / system.unit)
        limits = tolerances.maxiter, tolerances.are_given
        watch = M.watch(Progress(system.history, *norms, *limits, is_recorded, self.method.may_change_m))
        system.follow(M)
        return watch

    def _change_m(self, watch: Watch, observers: Sequence[Observer]) -> None:
        self.system.work.reducer.finish()
        for observer in observers:
            observer.give_up_m(self.system.history.steps - 1, watch.better)
        self._take(self._reduced, replace(self.method, preconditioner=watch.better()))
        self.system.trial = self._trial

    def _run_afresh(self, request: Request, observed_by: Sequence[NewObserver]) -> Result:
        """Go on as if a new solve began at the latest step, and join the two in one result."""
        system, before = self.system, self.system.history
        norms, system.history = system.unit * np.sqrt(before.table()[:-1, 3]), History()
        steps = len(norms)
        # A run file describes one M.
        if request.is_recorded or not steps:
            system.rewind()
            return self._run(request, observed_by)
        system.take_as_guess()
        tolerances = request.tolerances._replace(maxiter=request.tolerances.maxiter - steps)
        rest = self._run(request._replace(tolerances=tolerances), observed_by)
        return replace(
            rest,
            iterations=steps + rest.iterations,
            residual_norms=np.append(norms, rest.residual_norms),
            restarts=tuple(sorted({*before.starts[1:], steps, *(steps + each for each in rest.restarts)})),
        )

    def _take(self, reduced: ReducedSystem, method: Method) -> None:
        with together(reduced.domain.comm) as settings:
            self._variant = find_variant(method.variant, method.shift)
            settings.update(method.settings())
        self._reduced = reduced
        self.method, self._trial = method, partial(trial_for_shifts, reduced, method.preconditioner)

    def _goal(self, tolerances: Tolerances, observers: Sequence[Observer]) -> Goal:
        system, rtol, atol = self.system, tolerances.rtol, tolerances.atol / self.system.unit
        goal: Goal
        if own := [observer for observer in observers if isinstance(observer, Goal)]:
            goal = own[0]
        elif tolerances.stop == "error":
            goal = SmallError(system, rtol, atol)
        else:
            goal = SmallResidual(rtol, atol, system.rhs_norm)
        scales = system.reduced.scales
        return Safeguard(system, goal, scales) if scales and tolerances.are_given else goal
