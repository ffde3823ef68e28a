"""The one loop that steps a variant, and the one way into it."""

import math
from collections.abc import Callable, Sequence
from itertools import count
from time import perf_counter

from pcg.parallel.comm import require_same, together
from pcg.solving.conclusion import conclude
from pcg.solving.goals import Goal, SmallError, SmallResidual
from pcg.solving.history import History
from pcg.solving.method import Method, Tolerances
from pcg.solving.result import Reason, Result
from pcg.solving.stopping import ConvergenceTest, Next
from pcg.solving.system import System
from pcg.space.operators import Operator
from pcg.space.space import Steps, Variant
from pcg.systems.null_space import note_removed_share
from pcg.variants import find_variant


class Observer:
    """Watches one solve: a callback, a KSP's monitors, the recorder. Its time is left out of a step's."""

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        """At every step from 0, with a_k, b_k, ν_k and ρ_k. The last two are in the system's units."""

    def restart(self) -> None:
        """The next step is step 0 of a new run of CG."""

    def finish(self, result: Result, test: ConvergenceTest) -> None:
        """Once, unless the solve raises an error."""


# Makes an observer, once the system is laid out. One that is also a Goal takes the place of the tolerances.
Watch = Callable[[System], Observer]


def solve_system(operator: Operator, b: object, x0: object, method: Method, watches: Sequence[Watch] = ()) -> Result:
    """What `solve`, `cg`, the KSP and the commands all call. b and x0 are this rank's parts. Collective."""
    domain, tolerances = operator.domain, method.tolerances
    with together(domain.comm):
        variant = find_variant(method.variant, method.shift)
    require_same(domain.comm, {**method.settings(), "whether x0 is given": x0 is not None})
    rhs = domain.checked(b, "b")
    guess = None if x0 is None else domain.checked(x0, "x0")
    with method.system(operator, rhs, guess) as system:
        note_removed_share(system.removed_share, tolerances.rtol)
        steps, history = system.start(variant), History()
        observers = [watch(system) for watch in watches]
        own_goals = [observer for observer in observers if isinstance(observer, Goal)]
        goal = own_goals[0] if own_goals else _goal(system, history, tolerances)
        test = ConvergenceTest(system, goal, history, tolerances, method.refine)
        reason, seconds = _iterate(system, variant, steps, test, observers)
        system.alarm.raise_held_error()

        result = conclude(system, variant, test, reason, seconds)
        for observer in observers:
            observer.finish(result, test)
    return result


def _goal(system: System, history: History, tolerances: Tolerances) -> Goal:
    if tolerances.stop == "error":
        return SmallError(system, history, tolerances.rtol, tolerances.atol / system.unit)
    return SmallResidual(max(tolerances.rtol * system.rhs_norm, tolerances.atol / system.unit))


def _iterate(
    system: System, variant: Variant, steps: Steps, test: ConvergenceTest, observers: Sequence[Observer]
) -> tuple[Reason, float]:
    """Why it stopped, and the seconds a step."""
    alarm, inf = system.alarm, math.inf
    # Measured to pay: an array takes a list in two thirds of the time of a tuple.
    record = test.history.numbers.fromlist
    asks = test.goal.asks_for_check if test.goal.follows_steps else None
    started = observing = 0.0
    for step in count():
        a, beta, nu, rho = next(steps)
        record([a, beta, nu, rho])
        if observers:
            observing -= perf_counter()
            for observer in observers:
                observer.observe(step, a, beta, nu, rho)
            observing += perf_counter()
        # A verdict costs a product and a reduction, so most steps get only these comparisons.
        sound = test.suspect < a < inf and test.suspect_ratio * rho < nu and test.threshold < rho < inf
        if (asks and asks(step)) or not sound or step >= test.next_check or alarm.seen:
            verdict = test.judge(step)
            if isinstance(verdict, Reason):
                return verdict, (perf_counter() - started - observing) / step if step else 0.0
            if verdict == Next.RESTART:
                test.restart(step + 1)
                steps = system.steps(variant)
                for observer in observers:
                    observer.restart()
            if step == 0:
                started, observing = perf_counter(), 0.0
    raise AssertionError("the steps never run out")
