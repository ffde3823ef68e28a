"""A KSP's monitors, its convergence test and its reasons, in the loop's terms."""

import math
import re

from petsc4py import PETSc

from pcg.base.errors import note
from pcg.interfaces.ksp_norm import KspNorm
from pcg.parallel.comm import largest_of
from pcg.solving.error_bound import ErrorBound
from pcg.solving.goals import Goal
from pcg.solving.history import Check, Fault
from pcg.solving.loop import Observer
from pcg.solving.one_solve import Solve
from pcg.solving.result import Reason, Result
from pcg.solving.safeguard import HALF_THE_DIGITS, far_above

REASONS = PETSc.KSP.ConvergedReason
_BY_TOLERANCE = (REASONS.CONVERGED_RTOL, REASONS.CONVERGED_ATOL)
_FAILURES = {
    Reason.STEP_LIMIT: REASONS.DIVERGED_MAX_IT,
    # PETSc has no reason for an accuracy limit.
    Reason.ACCURACY_LIMIT: REASONS.DIVERGED_BREAKDOWN,
    Reason.BREAKDOWN: REASONS.DIVERGED_BREAKDOWN,
    Reason.NOT_POSITIVE_DEFINITE: REASONS.DIVERGED_INDEFINITE_MAT,
    Reason.NOT_FINITE: REASONS.DIVERGED_NANORINF,
}


def why_not_finite(ksp: PETSc.KSP) -> int:
    """Tell whether the PC has failed, or else a number is not finite.

    It asks PETSc's test, since an older petsc4py cannot ask the PC. Collective.
    """
    verdict = 0 if ksp.getConvergenceTest() else ksp.callConvergenceTest(1, math.inf)
    return verdict if verdict == REASONS.DIVERGED_PCSETUP_FAILED else REASONS.DIVERGED_NANORINF


def skips_test(ksp: PETSc.KSP) -> bool:
    """Tell whether not even a residual of zero ends the solve before its last step, as in a smoother."""
    step = max(ksp.getTolerances()[3] - 1, 1)
    return not ksp.getConvergenceTest() and ksp.callConvergenceTest(step, 0.0) not in _BY_TOLERANCE


