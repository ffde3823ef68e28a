"""Building the result from the state in which the loop stopped."""

import math

import numpy as np

from pcg.base.arrays import magnitude
from pcg.base.errors import note
from pcg.base.precision import DOUBLE
from pcg.solving.error_bound import ErrorBound
from pcg.solving.estimates import Estimates
from pcg.solving.goals import estimates_for
from pcg.solving.history import Check, Fault
from pcg.solving.method import Tolerances
from pcg.solving.one_solve import Solve
from pcg.solving.result import Reason, Result
from pcg.solving.rounding_floor import floor_note
from pcg.solving.safeguard import HALF_THE_DIGITS, Safeguard
from pcg.solving.scale_notes import went_on_note, wrong_note
from pcg.solving.singularity import CONSISTENT, has_run_off, is_null, least_residual, singular_note, step_again_to
from pcg.solving.stopping import ConvergenceTest
from pcg.space.space import Variant

# A solve that went on past its tolerance may end in these ways without any fault in A or M.
_RAN_OUT = Reason.STEP_LIMIT, Reason.ACCURACY_LIMIT, Reason.BREAKDOWN, Reason.NOT_FINITE


def conclude(
    solve: Solve, test: ConvergenceTest, reason: Reason, seconds: float, variant: Variant, name: str
) -> Result:
    """Choose the x to return, look for the cause of a failure, and build the result. Collective.

    Notes call the variant by `name`.
    """
    history, check = test.history, test.last
    x, last_x, estimates = solve.space.x, np.zeros(0), None
    safeguard = test.goal if isinstance(test.goal, Safeguard) and test.goal.is_past_tolerance else None
    if safeguard and reason in _RAN_OUT:
        if passable := safeguard.passable:
            reason, check, estimates = Reason.CONVERGED, passable.check, passable.estimates
            solve.move_to(passable.x)
        elif reason != Reason.STEP_LIMIT:
            reason = Reason.ACCURACY_LIMIT
    if reason != Reason.CONVERGED:
        last_x = x.values.copy()
        assert test.best.check
        x, check = test.best.x, test.best.check
        if check.step != test.last.step:
            solve.move_to(x)
    estimates = estimates or estimates_for(solve, check, test.goal.weighs_gap)
    rhs_norm = solve.rhs_norm
    if safeguard:
        _tell_of_check(solve, safeguard, reason, name)
    elif reason == Reason.ACCURACY_LIMIT and (whole_norm := _met_with_identity_rows(solve, check, test.tolerances)):
        reason, rhs_norm = Reason.CONVERGED, whole_norm
    elif reason not in (Reason.CONVERGED, Reason.INTERRUPTED) and _is_singular(solve, test, last_x):
        step, least = least_residual(history)
        if least < check.true or step == 0 or is_null(solve, x.values, check):
            step_again_to(solve, variant, step)
            x, check = solve.space.x, Check(step, least, *solve.measure(), at_floor=False)
        estimates = Estimates(history)
        if check.true > CONSISTENT * solve.rhs_norm and reason in (Reason.ACCURACY_LIMIT, Reason.NOT_FINITE):
            reason = Reason.BREAKDOWN
        note(singular_note(solve))
    elif reason == Reason.ACCURACY_LIMIT:
        _tell_of_floor(solve, test, x.values, check, name)

    solution, true_norm = solve.vectors.answer(solve.out_of_units(x)), check.true
    size, has_alarm = solve.work.largest_of(magnitude(solution), solve.alarm.raised)
    if has_alarm:
        solve.alarm.raise_held_error()
    # In the caller's units x can overflow, or lose digits to underflow.
    if not size < math.inf or (size <= 1e-300 and solve.domain.largest(x.values)):
        reason, true_norm, estimates = Reason.NOT_FINITE, math.nan, Estimates(history)
    norms = np.array([math.sqrt(rho) * solve.unit for rho in history.squared_norms()])
    restarts = tuple(history.starts[1:])
    return Result(solution, reason, test.last.step, norms, true_norm / (rhs_norm or 1), seconds, restarts, estimates)


def _tell_of_check(solve: Solve, safeguard: Safeguard, reason: Reason, variant: str) -> None:
    """Give the one note on a solve that went on past its tolerance."""
    scales = safeguard.scales
    if reason == Reason.CONVERGED:
        solve.history.note = went_on_note(scales)
    elif reason in _RAN_OUT:
        is_strong = solve.preconditioner and solve.preconditioner.estimates_error
        if reason == Reason.STEP_LIMIT:
            cure = "allow more steps" if is_strong else "allow more steps, or use multigrid"
        else:
            cure = "rounding stopped the steps, which hscg with multigrid withstands best"
        bound = ErrorBound(solve, scales).proved(solve.true_residual.values)
        solve.history.note = wrong_note(scales, bound, variant, cure)
    # To have polished an x that had half of its digits is not worth a warning.
    if solve.history.note and (reason != Reason.CONVERGED or safeguard.first_doubt > HALF_THE_DIGITS):
        safeguard.tell(solve.history.note)


def _tell_of_floor(solve: Solve, test: ConvergenceTest, x: np.ndarray, check: Check, variant: str) -> None:
    rtol, atol, _, stop, *_ = test.tolerances
    if test.tolerances.are_given and stop == "residual" and solve.precision == DOUBLE:
        target = max(rtol * solve.rhs_norm, atol / solve.unit)
        if text := floor_note(solve, x, check.true, target, variant):
            test.goal.tell_of_floor(text)


def _met_with_identity_rows(solve: Solve, check: Check, tolerances: Tolerances) -> float:
    """Return the norm of b with its identity rows, if x meets the tolerance on that and is not proved wrong, or else 0.

    Without those rows, b can be so small that no x of double precision meets the tolerance, as behind a soft layer.
    """
    load, diagonal = max(tolerances.identity_load, solve.vectors.identity_load()), solve.reduced.operator.diagonal
    whole_norm = math.hypot(solve.rhs_norm, load / solve.unit)
    if not load or diagonal is None or tolerances.stop != "residual" or check.true > tolerances.rtol * whole_norm:
        return 0.0
    true, scales, largest = solve.true_residual.values, solve.reduced.scales, solve.domain.largest
    if scales:
        bound = ErrorBound(solve, scales).proved(true)
    else:
        bound = largest(true.view(float) / diagonal) / (largest(solve.space.x.values) or math.nan)
    return whole_norm if bound <= max(tolerances.rtol, HALF_THE_DIGITS) else 0.0


def _is_singular(solve: Solve, test: ConvergenceTest, last_x: np.ndarray) -> bool:
    best, fault = test.best, solve.history.fault
    if fault not in (None, Fault.LOST_Z):
        return fault == Fault.NULL_DIRECTION
    assert best.check
    if has_run_off(solve, best.x.values, best.check):
        return True
    return best.check.step != test.last.step and has_run_off(solve, last_x, test.last)
