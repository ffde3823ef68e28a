"""The loop as a PETSc KSP of type python. Programs name these classes through pcg.petsc."""

from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from pcg.base.errors import IndefiniteError, InputError, NotFiniteError
from pcg.interfaces.arguments import as_preconditioner
from pcg.interfaces.ksp_convergence import REASONS, KspConvergenceTest, skips_test, why_not_finite
from pcg.interfaces.ksp_solver import KspSolver
from pcg.interfaces.petsc_null_space import null_space_of
from pcg.interfaces.petsc_objects import as_function, as_reduced, local_part
from pcg.parallel.comm import together
from pcg.preconditioners.petsc import PREFIX, held
from pcg.solving.error_bound import ErrorBound
from pcg.solving.method import Method, Tolerances
from pcg.solving.solver import Watch
from pcg.solving.system import System
from pcg.space.workspace import Execution
from pcg.systems.reduced import ReducedSystem

_NORMS = PETSc.KSP.NormType


class _Context:
    """What petsc4py calls for a KSP of type python."""

    _variant: str
    _test: KspConvergenceTest | None = None
    _kept: KspSolver | None = None
    # PETSc lets no KSP of type python have the norm type none, so the wish is kept here.
    _wants_no_norm = False

    @cached_property
    def _told(self) -> set[str]:
        return set()

    @property
    def buildSolution(self) -> None:
        """petsc4py looks for this method whenever PETSc asks for x, so x need not be copied at every step.

        Finding none, it lets PETSc take the KSP's vector. A real method would fail a caller that brings no vector.
        """
        if self._test:
            self._test.show_iterate()

    def create(self, ksp: PETSc.KSP) -> None:
        # For our norm PETSc would assume right preconditioning, and apply the PC to our x.
        ksp.setPCSide(PETSc.PC.Side.LEFT)
        self._set_norm(ksp)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self._set_norm(ksp)

    def setUp(self, ksp: PETSc.KSP) -> None:
        # By the time of the solve, that PC has changed b and the operator.
        with ExitStack() as scope:
            if held(ksp.getPC(), scope).getType() == "eisenstat":
                raise InputError(
                    "-pc_type eisenstat replaces the system by another, whose residual is not yours; use "
                    "-pc_type sor -pc_sor_local_symmetric, which is the same preconditioner"
                )

    def _set_norm(self, ksp: PETSc.KSP) -> None:
        """Make PETSc's test measure b in the norm that it is then given."""
        try:
            self._wants_no_norm |= ksp.getNormType() == _NORMS.NONE
        except PETSc.Error as refusal:
            # It refuses the natural norm too, and only its message tells which.
            self._wants_no_norm |= "NONE" in str(refusal)
            refusal.__traceback__ = None
        ksp.setNormType(_NORMS.UNPRECONDITIONED)

    def reset(self, ksp: PETSc.KSP) -> None:
        self._kept = None

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with ExitStack() as scope:
            self._solve(ksp, b, x, transposed=False, scope=scope)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # A^T x = b is the conjugate of A^H x = b.
        with ExitStack() as scope:
            conjugate_b = held(b.copy(), scope)
            conjugate_b.conjugate()
            x.conjugate()
            self._solve(ksp, conjugate_b, x, transposed=True, scope=scope)
            x.conjugate()

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool, scope: ExitStack) -> None:
        if ksp.getComputeEigenvalues() or ksp.getComputeSingularValues():
            raise InputError(
                "petsc4py gives a KSP of type python no way to supply eigenvalues or singular values; use "
                "-ksp_type cg for that solve, or the condition_estimate of pcg.solve"
            )
        self.setUp(ksp)
        self._set_norm(ksp)
        mat, rhs = held(ksp.getOperators()[0], scope), local_part(b)
        multiply = as_function(mat.multHermitian if transposed else mat.mult, mat, scope)
        try:
            reduced = as_reduced(mat, scope)
            method = self._method(ksp, reduced, scope)
            needs = reduced, null_space_of(mat, reduced.domain), method, multiply
            if not (self._kept and self._kept.reuse(*needs)):
                self._kept = None  # so that the old vectors are freed before new ones are made
                self._kept = KspSolver(*needs)
            solver = self._kept.solver
            recorders = _recorders(ksp, method, scope)
            watches: list[Watch] = [partial(self._new_test, ksp, x, scope, solver.error_bound), *recorders]

            def solve(rhs: np.ndarray) -> np.ndarray:
                with together(reduced.domain.comm) as settings:
                    request = solver.request(rhs, local_part(x), method.tolerances, settings, bool(recorders))
                return solver.answer(request, watches).x

            x.setArray(reduced.solve_transposed(solve, multiply, rhs) if transposed else solve(rhs))
        except (NotFiniteError, IndefiniteError) as error:
            # Its frames form a cycle that holds the KSP, and PETSc 3.18 crashes at exit if one outlives it.
            error.__traceback__ = None
            ksp.setIterationNumber(0)
            indefinite = isinstance(error, IndefiniteError)
            ksp.setConvergedReason(REASONS.DIVERGED_INDEFINITE_MAT if indefinite else why_not_finite(ksp))

    def _new_test(
        self, ksp: PETSc.KSP, x: PETSc.Vec, scope: ExitStack, bound: ErrorBound | None, system: System
    ) -> KspConvergenceTest:
        self._test = KspConvergenceTest(ksp, x, system, bound, self._wants_no_norm, self._told)
        scope.callback(delattr, self, "_test")
        return self._test

    def _method(self, ksp: PETSc.KSP, reduced: ReducedSystem, scope: ExitStack) -> Method:
        pc, options = held(ksp.getPC(), scope), PETSc.Options(ksp.getOptionsPrefix())
        rtol, atol, _, maxiter = ksp.getTolerances()
        if self._wants_no_norm or skips_test(ksp):
            rtol = atol = 0.0
        return Method(
            self._variant,
            Tolerances(rtol, atol, maxiter),
            None if pc.getType() == "none" else as_preconditioner(pc, None, reduced, scope),
            options.getReal("pcg_shift") if options.hasName("pcg_shift") else None,
            Execution(options.getBool("pcg_reproducible", False)),
            refine=True,
        )


def _recorders(ksp: PETSc.KSP, method: Method, scope: ExitStack) -> list[Watch]:
    options = PETSc.Options(ksp.getOptionsPrefix())
    if not options.hasName("pcg_record"):
        return []
    # Only a recorded solve pays for loading HDF5.
    from pcg.interfaces.recording import Recording

    kind = held(ksp.getPC(), scope).getType()
    told = {"precond": "none" if kind == "none" else f"{PREFIX}{kind}", "stop": "ksp"}
    path = options.getString("pcg_record", "")
    return [partial(Recording, path, None, method, told)]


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
