"""PETSc's own CG methods as variants: each runs by itself, and its iterates and residuals are then played back."""

from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pcg.base.errors import InputError
from pcg.interfaces.petsc_objects import local_part
from pcg.parallel.petsc_start import load_petsc
from pcg.preconditioners.petsc import PREFIX, held
from pcg.space.operators import Operator
from pcg.space.space import Space, Steps, Variant

PETSC_METHODS = tuple(f"{PREFIX}{kind}" for kind in ("cg", "groppcg", "pipecg", "pipeprcg", "pipecgrr"))


def require_petsc_method(name: str) -> None:
    if name not in PETSC_METHODS:
        raise InputError(f"unknown method {name!r}; of PETSc's, choose from {', '.join(PETSC_METHODS)}")
    load_petsc(name, "The built-in variants need no PETSc")


def played_back(name: str, matrix: Operator, jacobi: bool, steps: int) -> Variant:
    """Return a variant that repeats that many steps of PETSc's method from x = 0, on one process.

    PETSc does not show its coefficients, so each a_k is the one with which its residuals best fit CG's recurrence.
    """

    def variant(space: Space) -> Steps:
        A = matrix.stored.entries().as_csr()
        m = 1 / A.diagonal() if jacobi else np.ones(A.shape[0])
        iterates, residuals = _run(name, A, m, space.r.local.view(float), steps + 1)
        for x, r, coefficients in zip(iterates, residuals, _fitted(A, m, residuals), strict=False):
            for vector, values in ((space.x, x), (space.r, r), (space.z, m * r)):
                vector.local.view(float)[:] = values
            yield coefficients
        # PETSc has given up, and this is how a variant says so.
        space.x.local.view(float)[:], space.r.local.view(float)[:] = iterates[-1], residuals[-1]
        raise ZeroDivisionError

    return variant


def _fitted(A: sparse.csr_array, m: np.ndarray, residuals: list[np.ndarray]) -> Steps:
    """Fit each a_k by least squares in r_k - r_(k+1) = a_k s_k, where s_k = A z_k + b_k s_(k-1)."""
    s, nu_before = np.zeros(len(m)), np.inf
    for r, following in pairwise(residuals):
        with np.errstate(all="ignore"):
            nu, change = r @ (m * r), r - following
            b, nu_before = nu / nu_before, nu
            a = (change @ (m * change)) / (change @ (m * (A @ (m * r) + b * s)))
            s = change / a
        yield float(a), float(b), float(nu), float(r @ r)


class _Diagonal:
    """A PC of type python. What it is first applied to is the method's updated residual, which not all of them show."""

    residual: Any = None

    def __init__(self, m: np.ndarray, scope: ExitStack) -> None:
        self._m, self._scope = m, scope

    def apply(self, pc: Any, source: Any, target: Any) -> None:
        if self.residual is None:
            self.residual = held(source, self._scope)
        target.setArray(self._m * source.getArray(readonly=True))


def _run(
    name: str, A: sparse.csr_array, m: np.ndarray, b: np.ndarray, steps: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    petsc, iterates, residuals, norms = load_petsc(name), [], [], []
    with ExitStack() as scope:
        arrays = A.indptr.astype(petsc.IntType), A.indices.astype(petsc.IntType), A.data
        mat = held(petsc.Mat().createAIJ(A.shape, csr=arrays, comm=petsc.COMM_SELF), scope)
        x, rhs = (held(vector, scope) for vector in mat.createVecs())
        rhs.setArray(b)
        ksp, diagonal = held(petsc.KSP().create(petsc.COMM_SELF), scope), _Diagonal(m, scope)
        ksp.setType(name.removeprefix(PREFIX))
        # pipeprcg recomputes its w only after this call. The prefix keeps the user's options for solves out of it.
        ksp.setOptionsPrefix("pcg_audit_")
        ksp.setFromOptions()
        ksp.setPC(held(petsc.PC().createPython(diagonal, petsc.COMM_SELF), scope))
        ksp.setOperators(mat)
        ksp.setNormType(petsc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(max_it=steps)
        ksp.setConvergenceTest(lambda *step: False)

        def watch(solver: Any, step: int, norm: float) -> None:
            iterates.append(local_part(x).real)
            residuals.append(local_part(diagonal.residual).real if step else b.copy())
            norms.append(norm)

        ksp.setMonitor(watch)
        ksp.solve(rhs, x)
    if not np.allclose([np.linalg.norm(r) for r in residuals[:5]], norms[:5], rtol=1e-6, atol=1e-12 * norms[0]):
        raise InputError(f"this version of PETSc keeps the updated residual of {name} where the audit cannot see it")
    return iterates, residuals
