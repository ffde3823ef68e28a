"""CHOLMOD, through scikit-sparse. Version 0.5 of that renamed every call, and conda-forge serves both versions."""

import warnings
from contextlib import nullcontext

import numpy as np
from scipy import sparse

from pcg.parallel.comm import Comm
from pcg.preconditioners.cholesky.library import Library
from pcg.preconditioners.prices import Price, Size

# The factor of a larger matrix may have over 2³¹ entries. Long indices make the ordering a third slower.
_MOST_FOR_SHORT_INDICES = 5_000_000


class Cholmod(Library):
    name, bytes_per_entry = "CHOLMOD", 12
    ordering_price = Price(1e5, 420, 22, operation=0.008)
    factorization_price = Price(1e5, 450, entry=21, operation=0.036)
    solve_price = Price(2e4, 50, entry=1.8)

    def __init__(self, rows: sparse.csr_array, comm: Comm, dissects: bool) -> None:
        from sksparse import cholmod

        self._cholmod, self._is_renamed = cholmod, hasattr(cholmod, "CholeskyFactor")
        # The default tries METIS too, if CHOLMOD has that.
        order = "default" if dissects else "amd"
        if self._is_renamed:
            self._analysis = cholmod.CholeskyFactor(sparse.csc_array(_by_columns(rows)), lower=True, order=order)
            self.size = Size.of_columns(self._analysis.colcount)
        else:
            self._analysis = self._factor = cholmod.analyze(_by_columns(rows), ordering_method=order)
            self.size = self._size_in_order(rows, self._factor.P())

    def factorize(self, rows: sparse.csr_array) -> bool:
        try:
            if self._is_renamed:
                # Version 0.5.0 forgets a factor's supernodes, and would take six times as long for the next.
                self._factor = self._analysis.copy()
                self._factor.factorize(sparse.csc_array(_by_columns(rows)), ldl=False)
                return True
            self._factor.cholesky_inplace(_by_columns(rows))
        except self._cholmod.CholmodNotPositiveDefiniteError:
            return False
        except self._cholmod.CholmodOutOfMemoryError:
            raise MemoryError from None
        # A small factor is L D Lᵀ, which goes on past a negative pivot.
        return bool((self._factor.D() > 0).all())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if not self._is_renamed:
            return self._factor.solve_A(rhs)
        # It warns of uneven pivots, and CG checks the answer anyway.
        would_warn = self._factor.rcond < len(rhs) * np.finfo(float).eps
        with warnings.catch_warnings(action="ignore") if would_warn else nullcontext():
            return self._factor.solve(rhs)


def _by_columns(rows: sparse.csr_array) -> sparse.csc_matrix:
    """A symmetric matrix's rows are its columns."""
    columns = sparse.csc_matrix((rows.data, rows.indices, rows.indptr), rows.shape)
    if rows.nnz > _MOST_FOR_SHORT_INDICES:
        columns.indices, columns.indptr = rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
    return columns
