"""From the arguments of `solve` to what the loop works with."""

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr, as_numbers, require_square, working_type
from pcg.base.errors import InputError
from pcg.interfaces import petsc_objects
from pcg.parallel.comm import ALONE
from pcg.parallel.operator import DistributedMatrix, DistributedOperator, Operator
from pcg.solving.system import Preconditioner


class Limits(NamedTuple):
    rtol: float
    atol: float
    maxiter: int

    @classmethod
    def checked(cls, rtol: Any, atol: Any, maxiter: Any, n: int) -> "Limits":
        for name, tolerance in (("rtol", rtol), ("atol", atol)):
            if not isinstance(tolerance, Real) or not 0 <= float(tolerance) < math.inf:
                raise InputError(f"{name} must be a finite number that is not negative, not {tolerance!r}")
        if maxiter is not None and (not isinstance(maxiter, Integral) or int(maxiter) < 0):
            raise InputError(f"maxiter must be a whole number that is not negative, not {maxiter!r}")
        return cls(float(rtol), float(atol), 10 * n if maxiter is None else int(maxiter))


def as_operator(A: Any, b: Any, x0: Any) -> Operator:
    """A as it is distributed; or else on this process, and complex if b or x0 is."""
    if isinstance(A, Operator):
        return A
    if petsc_objects.is_a(A, "Mat"):
        return petsc_objects.as_operator(A)
    types = [as_numbers(b, "b").dtype, float if x0 is None else as_numbers(x0, "x0").dtype]
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        dtype = working_type(getattr(A, "dtype", None), *types)
        return DistributedOperator(A.matvec, require_square(A.shape), ALONE, dtype)
    csr = as_csr(A)
    return DistributedMatrix.from_root(csr.astype(working_type(csr.dtype, *types), copy=False), ALONE)


def as_preconditioner(M: Any, operator: Operator) -> Preconditioner:
    if M is None:
        return None
    if isinstance(M, str):
        if M != "jacobi":
            raise InputError(f"unknown preconditioner {M!r}; the built-in one is 'jacobi'")
        if not isinstance(operator, DistributedMatrix):
            raise InputError("M='jacobi' needs a stored matrix; pass a function that divides by the diagonal")
        return M
    if petsc_objects.is_a(M, "PC"):
        return petsc_objects.as_function(M.apply, M.getOperators()[1])
    if hasattr(M, "aspreconditioner"):  # a PyAMG hierarchy, whose `solve` would iterate
        M = M.aspreconditioner()
    rows = len(operator.rows)
    if getattr(M, "shape", (rows, rows)) != (rows, rows):
        raise InputError(f"M has shape {M.shape}, but must act on this rank's {rows} rows")
    if sparse.issparse(M) or isinstance(M, np.ndarray):
        return as_csr(M).dot
    for apply in (getattr(M, "matvec", None), getattr(M, "solve", None), M):
        if callable(apply):
            return apply
    raise InputError(f"M must be None, 'jacobi', a matrix, a function or have matvec or solve; not {type(M).__name__}")
