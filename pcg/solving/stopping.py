"""When to stop, or to start again. Only the true residual b - A x decides."""

import math
from enum import Enum, auto

import numpy as np

from pcg.solving.faults import find_fault, has_lost_z
from pcg.solving.goals import Goal
from pcg.solving.history import Check, Fault
from pcg.solving.method import Tolerances
from pcg.solving.one_solve import Solve
from pcg.solving.preconditioner import Watch
from pcg.solving.result import Reason
from pcg.space.formulas import Vector

# Below this, squares lose digits to underflow and the coefficients mean nothing.
_UNDERFLOW = 1e-280
_PLUNGE = 1e-6
# Where steps are cheap, HSCG goes further without a check. Its true residual does not rise again at the accuracy limit.
_NEAR, _NEAR_FOR_CHEAP_STEPS = 1e7, 2e8
# One bad step before a breakdown can undo what many restart cycles have gained.
_IDLE_CYCLES = 4
_EPSILON = float(np.finfo(float).eps)


class Next(Enum):
    STEP = auto()
    RESTART = auto()


class BestIterate:
    """Keeps the iterate with the least A-norm error. The residual decides only where rounding hides the difference."""

    def __init__(self, solve: Solve, x: Vector) -> None:
        self._solve = solve
        self.x = x
        self.check: Check | None = None
        # The last step at which the error was found to have fallen by more than rounding could feign.
        self.fell_at = 0

    def offer(self, check: Check) -> None:
        """Keep the solve's x, which has just been measured, if it is the best so far. Collective."""
        if self._is_better(check):
            self.check = check
            self._solve.work.copy(self.x, self._solve.space.x)

    def _is_better(self, check: Check) -> bool:
        if self.check is None:
            return True
        if not check.true < np.inf:
            return False
        smaller = check.true < self.check.true
        # Every sound step lowers the error.
        if smaller and not check.drifting:
            return True
        solve, probes, A = self._solve, self._solve.probes, self._solve.space.A
        with np.errstate(all="ignore"):
            x = solve.space.x.values
            change = x - self.x.values
            # The fall in the squared error, formed from the change so that the solution's size does not cancel.
            fall = probes.dot(change, 2 * solve.true_residual.values + probes.image(A, change))
            rounding = 4 * _EPSILON * probes.dot(np.abs(change), np.abs(probes.image(A, probes.scrambled(x))))
        if fall > rounding:
            self.fell_at = check.step
        return smaller if abs(fall) <= rounding else fall > 0


