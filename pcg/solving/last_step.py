"""Ending a solve without the application of M and the product that would only prepare one more step."""

import math

from pcg.base.precision import DOUBLE
from pcg.solving.goals import Goal, SmallResidual
from pcg.solving.history import Check
from pcg.solving.one_solve import Solve
from pcg.solving.stopping import ConvergenceTest
from pcg.space.formulas import Scalar, Vector
from pcg.space.lines import Dots
from pcg.space.workspace import Sweep

# The error's estimate must know some steps, since it guesses what the last would have shown.
_LEAST_STEPS = 2


def gains_by_early_end(solve: Solve, goal: Goal) -> bool:
    """Tell whether M is dear, and nothing needs its last application. The check of the answer and any other goal do."""
    M, is_plain = solve.preconditioner, not solve.null_space and solve.precision == DOUBLE
    return bool(M and not M.is_diagonal) and isinstance(goal, SmallResidual) and is_plain and not solve.work.tape


def ends_with_next_x(solve: Solve, test: ConvergenceTest, step: int) -> bool:
    """Take the next step here if its x meets the goal, and tell whether it did. If not, the variant can go on.

    The step's coefficients already give the next x and r, which have the bits that the variant would give them.
    """
    space, numbers, threshold = solve.space, solve.history.numbers, test.goal.threshold
    if space.image_of_p is None or step - solve.history.starts[-1] < _LEAST_STEPS or step >= test.last_step:
        return False
    a, rho, rho_before = numbers[-4], numbers[-1], numbers[-5]
    # A look costs a reduction, so it waits until two steps like the last one would do.
    if not (0 < a < math.inf and 0 < rho < rho_before and rho * (rho / rho_before) ** 2 <= threshold):
        return False
    next_norm, measure, take = _sweeps(solve, space.image_of_p)
    if not (next_rho := next_norm(a).reduce()) <= threshold:
        return False
    true, gap, energy = measure(a).reduce()
    check = Check(step + 1, math.sqrt(next_rho), math.sqrt(true), math.sqrt(gap), energy, at_floor=False)
    if not test.goal.is_met(check):
        return False
    take(a)
    test.end_with(check, next_rho)
    return True


def _sweeps(solve: Solve, s: Vector) -> tuple[Sweep, Sweep, Sweep]:
    space, true, set_up = solve.space, solve.true_residual, solve.set_up
    A, x, r, p, b, next_x = solve.reduced.original or space.A, space.x, space.r, space.p, space.b, space.z

    def next_norm(a: Scalar) -> Dots:
        return (r - a * s) @ (r - a * s)

    def measure(a: Scalar) -> Dots:
        next_x[:] = x + a * p
        true[:] = A @ next_x
        true[:] = b - true
        return true @ true, (true - (r - a * s)) @ (true - (r - a * s)), next_x @ (b + true)

    def take(a: Scalar) -> None:
        x[:] = next_x
        r[:] = r - a * s

    if not set_up.last_sweeps or set_up.last_sweeps[0] != (A, s):
        set_up.last_sweeps = (A, s), (solve.work.sweep(next_norm), solve.work.sweep(measure), solve.work.sweep(take))
    return set_up.last_sweeps[1]
