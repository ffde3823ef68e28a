"""A KSP's monitors, its convergence test and its reasons, in the loop's terms."""

import math

from petsc4py import PETSc

from pcg.base.errors import note
from pcg.solving.error_bound import ErrorBound
from pcg.solving.goals import Check, Goal
from pcg.solving.history import Fault
from pcg.solving.loop import Observer
from pcg.solving.result import Reason, Result
from pcg.solving.scale_notes import wrong_note
from pcg.solving.system import System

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
    """Lets the KSP's own test decide.

    It is asked at every step, and asked again with the true residual after a success. `told` holds the kinds of
    note that this KSP has given, since a program may call it thousands of times.
    """

    follows_steps = True

    def __init__(
        self, ksp: PETSc.KSP, x: PETSc.Vec, system: System, bound: ErrorBound | None, without_norm: bool, told: set[str]
    ) -> None:
        self._bound, self._without_norm, self._told = bound, without_norm, told
        self._ksp, self._x, self._system = ksp, x, system
        self._rtol, self._atol, _, self._maxiter = ksp.getTolerances()
        self._accepts_limit = PETSc.Options(ksp.getOptionsPrefix()).getBool("pcg_accept_accuracy_limit", False)
        # A program's own test may keep a state, so it gets no hypothetical questions.
        self._is_programs = ksp.getConvergenceTest() is not None
        # Python functions may read x itself. PETSc's own ask for it, through `show_iterate`.
        self._always_shows = self._is_programs or bool(ksp.getMonitor())
        self._verdict, self._finished = 0, False

    def show_iterate(self) -> None:
        """Put this step's x into the KSP's vector."""
        if not self._finished:
            self._x.setArray(self._system.iterate())

    def asks_for_check(self, step: int) -> bool:
        return self._verdict != 0

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        self._system.alarm.guarded(self._tell_ksp)(step, math.sqrt(rho) * self._system.unit)

    def is_met(self, check: Check) -> bool:
        self._system.alarm.guarded(self._confirm)(check)
        # A program's test may have raised an error on one rank alone.
        return self._system.domain.comm.allreduce(self._verdict > 0, op=min)

    def is_out_of_reach(self, check: Check) -> bool:
        return check.at_floor and not self._passes(check.step, check.gap * self._system.unit)

    def finish(self, result: Result) -> None:
        self._x.setArray(result.x)
        self._finished = True
        true_norm = result.relative_residual * self._system.rhs_norm * self._system.unit
        if result.converged:
            # The test has not passed if the tolerance is met only with the identity rows.
            self._verdict = self._verdict if self._verdict > 0 else REASONS.CONVERGED_RTOL
        else:
            self._ksp.setResidualNorm(true_norm)
            if not (self.gives_up and result.reason == Reason.STEP_LIMIT):
                self._verdict = self._failure(result.reason, self._system.history.fault, true_norm)
        if self._verdict == REASONS.DIVERGED_NANORINF:
            self._verdict = why_not_finite(self._ksp)
        self._ksp.setConvergedReason(self._verdict)
        if self._verdict in _BY_TOLERANCE and self._bound:
            self._check_answer(self._bound, result)
        elif self._verdict == REASONS.DIVERGED_BREAKDOWN and result.reason == Reason.ACCURACY_LIMIT:
            prefix = self._ksp.getOptionsPrefix() or ""
            self._tell_once(
                "limit",
                f"rounding errors keep the KSP's true residual at {result.relative_residual:.1e} of b's norm, above "
                f"its tolerance, so the reason is DIVERGED_BREAKDOWN; loosen -{prefix}ksp_rtol, or give "
                f"-{prefix}pcg_accept_accuracy_limit to count such a solve as converged",
            )

    def _check_answer(self, bound: ErrorBound, result: Result) -> None:
        """Give a note if the residual proves x wrong. The test decides all the same."""
        proved = bound.proved(bound.size())
        if proved > bound.far_above(max(self._rtol, result.relative_residual)):
            cure = "a KSP stops when PETSc's test passes, so lower its tolerance, or use pcg.solve, which goes on"
            self._tell_once("wrong", wrong_note(bound.scales, proved, "the KSP", cure))

    def _tell_once(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            note(message)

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
        # Under -ksp_convergence_test skip, or before -ksp_min_it, not even a residual of zero passes.
        self.has_tolerance = not self._is_programs and self._passes(check.step, 0.0)
        if not check.true and not self._verdict:
            self._verdict = REASONS.CONVERGED_ATOL
        slack = 1.01 if self._is_programs else 1
        if self._verdict in _BY_TOLERANCE and not check.true <= slack * check.updated:
            self._verdict = max(self._ask(check.step, check.true * self._system.unit), 0)

    def _ask(self, step: int, norm: float) -> int:
        verdict = self._ksp.callConvergenceTest(step, norm)
        if self._without_norm and not self._is_programs:
            return verdict if verdict == REASONS.CONVERGED_ITS else 0
        # With a first guess PETSc's test is relative to all of b, which fixed rows can dwarf.
        if verdict == REASONS.CONVERGED_RTOL and self._system.vectors.sets_unknowns and not self._is_programs:
            return verdict if norm <= self._rtol * self._system.rhs_norm * self._system.unit else 0
        return verdict

    def _passes(self, step: int, norm: float) -> bool:
        # At step 0 PETSc's test would take the norm for the initial one.
        return self._ask(max(step, 1), norm) in _BY_TOLERANCE

    def _failure(self, reason: Reason, fault: Fault | None, true_norm: float) -> int:
        if fault == Fault.INDEFINITE_PRECONDITIONER:
            return REASONS.DIVERGED_INDEFINITE_PC
        if reason == Reason.ACCURACY_LIMIT:
            # No more steps can be taken, so a test that was waiting for them has its say now.
            verdict = 0 if self._is_programs else self._ask(self._maxiter, true_norm)
            if verdict > 0:
                return verdict
            if self._without_norm:
                return REASONS.DIVERGED_MAX_IT
            if self._accepts_limit and true_norm < self._system.rhs_norm * self._system.unit:
                return REASONS.CONVERGED_HAPPY_BREAKDOWN
        return _FAILURES[reason]
