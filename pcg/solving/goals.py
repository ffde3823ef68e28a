"""What a solve is asked to reach: a small residual, or a small error."""

import math
from array import array

import numpy as np

from pcg.base.errors import note
from pcg.solving.estimates import TAU, Estimates, delayed_estimate
from pcg.solving.history import Check
from pcg.solving.one_solve import Solve


class Goal:
    """Decides when a solve has succeeded. Its answers must be the same on every rank."""

    # A check is due when <r, r> falls to this,
    threshold = 0.0
    # or, with this set, when `asks_for_check` says so. That costs a call at every step.
    follows_steps = False
    # The true residual costs a product, so it is otherwise computed only after this many steps.
    check_every = 100
    # Without a tolerance, all the steps are wanted.
    has_tolerance = True
    # Set by a goal that wants no more steps, though it is not met. That counts as the step limit.
    gives_up = False
    # Set once an x has met the tolerance and was wrong. The solve then restarts as if with `refine`.
    is_past_tolerance = False
    # The residual's norm that the user accepts whatever b is.
    atol = 0.0
    # Unset by a goal that was last met for another reason than a small residual or error, such as a count of steps.
    has_vouched = True
    # Whether the error's estimate is worth an application of M to even a small gap.
    weighs_gap = False
    # Those on which `is_met` last decided, if it used any.
    estimates: Estimates | None = None

    def asks_for_check(self, step: int) -> bool:
        return False

    def is_met(self, check: Check) -> bool:
        raise NotImplementedError

    def is_out_of_reach(self, check: Check) -> bool:
        """Tell whether more steps cannot meet the goal.

        It is asked after `is_met`, and only if there is a tolerance.
        """
        raise NotImplementedError

    def relative_tolerance(self, check: Check) -> float:
        """Return the rtol that amounts to this goal, which that check has met."""
        raise NotImplementedError

    def tell(self, message: str) -> None:
        """Give the user a note on the check of the answer."""
        note(message)

    def tell_of_floor(self, message: str) -> None:
        """Tell the user that double precision cannot meet the tolerance."""
        note(message)


class SmallResidual(Goal):
    def __init__(self, rtol: float, atol: float, rhs_norm: float) -> None:
        tolerance = max(rtol * rhs_norm, atol)
        self._tolerance, self.threshold, self.atol, self._rhs_norm = tolerance, tolerance * tolerance, atol, rhs_norm
        self.has_tolerance = tolerance > 0

    def is_met(self, check: Check) -> bool:
        return check.true <= self._tolerance

    def is_out_of_reach(self, check: Check) -> bool:
        return check.at_floor and check.gap > self._tolerance

    def relative_tolerance(self, check: Check) -> float:
        return self._tolerance / self._rhs_norm


class SmallError(Goal):
    """The A-norm of the error is at most max(rtol times that of the solution, atol)."""

    follows_steps = weighs_gap = True

    def __init__(self, solve: Solve, rtol: float, atol: float) -> None:
        self._solve, self._history, self._rtol, self._atol = solve, solve.history, rtol, atol
        self.has_tolerance = rtol + atol > 0
        self._gains = array("d")
        self._energy, self._next_look, self._promising = 0.0, 0, False
        # The smallest Ritz value, once the gains no longer describe the error: after a restart or an unsound step.
        self._smallest: float | None = None

    def is_met(self, check: Check) -> bool:
        self._energy, self.estimates = check.energy, None
        if self._promising or check.at_floor or not check.true:
            self.estimates = estimates_for(self._solve, check, weighs_any_gap=True)
        return self.estimates is not None and self.estimates.absolute_error <= self._tolerance

    def is_out_of_reach(self, check: Check) -> bool:
        latest, tolerance = self.estimates, self._tolerance
        if latest is None:
            return False
        if check.at_floor:
            return latest.unexplained_error > tolerance / 2
        return latest.follows_coefficients and latest.explained_error <= tolerance < latest.unexplained_error

    def relative_tolerance(self, check: Check) -> float:
        return self._tolerance / math.sqrt(check.energy) if check.energy > 0 else math.inf

    @property
    def _tolerance(self) -> float:
        return max(self._atol, self._rtol * math.sqrt(max(self._energy, 0)))

    def asks_for_check(self, step: int) -> bool:
        """Tell whether the goal may be met, judging by the coefficients alone, which every rank has."""
        a, _, nu, _ = self._history.last
        gain, wanted = a * nu, self._tolerance * self._tolerance
        sound, self._promising = a > 0 and 0 < gain < math.inf, False
        if (self._smallest is None and not sound) or step == self._history.starts[-1] > 0:
            self._smallest = self._history.ritz_ends()[0]
        if sound:
            self._gains.append(gain)
            self._energy += gain
        if sound and (gain > TAU * wanted or step < self._next_look):
            return False
        if self._smallest is None:
            self._promising = delayed_estimate(np.array(self._gains)) <= wanted
        else:
            self._promising = not sound or nu <= wanted * self._smallest
        # A look takes time in proportion to the steps so far, and a check takes more.
        self._next_look = step + 1 + step // (50 if self._promising else 200)
        return self._promising and sound


def estimates_for(solve: Solve, check: Check, weighs_any_gap: bool) -> Estimates:
    """Prepare the estimates for the solve's x, which was last measured in `check`. Collective."""
    probes, M, true = solve.probes, solve.space.M, solve.true_residual
    history, energy = solve.history, max(check.energy, 0.0)
    follows_coefficients = check.step >= history.steps - 1 and history.is_one_sound_cycle()
    _, _, nu, rho = history.last
    if not follows_coefficients:
        unexplained = probes.energy(M, true.values)
    elif not (check.gap and (check.drifting or weighs_any_gap)):
        unexplained = 0.0
    elif check.step == 1 and check.gap <= 2 * check.updated and not weighs_any_gap:
        # M is exact, so r is the same rounding as the gap, and M has weighed it already. That saves a third of a solve.
        unexplained = check.gap * check.gap * nu / rho
    else:
        unexplained = probes.energy(M, true.values - solve.space.r.values)
    squared_jacobi_norm = solve.squared_jacobi_norm(true)
    return Estimates(history, energy, follows_coefficients, unexplained, squared_jacobi_norm, solve.space.roundoff)
