"""A matrix that is given for one solve on this process. It gets no more set-up than that solve can earn back."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr, as_numbers, require_square, working_type
from pcg.interfaces.dense import dense_system
from pcg.matrices.ordering import LEAST_ROWS, sampled_rows
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.preconditioners import needs_entries
from pcg.solving.method import Tolerances
from pcg.solving.systems.reduced import ReducedSystem

# Each costs what this many steps gain by it.
_STEPS_A_CONVERSION = 40
_STEPS_A_REORDERING = 100


class Use(NamedTuple):
    """The arguments of `solve` that tell how long it may take, as they were given."""

    rtol: Any
    atol: Any
    maxiter: Any
    M: Any
    reproducible: bool = False
    # For a Solver, which earns back any set-up, and must not read the user's arrays later.
    is_lasting: bool = False


def single_use_system(A: Any, vector_type: np.dtype, use: Use, known: ReducedSystem | None = None) -> ReducedSystem:
    """Set A up for one solve. If `known` was made from a matrix with the same entries, it is used instead."""
    if not sparse.issparse(A):
        A = as_numbers(A, "the matrix")
        # The BLAS sums in an order of its own.
        if not (use.reproducible or needs_entries(use.M)) and (
            dense := dense_system(A, working_type(A.dtype, vector_type))
        ):
            return dense
    csr = as_csr(A, vector_type)
    tolerances = Tolerances.checked(use.rtol, use.atol, use.maxiter, require_square(csr.shape))
    # With `reproducible` the order must be that of from_root.
    block = RowBlock.from_whole(csr, use.reproducible or use.is_lasting or _repays_reordering(csr, tolerances, use.M))
    if known and known.is_of(block.fingerprint(), ALONE, (0, block.n), csr.dtype):
        return known
    surely_long = (
        use.is_lasting
        or needs_entries(use.M)
        or (tolerances.rtol == tolerances.atol == 0 and tolerances.maxiter > _STEPS_A_CONVERSION)
    )
    return ReducedSystem.of_rows(block, deferred=not (surely_long or block.renumbering))


def _repays_reordering(csr: sparse.csr_array, tolerances: Tolerances, M: Any) -> bool:
    """Unlike a conversion it cannot be put off, so this is a guess."""
    # A function may well be a multigrid, which takes few steps and most of their time.
    cheap_m = M is None or isinstance(M, str) or sparse.issparse(M)
    if csr.shape[0] < LEAST_ROWS or tolerances.maxiter < _STEPS_A_REORDERING or not cheap_m:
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
    return math.sqrt(2 / left) / 2 * math.log(2 / tolerances.rtol) > _STEPS_A_REORDERING
