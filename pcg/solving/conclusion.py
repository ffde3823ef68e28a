"""Building the result from the state in which the loop stopped."""

import math

import numpy as np

from pcg.base.arrays import magnitude
from pcg.base.errors import note
from pcg.parallel.comm import largest_of
from pcg.solving.estimates import Estimates
from pcg.solving.goals import Check, estimates_for
from pcg.solving.history import Fault
from pcg.solving.method import Tolerances
from pcg.solving.result import Reason, Result
from pcg.solving.safeguard import Safeguard
from pcg.solving.singularity import CONSISTENT, has_run_off, is_null, least_residual, replay, singular_note
from pcg.solving.stopping import ConvergenceTest
from pcg.solving.system import System
from pcg.space.formulas import Vector
from pcg.space.space import Variant

_HALF_THE_DIGITS = 2.0**-26
# If a solve that went on past its tolerance ends in one of these ways, it has still converged.
_TOLERANCE_STANDS = Reason.CONVERGED, Reason.STEP_LIMIT, Reason.ACCURACY_LIMIT, Reason.BREAKDOWN, Reason.NOT_FINITE


def conclude(
    system: System, variant: Variant, test: ConvergenceTest, reason: Reason, seconds: float, tolerances: Tolerances
) -> Result:
    """Choose the x to return, look for a singular matrix after a failure, and build the result. Collective."""
    history, check = test.history, test.last
    x, last_x, estimates = system.space.x, np.zeros(0), None
    if isinstance(test.goal, Safeguard) and (passed := test.goal.passed) and reason in _TOLERANCE_STANDS:
        test.goal.tell(reason)
        if reason != Reason.CONVERGED and passed.check.step != check.step:
            x.local[:], check, estimates = passed.x.local, passed.check, passed.estimates
            system.move_to(x)
        reason = Reason.CONVERGED
    if reason != Reason.CONVERGED:
        last_x = x.local.copy()
        assert test.best.check
        x, check = test.best.x, test.best.check
        if check.step != test.last.step:
            system.move_to(x)
    estimates = estimates or estimates_for(system, check, weigh_gap=check.drifting or test.goal.weighs_gap)
    rhs_norm = system.rhs_norm
    if reason == Reason.ACCURACY_LIMIT and (whole_norm := _met_with_identity_rows(system, x, check, tolerances)):
        reason, rhs_norm = Reason.CONVERGED, whole_norm

    if reason not in (Reason.CONVERGED, Reason.INTERRUPTED) and _is_singular(system, test, last_x):
        step, least = least_residual(history)
        if least < check.true or step == 0 or is_null(system, x.local, check):
            replay(system, variant, step)
            x, check = system.space.x, Check(step, least, *system.measure(), at_floor=False)
        estimates = Estimates(history)
        if check.true > CONSISTENT * system.rhs_norm and reason in (Reason.ACCURACY_LIMIT, Reason.NOT_FINITE):
            reason = Reason.BREAKDOWN
        note(singular_note(system))

    solution, true_norm = system.vectors.answer(system.out_of_units(x)), check.true
    size, has_alarm = largest_of(system.domain.comm, magnitude(solution), system.alarm.raised)
    if has_alarm:
        system.alarm.raise_held_error()
    # In the caller's units x can overflow, or lose digits to underflow.
    if not size < math.inf or (size <= 1e-300 and system.domain.largest(x.local)):
        reason, true_norm, estimates = Reason.NOT_FINITE, math.nan, Estimates(history)
    norms = np.array([math.sqrt(rho) * system.unit for rho in history.numbers[3::4]])
    restarts = tuple(history.starts[1:])
    return Result(solution, reason, test.last.step, norms, true_norm / (rhs_norm or 1), seconds, restarts, estimates)


def _met_with_identity_rows(system: System, x: Vector, check: Check, tolerances: Tolerances) -> float:
    """Return the norm of b with its identity rows, if x meets the tolerance on that and no row is far off, or else 0.

    Without those rows, b can be so small that no x of double precision meets the tolerance, as behind a soft layer.
    """
    load, diagonal = max(tolerances.identity_load, system.vectors.identity_load()), system.reduced.operator.diagonal
    whole_norm = math.hypot(system.rhs_norm, load / system.unit)
    if not load or diagonal is None or tolerances.stop != "residual" or check.true > tolerances.rtol * whole_norm:
        return 0.0
    largest, allowed = system.domain.largest, max(tolerances.rtol, _HALF_THE_DIGITS)
    is_met = largest(system.true_residual.local.view(float) / diagonal) <= allowed * largest(x.local)
    return whole_norm if is_met else 0.0


def _is_singular(system: System, test: ConvergenceTest, last_x: np.ndarray) -> bool:
    best, fault = test.best, system.history.fault
    if fault not in (None, Fault.LOST_Z):
        return fault == Fault.NULL_DIRECTION
    assert best.check
    if has_run_off(system, best.x.local, best.check):
        return True
    return best.check.step != test.last.step and has_run_off(system, last_x, test.last)
