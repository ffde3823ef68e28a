"""The one loop that steps a variant, and what watches it."""

import math
from collections.abc import Callable, Sequence
from itertools import count
from time import perf_counter

from pcg.solving.last_step import ends_with_next_x, gains_by_early_end
from pcg.solving.one_solve import Solve
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.result import Reason, Result
from pcg.solving.stopping import ConvergenceTest, Next
from pcg.space.space import Restart, Steps, Variant


class Observer:
    """Watches one solve: a callback, a KSP's monitors, the recorder. Its time is left out of a step's."""

    # If so, the solve begins again from x0 when M changes its kind.
    follows_one_m = False
    # If not, a solve may end with a step whose coefficients are NaN, and only some ranks need have this observer.
    reads_coefficients = True

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        """Take in a_k, b_k, ν_k and ρ_k, at every step from 0. The last two are in the solve's units."""

    def restart(self) -> None:
        """Take note that the next step is step 0 of a new run of CG."""

    def interrupt(self, step: int) -> None:
        """Take note that the alarm stops the solve at this step. The last check has not yet touched anything."""

    def give_up_m(self, step: int, better: Callable[[], Preconditioner]) -> None:
        """Take note that M gives itself up at this step. `better` is about to set the next one up."""

    def finish(self, result: Result) -> None:
        """Take in the result. It is called once, unless the solve raises an error."""


def iterate(
    solve: Solve, variant: Variant, steps: Steps, test: ConvergenceTest, observers: Sequence[Observer]
) -> tuple[Reason | None, float]:
    """Step the variant until the convergence test stops it, or M gives itself up.

    Returns the reason to stop, which is None in the second case, and the seconds that a step took.
    """
    alarm, watch, inf = solve.alarm, test.watch, math.inf
    # Measured to pay: an array takes a list in two thirds of the time of a tuple.
    record = test.history.numbers.fromlist
    asks = test.goal.asks_for_check if test.goal.follows_steps else None
    started = observing = 0.0
    first, next_look = test.history.steps, watch.next_look
    first_timed = solve.work.tape.first_live_step if solve.work.tape else first
    may_end_early = gains_by_early_end(solve, test.goal) and not any(each.reads_coefficients for each in observers)
    for step in count(first):
        try:
            a, beta, nu, rho = next(steps)
        except Restart:
            test.follow_restart(step)
            steps = started_again(solve, variant, observers)
            a, beta, nu, rho = next(steps)
        record([a, beta, nu, rho])
        if observers:
            observing -= perf_counter()
            for observer in observers:
                observer.observe(step, a, beta, nu, rho)
            observing += perf_counter()
            if step == first_timed:
                started, observing = perf_counter(), 0.0
        if step >= next_look and not alarm.seen:
            if watch.gives_up(step):
                return None, 0.0
            next_look = watch.next_look
        # A verdict costs a product and a reduction, so most steps get only these comparisons.
        sound = test.suspect < a < inf and test.suspect_ratio * rho < nu and test.threshold < rho < inf
        if (asks and asks(step)) or not sound or step >= test.next_check or alarm.seen:
            # An alarm that comes during the check waits for the next step.
            if is_interrupted := alarm.seen:
                observing -= perf_counter()
                for observer in observers:
                    observer.interrupt(step)
                observing += perf_counter()
            verdict = test.judge(step, is_interrupted)
            if isinstance(verdict, Reason):
                timed = step - first_timed
                return verdict, (perf_counter() - started - observing) / timed if timed > 0 else 0.0
            if verdict == Next.RESTART:
                if step >= watch.deadline:
                    return None, 0.0
                test.restart(step + 1)
                steps = started_again(solve, variant, observers)
            if step == first:
                started, observing = perf_counter(), 0.0
        if may_end_early and ends_with_next_x(solve, test, step):
            seconds = (perf_counter() - started - observing) / (step - first_timed or 1)
            for observer in observers:
                observer.observe(step + 1, math.nan, math.nan, math.nan, math.nan)
            return Reason.CONVERGED, seconds
    raise AssertionError("the steps never run out")


def started_again(solve: Solve, variant: Variant, observers: Sequence[Observer]) -> Steps:
    for observer in observers:
        observer.restart()
    return solve.steps(variant)
