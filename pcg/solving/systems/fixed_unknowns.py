"""Setting the fixed unknowns first, and leaving an ordinary symmetric system for the rest.

With their values in g, x = g + S y turns A x = b into S A S y = S (b - A g). The diagonal matrix S is 1 on the
other rows and 0 on the fixed ones, which get an ordinary diagonal entry. Where a penalty is too weak for its row's
other entries to be dropped, S scales it down to that size, so the two systems have the same solution.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pcg.base.arrays import each_column
from pcg.base.errors import InputError
from pcg.base.words import counted
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import together
from pcg.solving.systems.fixed_rows import FixedRows


class FixedUnknowns:
    """The fixed rows of the given matrix, and their neighbours. Its methods are collective."""

    def __init__(self, block: RowBlock, rows: FixedRows) -> None:
        self.comm, self.first_row = block.comm, block.rows.start
        self.rows, self.mask = rows, rows.all
        self.diagonal = np.where(self.mask, block.diagonal(), 0)
        self.factors = np.where(self.mask, 0.0, 1.0)
        self.factors[rows.coupled] = np.sqrt(rows.ordinary / self.diagonal[rows.coupled].real)

        of_columns = block.at_columns(self.mask)
        self._touched = self.mask.copy()
        for local_rows, span in block.chunks():
            self._touched[local_rows[of_columns(span)]] = True
        touched = np.repeat(self._touched, np.diff(block.csr.indptr))
        self._border = replace(block, csr=self._with_diagonal(block.csr, touched, 0.0), kept=None).as_real()

    def note(self) -> str | None:
        """Say what was found. Identity rows are not worth a word, since FEniCSx writes them into every matrix."""
        kinds = {
            "by a penalty on the diagonal": self.rows.penalty,
            "by a row that holds only its diagonal entry": self.rows.zeroed,
            "by an empty row, where x0 is kept": self.rows.empty,
        }
        counts = {kind: self.comm.allreduce(int(mask.sum())) for kind, mask in kinds.items()}
        found = ", and ".join(f"{counted(count, 'unknown')} {kind}" for kind, count in counts.items() if count)
        if not found:
            return None
        return f"the matrix fixes {found}; fixed unknowns are set first, and the tolerance is on the rest of the system"

    def remaining(self, block: RowBlock) -> RowBlock:
        """Form S A S, with an ordinary diagonal entry in the fixed rows."""
        is_left = self.factors > 0
        entries = np.repeat(is_left, np.diff(block.csr.indptr)) & block.at_columns(is_left)(slice(None))
        return replace(block, csr=self._with_diagonal(block.scaled(self.factors).csr, entries, self.rows.ordinary))

    def border_product(self, x: np.ndarray) -> np.ndarray:
        """Compute A x in the rows that are fixed or next to a fixed one, without the fixed rows' diagonal."""
        return self._border.times(np.ascontiguousarray(x).view(float)).view(x.dtype)

    def given_product(self, x: np.ndarray, remaining_product: np.ndarray) -> np.ndarray:
        """Complete A x, given the product of the remaining matrix with the same x. It may have columns."""
        touched_product = each_column(self.border_product, x).T + self.diagonal * x.T
        return np.where(self._touched, touched_product, remaining_product.T).T

    def _with_diagonal(self, csr: sparse.csr_array, entries: np.ndarray, value: float) -> sparse.csr_array:
        """Keep the chosen entries, and give the fixed rows this diagonal.

        SciPy's sums would drop the zeros, and so make the pattern depend on the values.
        """
        fixed = np.flatnonzero(self.mask).astype(csr.indices.dtype)
        rows, columns, values = (part[entries] for part in (csr.tocoo(copy=False).row, csr.indices, csr.data))
        values[self.mask[rows] & (columns - self.first_row == rows)] = 0
        places = np.append(rows, fixed), np.append(columns, fixed + self.first_row)
        return sparse.csr_array((np.append(values, np.full(len(fixed), value)), places), csr.shape)


class Substitution:
    """The substitution x = g + S y for one solve.

    `rhs` and `x0` are those of the remaining system. Making one is collective.
    """

    def __init__(self, fixed: FixedUnknowns, rhs: np.ndarray, x0: np.ndarray | None) -> None:
        self.fixed, self._given_rhs = fixed, rhs
        empty = fixed.rows.empty
        self._solved = fixed.mask & ~empty
        with together(fixed.comm):
            if rhs[empty].any():
                row = np.argmax(empty & (rhs != 0))
                raise InputError(
                    f"there is no solution: row {fixed.first_row + row + 1} of the matrix is empty, but b is "
                    f"{rhs[row]:g} there (counting from 1); set b to zero there, or give that row a diagonal entry"
                )
        self._values = np.zeros_like(rhs) if x0 is None else np.where(empty, x0, 0)
        with np.errstate(all="ignore"):
            self._values[self._solved] = rhs[self._solved] / fixed.diagonal[self._solved]
            # What the division leaves of b is rounding, which a penalty would make the largest part of the residual.
            self.rhs = fixed.factors * (np.where(fixed.mask, 0, rhs) - fixed.border_product(self._values))
        self.x0 = None if x0 is None else self.remaining(self._settled(np.where(fixed.mask, self._values, x0)))

    def remaining(self, x: np.ndarray) -> np.ndarray:
        """Return the y of an x that meets the fixed rows' equations.

        Computing (x - g) / S would magnify x's rounding. Collective.
        """
        fixed = self.fixed
        return np.where(fixed.mask, -fixed.factors * fixed.border_product(x) / fixed.rows.ordinary, x)

    def unknowns(self, y: np.ndarray) -> np.ndarray:
        """Return the x of this y. It sends no message."""
        with np.errstate(all="ignore"):
            return np.where(self.fixed.factors > 0, self._values + self.fixed.factors * y, self._values)

    def answer(self, y: np.ndarray) -> np.ndarray:
        """Return the x of this y, corrected to meet the penalty rows' own equations to rounding. Collective."""
        return self._settled(self.unknowns(y))

    def _settled(self, x: np.ndarray) -> np.ndarray:
        fixed, solved = self.fixed, self._solved
        with np.errstate(all="ignore"):
            x[solved] = (self._given_rhs - fixed.border_product(x))[solved] / fixed.diagonal[solved]
        return x
