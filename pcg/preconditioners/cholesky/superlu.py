"""SciPy's SuperLU, in its symmetric mode and without pivoting. It forms both triangles, and so does twice the work."""

import numpy as np
from scipy import sparse

from pcg.base.arrays import inverse
from pcg.parallel.comm import Comm
from pcg.preconditioners.cholesky.library import Library
from pcg.preconditioners.prices import Price

_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


class SuperLu(Library):
    # SciPy shows the pivots only in a copy of both triangles.
    name, bytes_per_entry = "SuperLU", 50
    ordering_price = Price(8e5, 1200, 55, entry=6)
    factorization_price = Price(3e5, 950, entry=65, operation=0.27)
    solve_price = Price(2e4, 50, entry=2.5)
    can_dissect = False

    def __init__(self, rows: sparse.csr_array, comm: Comm, dissects: bool) -> None:
        from scipy.sparse.linalg import spilu

        # SciPy has no call for the ordering alone, so it comes from an incomplete factor that drops everything.
        pattern = sparse.csc_array((np.zeros(rows.nnz), rows.indices, rows.indptr), rows.shape)
        pattern.setdiag(1.0)
        self._places = spilu(pattern, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC).perm_c.copy()
        self._order = inverse(self._places)
        self.size = self._size_in_order(rows, self._order)

    def factorize(self, rows: sparse.csr_array) -> bool:
        from scipy.sparse.linalg import splu

        self._factor, moved = None, rows[self._order]
        columns = sparse.csc_array((moved.data, self._places[moved.indices], moved.indptr), rows.shape)
        try:
            self._factor = factor = splu(columns, "NATURAL", **_SYMMETRIC)
        except RuntimeError as error:
            if "singular" in str(error):
                return False
            raise MemoryError from None
        is_definite = np.array_equal(factor.perm_r, factor.perm_c) and bool((factor.U.diagonal() > 0).all())
        # SciPy would keep the copies for as long as the factor.
        for triangle in (factor.L, factor.U):
            triangle.data = triangle.indices = np.zeros(0)
        return is_definite

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        assert self._factor
        return self._factor.solve(rhs[self._order])[self._places]
