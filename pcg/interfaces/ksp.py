"""The loop as a PETSc KSP of type python. Programs name these classes through pcg.petsc."""

import math
from functools import partial

from petsc4py import PETSc

from pcg.interfaces.arguments import as_preconditioner
from pcg.interfaces.petsc_objects import as_operator, local_part
from pcg.solving.loop import Observer, solve_system
from pcg.solving.method import Limits, Method
from pcg.solving.result import Reason, Result
from pcg.solving.system import System
from pcg.space.workspace import Execution

_KSP_REASONS = PETSc.KSP.ConvergedReason
_FAILURES = {
    Reason.STEP_LIMIT: _KSP_REASONS.DIVERGED_MAX_IT,
    # PETSc has no reason for an accuracy limit.
    Reason.ACCURACY_LIMIT: _KSP_REASONS.DIVERGED_BREAKDOWN,
    Reason.BREAKDOWN: _KSP_REASONS.DIVERGED_BREAKDOWN,
    Reason.NOT_POSITIVE_DEFINITE: _KSP_REASONS.DIVERGED_INDEFINITE_MAT,
    Reason.NOT_FINITE: _KSP_REASONS.DIVERGED_NANORINF,
}


class _Context:
    """What petsc4py calls for a KSP of type python."""

    _variant: str

    def create(self, ksp: PETSc.KSP) -> None:
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        # For that norm PETSc would assume right preconditioning, and apply the PC to our x.
        ksp.setPCSide(PETSc.PC.Side.LEFT)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        operator, pc = as_operator(ksp.getOperators()[0]), ksp.getPC()
        options = PETSc.Options(ksp.getOptionsPrefix())
        rtol, atol, _, maxiter = ksp.getTolerances()
        method = Method(
            self._variant,
            # A test that the program set in Python decides alone.
            Limits(0, 0, maxiter) if ksp.getConvergenceTest() else Limits(rtol, atol, maxiter),
            None if pc.getType() == "none" else as_preconditioner(pc, operator),
            options.getReal("pcg_shift") if options.hasName("pcg_shift") else None,
            Execution(options.getBool("pcg_reproducible", False)),
        )
        solve_system(operator, local_part(b), local_part(x), method, [partial(_KspObserver, ksp, x, method.limits)])


class _KspObserver(Observer):
    """Keeps the KSP and its x up to date, and calls its monitors and its convergence test."""

    def __init__(self, ksp: PETSc.KSP, x: PETSc.Vec, limits: Limits, system: System) -> None:
        self._ksp, self._x, self._system = ksp, x, system
        self._b_norm = system.b_norm * system.unit
        self._tolerance = max(limits.rtol * self._b_norm, limits.atol)
        self._atol = ksp.getTolerances()[1]
        self._verdict = 0

    def observe(self, step: int, a: float, b: float, nu: float, rho: float) -> None:
        self._system.alarm.guarded(self._tell_ksp)(step, math.sqrt(rho) * self._system.unit)

    def finish(self, result: Result) -> None:
        self._x.setArray(result.x)
        if result.converged:
            by_atol = result.relative_residual * self._b_norm < self._atol
            self._verdict = _KSP_REASONS.CONVERGED_ATOL if by_atol else _KSP_REASONS.CONVERGED_RTOL
        self._ksp.setConvergedReason(self._verdict or _FAILURES[result.reason])

    def _tell_ksp(self, step: int, norm: float) -> None:
        ksp, system = self._ksp, self._system
        self._x.setArray(system.out_of_units(system.space.x))
        ksp.setIterationNumber(step)
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(step, norm)
        # Within the tolerances the true residual decides. Any other verdict is the program's own.
        tested = ksp.callConvergenceTest(step, norm)
        if tested and (tested < 0 or not norm <= self._tolerance):
            self._verdict, system.alarm.seen = tested, True


class HSCG(_Context):
    _variant = "hscg"


class CGCG(_Context):
    _variant = "cgcg"


class GVCG(_Context):
    _variant = "gvcg"


class GVCGShifted(_Context):
    _variant = "gvcg-shifted"


class PipePRCG(_Context):
    _variant = "pipeprcg"


class GroppCG(_Context):
    _variant = "groppcg"
