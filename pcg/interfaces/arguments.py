"""From the user's A and M to the solver's operator and preconditioner."""

from typing import Any

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr, as_numbers, require_square, working_type
from pcg.base.errors import InputError
from pcg.interfaces import petsc_objects
from pcg.interfaces.distributed import Distributed, DistributedMatrix, DistributedOperator, operator_of
from pcg.parallel.comm import ALONE
from pcg.preconditioners import built_in
from pcg.preconditioners.function import FunctionPreconditioner
from pcg.preconditioners.interface import Preconditioner
from pcg.space.maps import LocalFunction
from pcg.space.operators import Operator


def as_operator(A: Any, b: Any, x0: Any) -> Operator:
    """A as it is distributed; or else on this process, and complex if b or x0 is."""
    if isinstance(A, Distributed):
        return operator_of(A)
    if petsc_objects.is_a(A, "Mat"):
        return petsc_objects.as_operator(A)
    types = [as_numbers(b, "b").dtype, float if x0 is None else as_numbers(x0, "x0").dtype]
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        dtype = working_type(getattr(A, "dtype", None), *types)
        return operator_of(DistributedOperator(A.matvec, require_square(A.shape), ALONE, dtype))
    csr = as_csr(A)
    return operator_of(DistributedMatrix.from_root(csr.astype(working_type(csr.dtype, *types), copy=False), ALONE))


def as_preconditioner(M: Any, operator: Operator) -> Preconditioner | None:
    if M is None:
        return None
    if isinstance(M, str):
        return built_in(M, operator)
    return FunctionPreconditioner(_as_function(M, len(operator.domain.rows)))


def _as_function(M: Any, rows: int) -> LocalFunction:
    if petsc_objects.is_a(M, "PC"):
        return petsc_objects.as_function(M.apply, M.getOperators()[1])
    if hasattr(M, "aspreconditioner"):  # a PyAMG hierarchy, whose `solve` would iterate
        M = M.aspreconditioner()
    if getattr(M, "shape", (rows, rows)) != (rows, rows):
        raise InputError(f"M has shape {M.shape}, but must act on this rank's {rows} rows")
    if sparse.issparse(M) or isinstance(M, np.ndarray):
        return as_csr(M).dot
    for apply in (getattr(M, "matvec", None), getattr(M, "solve", None), M):
        if callable(apply):
            return apply
    raise InputError(f"M must be None, 'jacobi', a matrix, a function or have matvec or solve; not {type(M).__name__}")
