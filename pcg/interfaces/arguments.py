"""From the user's A and M to the solver's."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr, as_numbers, require_square, working_type
from pcg.base.errors import InputError
from pcg.interfaces import petsc_objects
from pcg.interfaces.distributed import Distributed, DistributedOperator, operator_of
from pcg.interfaces.multigrid import as_modes, hierarchy_for
from pcg.interfaces.single_use import Use, single_use_operator
from pcg.parallel.comm import ALONE, require_same, together
from pcg.preconditioners import built_in, needs_entries
from pcg.preconditioners.diagonal import DiagonalPreconditioner
from pcg.preconditioners.function import FunctionPreconditioner
from pcg.preconditioners.interface import Preconditioner
from pcg.preconditioners.near_null import NearNull
from pcg.space.maps import LocalFunction
from pcg.space.operators import Operator


def as_operator(A: Any, b: Any, x0: Any, use: Use, scope: ExitStack) -> Operator:
    """A as it is distributed; or else on this process, and complex if b or x0 is."""
    if isinstance(A, Distributed):
        return operator_of(A)
    if petsc_objects.is_a(A, "Mat"):
        return petsc_objects.as_operator(A, scope)
    types = [as_numbers(b, "b").dtype, float if x0 is None else as_numbers(x0, "x0").dtype]
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        dtype = working_type(getattr(A, "dtype", None), *types)
        return operator_of(DistributedOperator(A.matvec, require_square(A.shape), ALONE, dtype))
    return single_use_operator(A, working_type(*types), use)


def as_preconditioner(M: Any, A: Any, operator: Operator, scope: ExitStack) -> Preconditioner | None:
    """`A` is the operator as it was given. Collective."""
    domain, hierarchy = operator.domain, hierarchy_for(M, operator)
    if domain.comm.size > 1:
        kind = "a multigrid" if hierarchy else "a function"
        require_same(domain.comm, {"M": M if M is None or isinstance(M, str) else kind})
    if M is None or hierarchy:
        return hierarchy
    if isinstance(M, str):
        return built_in(M, operator, as_modes(A, domain) if needs_entries(M) else NearNull(), scope)
    with together(domain.comm):
        apply = _as_function(M, len(domain.rows), scope)
    if petsc_objects.is_a(M, "PC") and M.getType() == "jacobi":
        # Its image of ones is its diagonal, whatever its options.
        return DiagonalPreconditioner(np.asarray(apply(np.ones(len(domain.rows))), domain.dtype))
    return FunctionPreconditioner(apply)


class _InDoubleOrSingle:
    """A factorization or a multigrid of a single-precision matrix may refuse doubles."""

    def __init__(self, apply: LocalFunction) -> None:
        self._apply, self._refuses_doubles = apply, False

    def __call__(self, values: np.ndarray) -> object:
        if self._refuses_doubles:
            return self._in_single(values)
        try:
            return self._apply(values)
        except TypeError as refusal:
            try:
                image = self._in_single(values)
            except Exception:
                raise refusal from None
        self._refuses_doubles = True
        return image

    def _in_single(self, values: np.ndarray) -> object:
        return self._apply(values.astype(np.complex64 if values.dtype.kind == "c" else np.float32))


def _as_function(M: Any, rows: int, scope: ExitStack) -> LocalFunction:
    if petsc_objects.is_a(M, "PC"):
        return petsc_objects.as_function(M.apply, M.getOperators()[1], scope)
    if hasattr(M, "aspreconditioner"):  # a PyAMG hierarchy, whose `solve` would iterate
        M = M.aspreconditioner()
    if getattr(M, "shape", (rows, rows)) != (rows, rows):
        raise InputError(f"M has shape {M.shape}, but must act on this rank's {rows} rows")
    if sparse.issparse(M) or isinstance(M, np.ndarray):
        return as_csr(M).dot
    for apply in (getattr(M, "matvec", None), getattr(M, "solve", None), M):
        if callable(apply):
            return _InDoubleOrSingle(apply)
    raise InputError(f"M must be None, a name, a matrix, a function or have matvec or solve; not {type(M).__name__}")
