"""The user's M, in any of its forms, as a `Preconditioner`."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr
from pcg.base.errors import InputError
from pcg.interfaces import petsc_objects
from pcg.interfaces.vector_arguments import as_near_null
from pcg.parallel.comm import require_same, together
from pcg.preconditioners import built_in, kind_of
from pcg.preconditioners.base import SetUpOptions, Updatable
from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.users import DiagonalPreconditioner, FunctionPreconditioner
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.maps import LocalFunction


def updatable_in(M: Any) -> Updatable | None:
    """Return pcg's own M inside a `Multigrid`, or inside a PETSc PC. Any other M has none. Collective."""
    if petsc_objects.is_a(M, "PC") and M.getType() == "python":
        M.setUp()
        M = M.getPythonContext()
    inside = getattr(M, "_updatable", None)
    return inside if isinstance(inside, Updatable) else None


def system_in(M: Any) -> ReducedSystem | None:
    """Return the system that M was made for, if it is one of pcg's own. Collective."""
    inside = updatable_in(M)
    return inside.reduced if inside and not inside.reduced.is_symmetrized else None


class Geometry(NamedTuple):
    """What the user knows of the problem, as `multigrid` takes it."""

    coordinates: Any = None
    near_null: Any = None
    block_size: Any = None


def as_preconditioner(
    M: Any,
    A: Any,
    reduced: ReducedSystem,
    scope: ExitStack,
    null_vectors: Sequence[np.ndarray] = (),
    geometry: Geometry | None = None,
    reproducible: bool = False,
) -> Preconditioner | None:
    """Convert any kind of M. `A` is the operator as the user gave it. Collective."""
    domain, own, geometry = reduced.domain, updatable_in(M), geometry or Geometry()
    if own and own.reduced is not reduced:
        # Only this system's own cycle can join the variant's sweeps. Any other is called as a function.
        own = None
    if domain.comm.size > 1:
        kind = "a multigrid" if own else "a function"
        require_same(domain.comm, {"M": M if M is None or isinstance(M, str) else kind})
    takes_geometry = isinstance(M, str) and kind_of(M).takes_near_null
    with together(domain.comm):
        if not takes_geometry and (given := [name for name, value in geometry._asdict().items() if value is not None]):
            raise InputError(f"{given[0]} is only for M='auto', 'amg', 'cholesky' or 'petsc:TYPE'")
    if M is None or own:
        return own
    if isinstance(M, str):
        near_null = as_near_null(A, domain, *geometry, null_vectors) if takes_geometry else NearNull()
        # "auto" starts nothing that the program has not asked for.
        options = SetUpOptions(near_null, scope=scope, reproducible=reproducible, may_start_petsc=M != "auto")
        return built_in(M, reduced, options)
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
