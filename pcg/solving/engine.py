"""Running solves: from a checked b to a `Result`, with as many changes of M as its watch asks for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcg.parallel.comm import together
from pcg.solving.conclusion import conclude
from pcg.solving.earlier_solutions import EarlierSolutions, Memory
from pcg.solving.goals import Goal, SmallError, SmallResidual
from pcg.solving.history import History
from pcg.solving.loop import Observer, iterate, started_again
from pcg.solving.method import Method, Tolerances
from pcg.solving.one_solve import Solve
from pcg.solving.preconditioner import Progress, Watch
from pcg.solving.result import Reason, Result
from pcg.solving.safeguard import Safeguard
from pcg.solving.set_up import SetUp
from pcg.solving.stopping import ConvergenceTest
from pcg.solving.systems.null_space import note_removed_share
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.trials import trial_for_shifts
from pcg.variants import find_variant, name_of

# Makes an observer, once its solve has begun. One that is also a Goal takes the place of the tolerances.
NewObserver = Callable[[Solve], Observer]


class Task(NamedTuple):
    """The input of one solve, on which the ranks agree."""

    rhs: np.ndarray
    x0: np.ndarray | None
    tolerances: Tolerances
    # Whether an observer writes a run file for the user, in which every rank must help.
    is_recorded: bool = False
    # As in `Progress`.
    later_solves: int = 0
    cost_share: float = 1.0


class Engine:
    """A method with its `set_up`, for any number of solves. Every door runs its solves here. All is collective.

    `inherited` are the earlier solutions of another engine, as `EarlierSolutions` takes them. A `spare` is a set-up
    that another engine has left, and that can `serve` this system.
    """

    def __init__(
        self, reduced: ReducedSystem, method: Method, inherited: Sequence[np.ndarray] = (), spare: SetUp | None = None
    ) -> None:
        with together(reduced.domain.comm) as settings:
            self.method, self.variant = method, method.shifts.applied_to(find_variant(method.variant))
            settings.update(method.settings())
        if spare:
            spare.serve(reduced, method.preconditioner)
        self.set_up = spare or SetUp(reduced, method.preconditioner, method.execution)
        self.earlier = EarlierSolutions(self.set_up, method.remember, inherited) if method.remember else None

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle what the engine was made from and what it remembers. Its sweeps are traced again."""
        return Engine, (self.set_up.reduced, self.method), {"memory": self.earlier and self.earlier.memory()}

    def __setstate__(self, state: dict[str, Memory]) -> None:
        if self.earlier:
            self.earlier.restore(state["memory"])

    def solve(self, rhs: object, x0: object = None, observed_by: Sequence[NewObserver] = ()) -> Result:
        """Solve for this rank's parts of b and x0, to the method's tolerances."""
        with together(self.set_up.reduced.domain.comm) as settings:
            task = self.task(rhs, x0, self.method.tolerances, settings)
        return self.answer(task, observed_by)

    def task(
        self, rhs: object, x0: object, tolerances: Tolerances, settings: dict[str, object], is_recorded: bool = False
    ) -> Task:
        """Check a solve's input, inside a `together` block with these settings. A caller may share that block."""
        domain = self.set_up.reduced.domain
        settings.update(tolerances._asdict())
        settings["whether x0 is given"], settings["whether record is given"] = x0 is not None, is_recorded
        vectors = domain.as_part(rhs, "b"), None if x0 is None else domain.as_part(x0, "x0")
        return Task(*vectors, tolerances, is_recorded)

    def answer(self, task: Task, observed_by: Sequence[NewObserver]) -> Result:
        """Run the solve that `task` has checked."""
        with self.set_up.work:
            solve = Solve(self.set_up, task.rhs, task.x0, to_tolerance=task.tolerances.are_given)
            note_removed_share(solve.vectors.removed_share, task.tolerances.rtol)
            if self.earlier:
                self.earlier.improve_guess(solve)
            return self._run(solve, task, observed_by)

    def _run(self, solve: Solve, task: Task, observed_by: Sequence[NewObserver]) -> Result:
        """Step the variant from the present x to the end."""
        watch, solve.history.m_may_vary = self._take_up_m(solve, task), self.method.lets_m_vary
        steps = solve.start(self.variant)
        observers = [make(solve) for make in observed_by]
        goal = _goal_of(solve, task.tolerances, observers)
        test = ConvergenceTest(solve, goal, task.tolerances, self.method.refine, watch)
        while True:
            reason, seconds = iterate(solve, self.variant, steps, test, observers)
            # The workspace asks for all columns at once.
            if solve.work.largest_of(solve.alarm.holds_error)[0]:
                solve.alarm.raise_held_error()
            is_wrong = goal.is_past_tolerance and reason not in (None, Reason.CONVERGED, Reason.INTERRUPTED)
            if is_wrong and test.watch.offers_rescue():
                solve.move_to(test.best.x)
            elif reason:
                break
            self._change_m(solve, test.watch, observers)
            if test.watch.changes_kind:
                return self._run_afresh(solve, task, observed_by, any(each.follows_one_m for each in observers))
            test.restart(solve.history.steps)
            test.watch, steps = self._take_up_m(solve, task), started_again(solve, self.variant, observers)
        result = conclude(solve, test, reason, seconds, self.variant, name_of(self.method.variant))
        for observer in observers:
            observer.finish(result)
        test.watch.finish(result)
        # A guess that needed no step is in the span already.
        if self.earlier and result.relative_residual < 1 and (result.iterations or task.x0 is not None):
            self.earlier.add((solve.space.x if result.converged else test.best.x).values)
        return result

    def _take_up_m(self, solve: Solve, task: Task) -> Watch:
        """Let M watch the solve from here on, and use M as it then is."""
        M, tolerances, watch = self.method.preconditioner, task.tolerances, Watch()
        if M:
            progress = Progress(
                solve.history,
                first_norm=solve.at_start.true,
                target=max(tolerances.rtol * solve.rhs_norm, tolerances.atol / solve.unit),
                maxiter=tolerances.maxiter,
                has_tolerance=tolerances.are_given,
                is_recorded=task.is_recorded,
                may_change_m=self.method.may_change_m,
                later_solves=task.later_solves,
                cost_share=task.cost_share,
            )
            watch = M.watch(progress)
            self.set_up.follow(M)
        solve.space.trial = self.method.trial or trial_for_shifts(self.set_up.reduced, M)
        return watch

    def _change_m(self, solve: Solve, watch: Watch, observers: Sequence[Observer]) -> None:
        solve.work.reducer.finish()
        for observer in observers:
            observer.give_up_m(solve.history.steps - 1, watch.better)
        self.method = replace(self.method, preconditioner=watch.better())

    def _run_afresh(self, solve: Solve, task: Task, observed_by: Sequence[NewObserver], from_x0: bool) -> Result:
        """Go on as if a new solve began at the latest step, and join both in one result; or begin again `from_x0`."""
        before, solve.history = solve.history, History()
        steps = before.steps - 1
        if from_x0 or not steps:
            solve.rewind()
            return self._run(solve, task, observed_by)
        solve.take_as_guess()
        tolerances = task.tolerances._replace(maxiter=task.tolerances.maxiter - steps)
        rest = self._run(solve, task._replace(tolerances=tolerances), observed_by)
        return replace(
            rest,
            iterations=steps + rest.iterations,
            residual_norms=np.append(solve.unit * np.sqrt(before.table()[:-1, 3]), rest.residual_norms),
            restarts=tuple(sorted({*before.starts[1:], steps, *(steps + each for each in rest.restarts)})),
        )


def _goal_of(solve: Solve, tolerances: Tolerances, observers: Sequence[Observer]) -> Goal:
    rtol, atol, scales = tolerances.rtol, tolerances.atol / solve.unit, solve.reduced.scales
    goal: Goal
    if own := [observer for observer in observers if isinstance(observer, Goal)]:
        goal = own[0]
    elif tolerances.stop == "error":
        goal = SmallError(solve, rtol, atol)
    else:
        goal = SmallResidual(rtol, atol, solve.rhs_norm)
    return Safeguard(solve, goal, scales) if scales and tolerances.are_given else goal
