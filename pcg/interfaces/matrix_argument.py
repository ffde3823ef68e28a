"""The user's A, in any of its forms, as a `ReducedSystem`. It gets no more set-up than its solves can earn back."""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr, as_numbers, require_square, working_type
from pcg.interfaces import petsc_objects
from pcg.interfaces.dense import dense_system
from pcg.interfaces.distributed import Distributed, reduced_of
from pcg.kernels import fastest_kernels
from pcg.matrices.ordering import LEAST_ROWS, sampled_rows
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.preconditioners import needs_entries
from pcg.solving.method import Tolerances
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import function_operator

# A reordering costs what this many steps gain by it.
_STEPS_PER_REORDERING = 100
# With fewer entries, a step's Python takes as long as its product, and a conversion as long as a whole short solve.
_LEAST_ENTRIES_TO_CONVERT = 9000


class Workload(NamedTuple):
    """The arguments that tell how long the solves may take, as the user gave them."""

    rtol: Any = 1e-8
    atol: Any = 0.0
    maxiter: Any = None
    M: Any = None
    reproducible: bool = False
    # For a Solver or a multigrid, which earn back any set-up, and must not read the user's arrays later.
    is_lasting: bool = False


def is_spread(A: Any) -> bool:
    """Tell whether A brings its own ranks. Any other matrix is one process's."""
    return isinstance(A, Distributed) or petsc_objects.is_a(A, "Mat")


def spread_system(A: Any, scope: ExitStack) -> ReducedSystem:
    return reduced_of(A) if isinstance(A, Distributed) else petsc_objects.system_of_mat(A, scope)


def as_reduced(
    A: Any, workload: Workload, scope: ExitStack, known: ReducedSystem | None = None, **vectors: Any
) -> ReducedSystem:
    """Set A up on its own ranks if it is distributed. Any other is set up here, and is complex if a vector is.

    If `known` was made from the same matrix, it is returned, so that the cycle of its multigrid can join the sweeps.
    """
    if is_spread(A):
        reduced = spread_system(A, scope)
        return known if known and known.is_like(reduced) else reduced
    dtype = working_type(*(as_numbers(vector, name).dtype for name, vector in vectors.items() if vector is not None))
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        dtype = working_type(getattr(A, "dtype", None), dtype)
        return ReducedSystem(function_operator(A.matvec, int(require_square(A.shape)), ALONE, dtype))
    if not sparse.issparse(A):
        A = as_numbers(A, "the matrix")
        # The BLAS sums in an order of its own.
        may_stay_dense = not (workload.reproducible or needs_entries(workload.M))
        if may_stay_dense and (dense := dense_system(A, working_type(A.dtype, dtype))):
            return dense
    return _sparse_system(as_csr(A, dtype), workload, known)


def _sparse_system(csr: sparse.csr_array, workload: Workload, known: ReducedSystem | None) -> ReducedSystem:
    rtol, atol, maxiter, M, reproducible, is_lasting = workload
    tolerances = Tolerances.checked(rtol, atol, maxiter, require_square(csr.shape))
    # With `reproducible` the order must be that of from_root.
    block = RowBlock.from_whole(csr, reproducible or is_lasting or _repays_reordering(csr, tolerances, M))
    if known and known.is_of(block.fingerprint(), ALONE, (0, block.n), csr.dtype):
        return known
    is_converted = is_lasting or needs_entries(M) or block.renumbering or _repays_conversion(block, tolerances)
    return ReducedSystem.of_rows(block, plain=not is_converted, lends=isinstance(M, str) and M == "amg")


def _repays_reordering(csr: sparse.csr_array, tolerances: Tolerances, M: Any) -> bool:
    # A function may well be a multigrid, which takes few steps and most of their time.
    is_cheap = M is None or isinstance(M, str) or sparse.issparse(M)
    return csr.shape[0] >= LEAST_ROWS and is_cheap and _may_take(_STEPS_PER_REORDERING, csr, tolerances)


def _repays_conversion(block: RowBlock, tolerances: Tolerances) -> bool:
    if not _LEAST_ENTRIES_TO_CONVERT <= block.csr.nnz < 2**29:
        return False
    products = fastest_kernels().products_before_storing(block.local_rows())
    return not products or _may_take(products, block.csr, tolerances)


def _may_take(steps: float, csr: sparse.csr_array, tolerances: Tolerances) -> bool:
    """Guess from some rows whether a solve will take more than so many steps."""
    if tolerances.maxiter < steps:
        return False
    # The share of the diagonal that negative entries do not cancel. It is large in a mass matrix, and with a shift.
    chosen, sample = sampled_rows(csr)
    rows, columns, values = np.repeat(np.arange(len(chosen)), np.diff(sample.indptr)), sample.indices, sample.data
    with np.errstate(all="ignore"):
        diagonal = np.bincount(rows, np.where(chosen[rows] == columns, values.real, 0), len(chosen))
        negative = np.bincount(rows, np.where(values.real * diagonal[rows] < 0, np.abs(values), 0), len(chosen))
        left = np.median(np.where(diagonal, 1 - negative / np.abs(diagonal), 1))
    if not (left > 0 and tolerances.rtol > 0):
        return True
    # CG's bound for a condition number of 2 / left.
    return math.sqrt(2 / left) / 2 * math.log(2 / tolerances.rtol) > steps
