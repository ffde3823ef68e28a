"""The solution that errors are measured against."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pcg.base.errors import INDEFINITE_CURE, IndefiniteError, SingularError
from pcg.base.extended import SplitMatrix
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import together
from pcg.parallel.partition import pieces_on_root, scatter
from pcg.space.probes import NULL_FLATNESS

# Above either size the factorization is too dear, and the drawn solution stands as it is.
MOST_REFINED_ROWS = 15_000
MOST_REFINED_NONZEROS = 2_000_000
_DRAWS_PER_STREAM = 1 << 14
_REFINEMENTS = 4
# Of the diagonal. It outweighs the rounding errors of a factorization.
_SINGULAR_SHIFT = 1e-12


def random_solution(rows: range, seed: int, dtype: np.dtype) -> np.ndarray:
    """Draw these rows of a standard normal vector.

    Each piece of rows has its own stream, so the partition does not matter.
    """
    first, skipped = divmod(rows.start, _DRAWS_PER_STREAM)
    draws = _DRAWS_PER_STREAM * dtype.itemsize // 8
    pieces = [
        np.random.default_rng([seed, 1, piece]).standard_normal(draws).view(dtype)
        for piece in range(first, rows.stop // _DRAWS_PER_STREAM + 1)
    ]
    return np.concatenate(pieces)[skipped : skipped + len(rows)]


def is_refinable(n: int, nnz: int) -> bool:
    return n <= MOST_REFINED_ROWS and nnz <= MOST_REFINED_NONZEROS


def refined_solution(block: RowBlock, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Compute the solution for the rounded b, accurate to double precision. Collective."""
    real = block.as_real()
    local = real.csr.data, real.csr.indices, np.diff(real.csr.indptr), b.view(float), x.view(float)
    pieces = [list(pieces_on_root(block.comm, part)) for part in local]
    whole = None
    with together(block.comm):
        if block.comm.rank == 0:
            values, columns, lengths, rhs, whole = map(np.concatenate, pieces)
            matrix = sparse.csr_array((values, columns, np.append(0, np.cumsum(lengths))), (real.n, real.n))
            factors, split = factorize(matrix), SplitMatrix(matrix)
            for _ in range(_REFINEMENTS):
                whole = whole + factors.solve(split.residual(rhs, whole))
    return scatter(block.comm, whole, real.starts).view(x.dtype)


def factorize(matrix: sparse.csr_array) -> SuperLU:
    """Factorize a positive definite matrix. For any other, the error says whether it is singular or indefinite."""
    factors = _cholesky(matrix)
    if factors is None and _cholesky(matrix + sparse.diags_array(_SINGULAR_SHIFT * matrix.diagonal())) is None:
        raise IndefiniteError(
            "the matrix is not positive definite: its factorization meets a pivot that is not positive; "
            + INDEFINITE_CURE
        )
    if factors is None or _has_null_vector(matrix, factors):
        raise SingularError("the matrix is singular to rounding")
    return factors


def _cholesky(matrix: sparse.csr_array) -> SuperLU | None:
    """Factorize without row exchanges, or return None if a pivot is not positive.

    The pivots are those of Cholesky's method.
    """
    try:
        factors = splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return factors if (factors.U.diagonal() > 0).all() and np.array_equal(factors.perm_r, factors.perm_c) else None


def _has_null_vector(matrix: sparse.csr_array, factors: SuperLU) -> bool:
    """Tell whether a solve returns a null vector.

    The pivots cannot show it, since one that should be zero is often positive.
    """
    diagonal = matrix.diagonal()
    vector = factors.solve(np.sqrt(diagonal) * np.random.default_rng(0).standard_normal(len(diagonal)))
    vector /= np.abs(np.sqrt(diagonal) * vector).max()
    return bool(vector @ (matrix @ vector) <= NULL_FLATNESS * vector @ (diagonal * vector))
