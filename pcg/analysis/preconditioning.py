"""Preconditioned CG is plain CG on M^(1/2) A M^(1/2), a symmetric matrix with the eigenvalues of M A.

A run file gives that matrix only if it holds A, and M is the identity or Jacobi's.
"""

import numpy as np
from scipy import sparse

from pcg.files.record import DIAGONAL_PRECONDITIONERS
from pcg.files.record.reader import RunFile
from pcg.matrices.rows import RowBlock, real_form


def operator_name(file: RunFile) -> str:
    return "A" if file.preconditioner == "none" else "MA"


def has_entries(file: RunFile) -> bool:
    """Tell whether the run file gives the entries of both A and M."""
    return file.has_matrix and file.preconditioner in DIAGONAL_PRECONDITIONERS


def real_matrix(file: RunFile) -> sparse.csr_array:
    """Return A in the form that acts on `vector.view(float)`."""
    return real_form(file.matrix) if file.matrix.dtype.kind == "c" else file.matrix


def diagonal_of_m(file: RunFile, A: sparse.csr_array) -> np.ndarray:
    """Return Jacobi's diagonal with the solver's bits, or ones for any other M.

    `A` is the file's matrix in either form.
    """
    return 1 / A.diagonal().real if file.preconditioner == "jacobi" else np.ones(A.shape[0])


def symmetric_form(file: RunFile, A: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Return F A F and the diagonal of F = M^(1/2). Residuals then become F r, and unknowns x / F."""
    factors = np.sqrt(diagonal_of_m(file, A))
    return scaled(A, factors), factors


def scaled(A: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    return A if (factors == 1).all() else RowBlock.from_whole(A, reorder=False).scaled(factors).csr
