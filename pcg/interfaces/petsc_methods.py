"""PETSc's own CG methods as variants: each runs by itself, and its iterates and residuals are then played back."""

from collections.abc import Callable, Mapping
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
from pcg.variants import DEPTHS

PETSC_METHODS = tuple(f"{PREFIX}{kind}" for kind in ("cg", "groppcg", "pipecg", "pipeprcg", "pipecgrr", "fcg"))
_PIPELCG = f"{PREFIX}pipelcg"
# Without a depth it is the counterpart of deep:2.
_DEPTHS = {_PIPELCG: 2} | {f"{_PIPELCG}:{depth}": depth for depth in DEPTHS.values()}
# For messages and help.
PETSC_CHOICES = ", ".join([*PETSC_METHODS, f"{_PIPELCG}[:L]"])
_OPTIONS_PREFIX = "pcg_audit_"


def require_petsc_method(name: str) -> None:
    if name not in PETSC_METHODS and name not in _DEPTHS:
        raise InputError(f"unknown method {name!r}; of PETSc's, choose from {PETSC_CHOICES}")
    load_petsc(name, "The built-in variants need no PETSc")


def shows_residuals(name: str) -> bool:
    """Tell whether the method has an updated residual. A deep pipeline has only its norm."""
    return name not in _DEPTHS


def played_back(name: str, matrix: Operator, jacobi: bool, steps: int) -> Variant:
    """Return a variant that repeats that many steps of PETSc's method from x = 0, on one process.

    PETSc does not show its coefficients, so each a_k is the one with which its residuals best fit CG's recurrence.
    """

    def variant(space: Space) -> Steps:
        A = matrix.stored.entries().as_csr()
        m = 1 / A.diagonal() if jacobi else np.ones(A.shape[0])
        b = space.r.local.view(float)
        if shows_residuals(name):
            iterates, residuals = _run(name, A, m, b, steps + 1)
        else:
            iterates = _iterates_of_pipelcg(name, A, m, b, steps + 1, space.spectrum_ends())
            residuals = [b - A @ x for x in iterates]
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
    iterates, residuals, norms = [], [], list[float]()

    def watch(x: np.ndarray, first_preconditioned: np.ndarray, norm: float) -> None:
        iterates.append(x)
        residuals.append(first_preconditioned if norms else b.copy())
        norms.append(norm)

    # With more directions, fcg would follow no three-term recurrence, and ε₁ would take that for rounding.
    _solve(name, A, m, b, steps, {"ksp_norm_type": "unpreconditioned", "ksp_fcg_mmax": 1}, watch)
    if not np.allclose([np.linalg.norm(r) for r in residuals[:5]], norms[:5], rtol=1e-6, atol=1e-12 * norms[0]):
        raise InputError(f"this version of PETSc keeps the updated residual of {name} where the audit cannot see it")
    return iterates, residuals


def _iterates_of_pipelcg(
    name: str, A: sparse.csr_array, m: np.ndarray, b: np.ndarray, steps: int, interval: tuple[float, float]
) -> list[np.ndarray]:
    # Its monitor sees each step's norm beside the next step's x.
    iterates = [np.zeros_like(b)]
    options = {"pipel": _DEPTHS[name], "lmin": interval[0], "lmax": interval[1]}
    named = {f"ksp_pipelcg_{option}": value for option, value in options.items()}
    _solve(_PIPELCG, A, m, b, steps, named, lambda x, first_preconditioned, norm: iterates.append(x))
    return iterates


def _solve(
    name: str,
    A: sparse.csr_array,
    m: np.ndarray,
    b: np.ndarray,
    steps: int,
    options: Mapping[str, object],
    watch: Callable[[np.ndarray, np.ndarray, float], None],
) -> None:
    """Take that many steps. `watch` gets x, the vector that M was first applied to, and the norm, at each."""
    petsc = load_petsc(name)
    with ExitStack() as scope:
        arrays = A.indptr.astype(petsc.IntType), A.indices.astype(petsc.IntType), A.data
        mat = held(petsc.Mat().createAIJ(A.shape, csr=arrays, comm=petsc.COMM_SELF), scope)
        x, rhs = (held(vector, scope) for vector in mat.createVecs())
        rhs.setArray(b)
        ksp, diagonal = held(petsc.KSP().create(petsc.COMM_SELF), scope), _Diagonal(m, scope)
        ksp.setType(name.removeprefix(PREFIX))
        # The prefix keeps the user's options for solves out of it.
        ksp.setOptionsPrefix(_OPTIONS_PREFIX)
        database = petsc.Options(_OPTIONS_PREFIX)
        for option, value in options.items():
            database[option] = value
            scope.callback(database.delValue, option)
        # pipeprcg recomputes its w only after this call.
        ksp.setFromOptions()
        ksp.setPC(held(petsc.PC().createPython(diagonal, petsc.COMM_SELF), scope))
        ksp.setOperators(mat)
        ksp.setTolerances(max_it=steps)
        ksp.setConvergenceTest(lambda *step: False)

        def monitor(solver: Any, step: int, norm: float) -> None:
            watch(local_part(x).real, local_part(rhs if diagonal.residual is None else diagonal.residual).real, norm)

        ksp.setMonitor(monitor)
        ksp.solve(rhs, x)