class KspConvergenceTest(Observer, Goal):
    """Lets the KSP's own test decide, in the KSP's norm.

    It is asked at every step, and asked again with the true residual after a success. `told` holds the kinds of
    note that this KSP has given.
    """

    follows_steps = True
    # The test compares with its first norm, which depends on M.
    follows_one_m = True
    _floor_note = ""

    def __init__(self, ksp: PETSc.KSP, x: PETSc.Vec, solve: Solve, accepts_limit: bool, told: set[str]) -> None:
        self._ksp, self._x, self._solve, self._accepts_limit, self._told = ksp, x, solve, accepts_limit, told
        self._norm = KspNorm(ksp.getNormType(), solve)
        self._rtol, atol, _, self._maxiter = ksp.getTolerances()
        self.atol = atol / solve.unit if self._norm.is_plain else 0.0
        # A program's own test may keep a state, so it gets no hypothetical questions.
        self._is_programs = ksp.getConvergenceTest() is not None
        # Python functions may read x itself. PETSc's own ask for it, through `show_iterate`.
        self._always_shows = self._is_programs or bool(ksp.getMonitor())
        self._verdict, self._finished = 0, False
        # The norm that the test was given at the latest step.
        self._latest = 0.0

    def show_iterate(self) -> None:
        """Put this step's x into the KSP's vector."""
        if not self._finished:
            self._x.setArray(self._solve.iterate())

    def asks_for_check(self, step: int) -> bool:
        return self._verdict != 0

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        self._latest = self._norm.at_step(a, nu, rho)
        self._solve.alarm.guarded(self._tell_ksp)(step, self._latest)

    def is_met(self, check: Check) -> bool:
        # Under -ksp_convergence_test skip, or before -ksp_min_it, not even a residual of zero passes.
        self.has_tolerance = not self._is_programs and self._passes(check.step, 0.0)
        if not check.true and not self._verdict:
            self._verdict = REASONS.CONVERGED_ATOL
        # A program's test may have raised an error on one rank alone.
        if self._on_all_ranks(self._verdict in _BY_TOLERANCE):
            self._confirm(check)
        if self.has_tolerance and check.at_floor and not self._verdict and self._meets_rtol(check):
            self._verdict = REASONS.CONVERGED_RTOL
        self.has_vouched = self._on_all_ranks(self._verdict in _BY_TOLERANCE)
        return self.has_vouched or self._on_all_ranks(self._verdict > 0)

    def is_out_of_reach(self, check: Check) -> bool:
        if not check.at_floor:
            return False
        gap = self._solve.true_residual.local - self._solve.space.r.local
        return not self._passes(check.step, self._norm.of(gap))

    def relative_tolerance(self, check: Check) -> float:
        # The test may have passed by its atol, or by a rule of the program's.
        is_plain = self._on_all_ranks(self._verdict == REASONS.CONVERGED_RTOL and not self._is_programs)
        return self._rtol if is_plain else max(self._rtol, self._latest / (self._norm.of_rhs or math.inf))

    def tell(self, message: str) -> None:
        # The figures in it change from solve to solve.
        self._tell_once(re.sub(r"[\d.e+-]", "", message), message)

    def tell_of_floor(self, message: str) -> None:
        # It joins the KSP's own note, which is given only if the solve counts as failed.
        self._floor_note = f". In short, {message}"

    def finish(self, result: Result) -> None:
        solve = self._solve
        self._x.setArray(result.x)
        self._finished = True
        if result.converged:
            # The test has not passed at this step if x is an earlier one, or meets the tolerance with identity rows.
            self._verdict = self._verdict if self._verdict > 0 else REASONS.CONVERGED_RTOL
        else:
            norm = self._norm.of(solve.true_residual.local)
            self._ksp.setResidualNorm(norm)
            if not (self.gives_up and result.reason == Reason.STEP_LIMIT):
                # The note says that x is wrong, which no test may overrule.
                self._verdict = _FAILURES[result.reason] if solve.history.note else self._failure(result, norm)
        if self._verdict == REASONS.DIVERGED_NANORINF:
            self._verdict = why_not_finite(self._ksp)
        self._ksp.setConvergedReason(self._verdict)
        is_at_limit = self._verdict == REASONS.DIVERGED_BREAKDOWN and result.reason == Reason.ACCURACY_LIMIT
        if is_at_limit and not solve.history.note:
            prefix = self._ksp.getOptionsPrefix() or ""
            self._tell_once(
                "limit",
                f"rounding errors keep the KSP's true residual at {result.relative_residual:.1e} of b's norm, above "
                f"its tolerance, so the reason is DIVERGED_BREAKDOWN; loosen -{prefix}ksp_rtol, or give "
                f"-{prefix}pcg_accept_accuracy_limit to count such a solve as converged{self._floor_note}",
            )

    def _tell_once(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            note(message)

    def _on_all_ranks(self, holds: bool) -> bool:
        return not largest_of(self._solve.domain.comm, not holds)[0]

    def _tell_ksp(self, step: int, norm: float) -> None:
        ksp = self._ksp
        if self._always_shows:
            self.show_iterate()
        ksp.setIterationNumber(step)
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(step, norm)
        self._verdict = self._ask(step, norm)
        self.gives_up = self._verdict < 0

    def _confirm(self, check: Check) -> None:
        """Ask the test again with the true residual, unless that is as good as the updated one."""
        if not self._norm.is_plain and self._meets_rtol(check):
            # That saves an application of M, and rounding may keep M r above the tolerance.
            return
        norm = self._norm.of(self._solve.true_residual.local)

        def ask_again() -> None:
            self._verdict = max(self._ask(check.step, norm), 0)

        if not norm <= (1.01 if self._is_programs else 1) * self._latest:
            self._solve.alarm.guarded(ask_again)()

    def _meets_rtol(self, check: Check) -> bool:
        return check.true <= self._rtol * self._solve.rhs_norm

    def _ask(self, step: int, norm: float) -> int:
        verdict = self._ksp.callConvergenceTest(step, norm)
        # With a first guess PETSc's test is relative to all of b, which fixed rows can dwarf.
        if verdict == REASONS.CONVERGED_RTOL and self._solve.vectors.sets_unknowns and not self._is_programs:
            return verdict if norm <= self._rtol * self._norm.of_rhs else 0
        return verdict

    def _passes(self, step: int, norm: float) -> bool:
        # At step 0 PETSc's test would take the norm for the initial one.
        return self._ask(max(step, 1), norm) in _BY_TOLERANCE

    def _failure(self, result: Result, true_norm: float) -> int:
        if self._solve.history.fault == Fault.INDEFINITE_PRECONDITIONER:
            return REASONS.DIVERGED_INDEFINITE_PC
        if result.reason == Reason.ACCURACY_LIMIT:
            # No more steps can be taken, so a test that was waiting for them has its say now.
            verdict = 0 if self._is_programs else self._ask(self._maxiter, true_norm)
            if verdict > 0 and (verdict not in _BY_TOLERANCE or not self._is_proved_wrong(self._rtol)):
                return verdict
            if self._norm.kind == PETSc.KSP.NormType.NONE:
                return REASONS.DIVERGED_MAX_IT
            reached = result.relative_residual
            if self._accepts_limit and reached < 1 and not self._is_proved_wrong(max(self._rtol, reached)):
                return REASONS.CONVERGED_HAPPY_BREAKDOWN
        return _FAILURES[result.reason]

    def _is_proved_wrong(self, tolerance: float) -> bool:
        solve, scales = self._solve, self._solve.reduced.scales
        bound = ErrorBound(solve, scales).proved(solve.true_residual.local) if scales else 0.0
        return bound > max(far_above(tolerance), HALF_THE_DIGITS)