class ConvergenceTest:
    """Decides whether a solve stops, restarts or goes on.

    The loop calls `judge` when <r, r> falls to `threshold`, at step `next_check`, or if a step looks wrong.
    """

    def __init__(self, solve: Solve, goal: Goal, tolerances: Tolerances, refine: bool, watch: Watch) -> None:
        self._solve, self.goal, self.history = solve, goal, solve.history
        self.tolerances, self._refine, self.watch = tolerances, refine, watch
        self.best = BestIterate(solve, solve.set_up.best_x)
        M = solve.preconditioner
        self._m_is_linear = M is None or (M.is_linear_to_rounding and not solve.precision.has_coarse_m)
        self.last = Check(0, math.inf, math.inf, 0.0, 0.0, False)
        # The least true residual at the start of any restart cycle but the first.
        self._least_at_restart = math.inf
        self.last_step = tolerances.last_step(0)
        self._begin_restart_cycle(0)

    def judge(self, step: int, is_interrupted: bool) -> Reason | Next:
        check = self.last = self._check(step)
        self.watch.note(check, is_past_tolerance=self.goal.is_past_tolerance)
        if self.goal.is_met(check):
            return Reason.CONVERGED
        self.best.offer(check)
        reason = self._failure(check)
        stopped = is_interrupted or self.goal.gives_up or step >= self.last_step
        # Steps do not project a null space out of r, so a restart must do that when it matters.
        needs_projection = self.history.fault == Fault.LOST_Z and self._solve.null_space and self.goal.has_tolerance
        may_restart = (self._refine or self.goal.is_past_tolerance or needs_projection) and not stopped
        if may_restart and self._has_stalled(check, reason) and self._gains_by_restart():
            return Next.RESTART
        if reason:
            return reason
        if stopped:
            return Reason.INTERRUPTED if is_interrupted else Reason.STEP_LIMIT
        if step >= self.watch.deadline:
            return Next.RESTART
        self._plan_next_check(check)
        return Next.STEP

    def end_with(self, check: Check, rho: float) -> None:
        """Take note that the goal is met at a step that the variant has not yielded."""
        self.last, self.history.last_gap, self.history.final_rho = check, check.gap, rho
        self.watch.note(check, is_past_tolerance=False)

    def restart(self, step: int) -> None:
        """Start again from the best x, which becomes the iterate of this step."""
        self._solve.move_to(self.best.x)
        self.history.starts.append(step)
        self._least_at_restart = min(self._least_at_restart, self._solve.at_start.true)
        self.last_step = self.tolerances.last_step(step)
        self._begin_restart_cycle(step)

    def follow_restart(self, step: int) -> None:
        """Start again because the variant asks for it. Its x becomes the iterate of this step."""
        self._solve.move_to(self._solve.space.x)
        self.history.starts.append(step)
        self.history.declared.append(step)
        self._begin_restart_cycle(step)

    def _begin_restart_cycle(self, step: int) -> None:
        self.threshold = math.inf
        self.next_check = step
        # A coefficient at or below this is suspect. Past the attainable accuracy negative ones are usual.
        self.suspect = 0.0
        # The same for ν / ρ. It plunges if z is lost, while every coefficient may stay positive.
        self.suspect_ratio = 0.0
        self._lowest_updated = self.history.lowest_true = math.inf
        self.last = self.last._replace(at_floor=False)
        self.history.fault = None

    def _check(self, step: int) -> Check:
        history, start = self.history, self.history.starts[-1]
        true, gap, energy = self._solve.at_start if step == start else self._solve.measure()
        updated = math.sqrt(history.last[3])
        history.lowest_true, history.last_gap = min(history.lowest_true, true), gap
        # The gap b - A x - r gathers rounding errors, and later steps get below it only by chance.
        at_floor = self.history.lowest_true <= 1.1 * gap if math.isfinite(true + updated) else self.last.at_floor
        check = Check(step, updated, true, gap, energy, at_floor)
        if check.drifting:
            history.drifted.setdefault(start, step)
        return check

    def _failure(self, check: Check) -> Reason | None:
        a, beta, nu, rho = self.history.last
        if not math.isfinite(check.true + check.updated):
            return Reason.ACCURACY_LIMIT if check.at_floor else Reason.NOT_FINITE
        if rho < _UNDERFLOW:
            return Reason.ACCURACY_LIMIT
        if not (self.suspect < a < math.inf and nu > self.suspect):
            self.history.fault = find_fault(self._solve, beta, nu)
            if self.history.fault == Fault.NULL_DIRECTION and check.step:
                return Reason.ACCURACY_LIMIT if check.at_floor else Reason.BREAKDOWN
            if self.history.fault not in (None, Fault.LOST_Z):
                return Reason.NOT_POSITIVE_DEFINITE
        elif self._doubts_z(check) and has_lost_z(self._solve, nu):
            self.history.fault = Fault.LOST_Z
        if self.history.fault == Fault.LOST_Z:
            self.history.lost_z.add(self.history.starts[-1])
            if self.goal.has_tolerance:
                return Reason.ACCURACY_LIMIT
        if not 0 < abs(a) < math.inf:
            if check.at_floor:
                return Reason.ACCURACY_LIMIT
            overflow = math.isinf(a) or not math.isfinite(nu)
            return Reason.NOT_FINITE if overflow else Reason.BREAKDOWN
        is_stuck = self.goal.has_tolerance and (self.goal.is_out_of_reach(check) or self._restarts_in_vain(check))
        return Reason.ACCURACY_LIMIT if is_stuck else None

    def _restarts_in_vain(self, check: Check) -> bool:
        """Tell whether the variant has just started again, and has long found no better x.

        A restart closes the gap, which would otherwise have shown the accuracy limit.
        """
        declared, best = self.history.declared, self.best.check
        assert best
        if len(declared) < _IDLE_CYCLES or declared[-1] != check.step:
            return False
        return declared[-_IDLE_CYCLES] > best.step and check.step > 2 * best.step

    def _doubts_z(self, check: Check) -> bool:
        """Tell whether z is worth comparing with M r, which costs an application of M.

        Only a user's M can be far from linear. With ours, z is lost only to rounding. The residual is then near its
        floor, or ν / ρ has plunged.
        """
        start = self.history.starts[-1]
        _, _, nu, rho = self.history.last
        if check.step == start or not nu > 0 or self.history.m_may_vary:
            return False
        if not self._m_is_linear:
            return check.step >= self.next_check or nu <= self.suspect_ratio * rho
        _, _, first_nu, first_rho = self.history.table(start, start + 1)[0]
        return check.step >= self.next_check and (check.drifting or nu / rho < _PLUNGE * first_nu / first_rho)

    def _has_stalled(self, check: Check, reason: Reason | None) -> bool:
        if reason:
            return reason in (Reason.ACCURACY_LIMIT, Reason.BREAKDOWN)
        if self.history.fault == Fault.LOST_Z:
            return True
        a, _, nu, _ = self.history.last
        # A tolerance above the gap is still within this restart cycle's reach.
        return a < 0 or nu < 0 or (check.at_floor and not self.goal.has_tolerance)

    def _gains_by_restart(self) -> bool:
        """Tell whether this restart cycle has lowered the error, or halved the residual of all earlier restarts."""
        assert self.best.check
        best, start = self.best.check, self.history.starts[-1]
        gained = self.best.fell_at > start or best.true < self._least_at_restart / 2
        return gained and best.step > start and best.true > 0

    def _plan_next_check(self, check: Check) -> None:
        """Check after every three digits, and near the attainable accuracy after every halving, to catch the best x."""
        lowest = self._lowest_updated = min(self._lowest_updated, check.updated)
        target = max(lowest / 1000, min(1000 * check.gap, lowest / 2)) if lowest > check.gap / 100 else 0
        # From so near the goal a solve is often short, and a check on the way would add a tenth to it.
        if check.step == 0 and self.goal.threshold > (lowest / self._near()) ** 2:
            target = 0
        self.threshold = max(target * target, self.goal.threshold, _UNDERFLOW)
        self.suspect = self.suspect_ratio = -math.inf if check.at_floor else 0.0
        if not (self._m_is_linear or check.at_floor or self.history.m_may_vary):
            _, _, nu, rho = self.history.last
            self.suspect_ratio = max(nu, 0) / rho / 100
        self.next_check = int(min(check.step + self.goal.check_every, self.last_step, self.watch.deadline))

    def _near(self) -> float:
        """Return the fall of the residual that a solve may try without a check. A job makes all its checks."""
        solve, M = self._solve, self._solve.preconditioner
        is_cheap = solve.space.image_of_p and (M is None or M.is_diagonal) and not solve.work.tape
        return _NEAR_FOR_CHEAP_STEPS if is_cheap else _NEAR
