"""The one loop that steps a variant, and the one way into it."""

import math
from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np

from pcg.base.errors import InputError
from pcg.parallel.comm import require_same, together
from pcg.solving.method import Limits, Method
from pcg.solving.result import Reason, Result
from pcg.solving.stopping import Referee
from pcg.solving.system import System
from pcg.space.lines import Dots
from pcg.space.operators import Operator
from pcg.space.space import Steps, Variant
from pcg.variants import find_variant


class Observer:
    """Watches one solve: a callback, a KSP's monitors, the recorder. Its time is left out of a step's."""

    def observe(self, step: int, a: float, b: float, nu: float, rho: float) -> None:
        """At every step from 0, with a_k, b_k, ν_k and ρ_k. The last two are in the system's units."""

    def finish(self, result: Result) -> None:
        """Once, unless the solve raises an error."""


# Makes an observer, once the system is laid out.
Watch = Callable[[System], Observer]


def solve_system(operator: Operator, b: object, x0: object, method: Method, watches: Sequence[Watch] = ()) -> Result:
    """What `solve`, `cg`, the KSP and the commands all call. b and x0 are this rank's parts. Collective."""
    domain = operator.domain
    with together(domain.comm):
        variant = find_variant(method.variant, method.shift)
    require_same(domain.comm, {**method.settings(), "whether x0 is given": x0 is not None})
    rhs = domain.checked(b, "b")
    guess = None if x0 is None else domain.checked(x0, "x0")
    with method.system(operator, rhs, guess) as system:
        observers = [watch(system) for watch in watches]
        result = _iterate(system, variant, method.limits, observers)
        for observer in observers:
            observer.finish(result)
    return result


def _iterate(system: System, variant: Variant, limits: Limits, observers: Sequence[Observer]) -> Result:
    referee = Referee(system, max(limits.rtol * system.b_norm, limits.atol / system.unit), limits.maxiter)
    alarm, inf = system.alarm, math.inf
    squares = []
    reason = None
    started = observing = 0.0
    for step, (a, b, nu, rho) in enumerate(_steps(system, variant)):
        squares.append(rho)
        if observers:
            observing -= perf_counter()
            for observer in observers:
                observer.observe(step, a, b, nu, rho)
            observing += perf_counter()
        # A verdict costs a product and a reduction, so most steps get only these comparisons.
        sound = referee.suspect < a < inf and referee.suspect < nu and referee.threshold < rho < inf
        if not sound or step >= referee.next_check or alarm.seen:
            reason = referee.judge(step, a, b, nu, rho)
            if reason:
                break
            if step == 0:
                started, observing = perf_counter(), 0.0
    seconds = (perf_counter() - started - observing) / step if step else 0.0
    alarm.raise_held_error()

    assert reason is not None
    x, true_norm = referee.answer(reason)
    solution = system.out_of_units(x)
    # In the caller's units x can overflow, or lose digits to underflow.
    if system.domain.largest(x.local) and not 1e-300 < system.domain.largest(solution) < inf:
        reason, true_norm = Reason.NOT_FINITE, math.nan
    with np.errstate(over="ignore"):
        norms = np.sqrt(squares) * system.unit
    return Result(solution, reason, step, norms, true_norm / (system.b_norm or 1), seconds)


def _steps(system: System, variant: Variant) -> Steps:
    """The variant's steps. If it divides by zero, as after an exact solve, a last one has no a_k."""
    space, nu = system.space, math.inf
    try:
        for coefficients in variant(space):
            nu = coefficients[2]
            yield coefficients
        raise InputError("the variant stopped yielding steps; it must go on until the solver stops it")
    except ZeroDivisionError:

        @space.sweep
        def measure() -> Dots:
            return space.r @ space.z, space.r @ space.r

        last_nu, rho = measure().reduce()
        yield math.nan, last_nu / nu if nu else math.nan, last_nu, rho
