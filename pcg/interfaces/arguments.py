"""Converting the user's A and M to the solver's."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr, as_numbers, require_square, working_type
from pcg.base.errors import InputError
from pcg.interfaces import petsc_objects
from pcg.interfaces.distributed import DistributedOperator, reduced_of
from pcg.interfaces.multigrid import as_near_null, updatable_in
from pcg.interfaces.petsc_null_space import null_space_of
from pcg.interfaces.single_use import Use, single_use_system
from pcg.interfaces.updates import is_spread, spread_system
from pcg.interfaces.vectors import as_vectors
from pcg.parallel.comm import ALONE, require_same, together
from pcg.parallel.domain import Domain
from pcg.preconditioners import built_in, kind_of
from pcg.preconditioners.base import SetUpOptions
from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.users import DiagonalPreconditioner, FunctionPreconditioner
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.maps import LocalFunction


def as_reduced(A: Any, use: Use, scope: ExitStack, **vectors: Any) -> ReducedSystem:
    """Set A up on its own ranks if it is distributed. Any other is set up here, and is complex if a vector is.

    If M is a multigrid of the same matrix, the copy that it holds is used, so that its cycle can join the sweeps.
    """
    multigrid = updatable_in(use.M)
    known = multigrid.reduced if multigrid else None
    if is_spread(A):
        reduced = spread_system(A, scope)
        return known if known and known.is_like(reduced) else reduced
    types = [as_numbers(vector, name).dtype for name, vector in vectors.items() if vector is not None]
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        dtype = working_type(getattr(A, "dtype", None), *types)
        return reduced_of(DistributedOperator(A.matvec, require_square(A.shape), ALONE, dtype))
    return single_use_system(A, working_type(*types), use, known)


def as_null_vectors(null_space: Any, A: Any, domain: Domain) -> list[np.ndarray]:
    """Return vectors that span the null space that is given, or else a Mat's own. Collective."""
    return as_vectors(null_space, "null_space", domain) or null_space_of(A, domain)


def as_preconditioner(
    M: Any, A: Any, reduced: ReducedSystem, scope: ExitStack, null_vectors: Sequence[np.ndarray] = ()
) -> Preconditioner | None:
    """Convert any kind of M. `A` is the operator as the user gave it. Collective."""
    domain, multigrid = reduced.domain, updatable_in(M)
    if multigrid and multigrid.reduced is not reduced:
        # Only this system's own cycle can join the variant's sweeps. Any other is called as a function.
        multigrid = None
    if domain.comm.size > 1:
        kind = "a multigrid" if multigrid else "a function"
        require_same(domain.comm, {"M": M if M is None or isinstance(M, str) else kind})
    if M is None or multigrid:
        return multigrid
    if isinstance(M, str):
        near_null = as_near_null(A, domain, null_vectors=null_vectors) if kind_of(M).takes_near_null else NearNull()
        return built_in(M, reduced, SetUpOptions(near_null, scope=scope))
    with together(domain.comm):
        apply = _as_function(M, len(domain.rows), scope)
    if petsc_objects.is_a(M, "PC") and M.getType() == "jacobi":
        # Its image of ones is its diagonal, whatever its options.
        return DiagonalPreconditioner(np.asarray(apply(np.ones(len(domain.rows))), domain.dtype))
    return FunctionPreconditioner(apply)


class _InDoubleOrSingle:
    """Calls a function with singles if it refuses doubles, as a factorization of a single-precision matrix may."""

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
