"""The loop as a PETSc KSP of type python. Programs name these classes through pcg.petsc."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from pcg.base.errors import IndefiniteError, InputError, NotFiniteError
from pcg.interfaces.arguments import as_null_vectors, as_preconditioner
from pcg.interfaces.ksp_judge import REASONS, KspJudge
from pcg.interfaces.petsc_objects import as_function, as_operator, local_part, null_space_of
from pcg.solving.loop import solve_system
from pcg.solving.method import Limits, Method
from pcg.space.formulas import Map
from pcg.space.maps import function_map
from pcg.space.operators import Operator, StoredMatrix
from pcg.space.workspace import Execution

_NORMS = PETSc.KSP.NormType


class _Context:
    """What petsc4py calls for a KSP of type python."""

    _variant: str

    def create(self, ksp: PETSc.KSP) -> None:
        ksp.setNormType(_NORMS.UNPRECONDITIONED)
        # For that norm PETSc would assume right preconditioning, and apply the PC to our x.
        ksp.setPCSide(PETSc.PC.Side.LEFT)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # A^T x = b is the conjugate of A^H x = b.
        conjugate_b = b.copy()
        try:
            conjugate_b.conjugate()
            x.conjugate()
            self._solve(ksp, conjugate_b, x, transposed=True)
            x.conjugate()
        finally:
            conjugate_b.destroy()

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        if ksp.getComputeEigenvalues() or ksp.getComputeSingularValues():
            raise InputError(
                "petsc4py gives a KSP of type python no way to supply eigenvalues or singular values; use "
                "-ksp_type cg for that solve, or the condition_estimate of pcg.solve"
            )
        if ksp.getNormType() != _NORMS.NONE:
            # PETSc's test must measure b in the norm that it is then given.
            ksp.setNormType(_NORMS.UNPRECONDITIONED)
        mat, rhs = ksp.getOperators()[0], local_part(b)
        try:
            operator = as_operator(mat)
            # In the transpose a zeroed row is a zeroed column, so its unknown comes last in place of first.
            last = operator.fixed.rows.zeroed if transposed and operator.fixed else None
            first_part = rhs if last is None else np.where(last, 0, rhs)
            judge = partial(KspJudge, ksp, x, operator.fixed is not None)
            solve_system(operator, first_part, local_part(x), self._method(ksp, operator, transposed), [judge])
        except (NotFiniteError, IndefiniteError) as error:
            ksp.setIterationNumber(0)
            indefinite = isinstance(error, IndefiniteError)
            ksp.setConvergedReason(REASONS.DIVERGED_INDEFINITE_MAT if indefinite else REASONS.DIVERGED_NANORINF)
            return
        if operator.fixed and last is not None:
            solution = local_part(x)
            residual = rhs - as_function(mat.multHermitian, mat)(solution)
            solution[last] += residual[last] / operator.fixed.diagonal[last].conj()
            x.setArray(solution)

    def _method(self, ksp: PETSc.KSP, operator: Operator, transposed: bool) -> Method:
        mat, pc, options = ksp.getOperators()[0], ksp.getPC(), PETSc.Options(ksp.getOptionsPrefix())
        rtol, atol, _, maxiter = ksp.getTolerances()
        return Method(
            self._variant,
            Limits(rtol, atol, maxiter),
            None if pc.getType() == "none" else as_preconditioner(pc, operator),
            options.getReal("pcg_shift") if options.hasName("pcg_shift") else None,
            Execution(options.getBool("pcg_reproducible", False)),
            refine=True,
            null_vectors=as_null_vectors(null_space_of(mat), operator.domain),
            original=_own_product(mat, operator, transposed) if isinstance(operator, StoredMatrix) else None,
        )


def _own_product(mat: PETSc.Mat, copy: Operator, transposed: bool) -> Map:
    """The Mat's product on the system that remains when its fixed unknowns are set."""
    multiply = as_function(mat.multHermitian if transposed else mat.mult, mat)
    if copy.fixed is None:
        return function_map(multiply, "A", "product")
    factors = copy.fixed.factors
    return function_map(lambda y: factors * multiply(factors * y), "A", "product")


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
