"""The loop as a PETSc KSP of type python. Programs name these classes through pcg.petsc."""

import math
from typing import Any

from petsc4py import PETSc

from pcg.interfaces import petsc_objects
from pcg.interfaces.arguments import Limits, as_preconditioner
from pcg.solving.loop import iterate
from pcg.solving.stopping import Reason
from pcg.solving.system import System
from pcg.space.workspace import Execution
from pcg.variants import find_variant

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

    def create(self, ksp: Any) -> None:
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        # For that norm PETSc would assume right preconditioning, and apply the PC to our x.
        ksp.setPCSide(PETSc.PC.Side.LEFT)

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        operator, pc = petsc_objects.as_operator(ksp.getOperators()[0]), ksp.getPC()
        options = PETSc.Options(ksp.getOptionsPrefix())
        variant = find_variant(self._variant, options.getReal("pcg_shift") if options.hasName("pcg_shift") else None)
        preconditioner = None if pc.getType() == "none" else as_preconditioner(pc, operator)
        rtol, atol, _, maxiter = ksp.getTolerances()
        # A test that the program set in Python decides alone.
        limits = Limits(0, 0, maxiter) if ksp.getConvergenceTest() else Limits(rtol, atol, maxiter)
        rhs, x0 = (operator._local_vector(petsc_objects.local_part(v), name) for v, name in ((b, "b"), (x, "x")))
        verdict = 0

        with System(operator, rhs, x0, preconditioner, Execution(options.getBool("pcg_reproducible", False))) as system:
            b_norm = system.b_norm * system.unit

            def watch(step: int, a: float, beta: float, nu: float, rho: float) -> None:
                nonlocal verdict
                norm = math.sqrt(rho) * system.unit
                x.setArray(system.out_of_units(system.space.x))
                ksp.setIterationNumber(step)
                ksp.setResidualNorm(norm)
                ksp.logConvergenceHistory(norm)
                ksp.monitor(step, norm)
                # Within the tolerances the true residual decides. Any other verdict is the program's own.
                tested = ksp.callConvergenceTest(step, norm)
                if tested and (tested < 0 or not norm <= max(limits.rtol * b_norm, limits.atol)):
                    verdict, system.alarm.seen = tested, True

            result = iterate(system, variant, limits, [system.alarm.guarded(watch)])

        x.setArray(result.x)
        if result.converged:
            by_atol = result.relative_residual * b_norm < atol
            verdict = _KSP_REASONS.CONVERGED_ATOL if by_atol else _KSP_REASONS.CONVERGED_RTOL
        ksp.setConvergedReason(verdict or _FAILURES[result.reason])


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
