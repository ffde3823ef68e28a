"""What work costs, by counts. No choice of M looks at a clock, so a program makes the same choices every time.

The prices are fitted to some forty problems, and mostly hold to within a factor of 1.5. Their unit is about a
nanosecond on one core, but only their ratios matter.
"""

from typing import NamedTuple

import numpy as np

from pcg.solving.systems.reduced import ReducedSystem


class Size(NamedTuple):
    """The entries of a triangular factor, and the operations that compute them."""

    entries: float = 0.0
    operations: float = 0.0

    @classmethod
    def of_columns(cls, lengths: np.ndarray) -> "Size":
        return cls(float(lengths.sum(dtype=float)), float(np.square(lengths, dtype=float).sum()))


class Price(NamedTuple):
    """The cost of one piece of work: of its calls, and for each thing that it grows with."""

    call: float = 0.0
    row: float = 0.0
    nonzero: float = 0.0
    entry: float = 0.0
    operation: float = 0.0

    def of(self, reduced: ReducedSystem, factor: Size | None = None) -> float:
        (rows, nonzeros), (entries, operations) = real_counts(reduced), factor or Size()
        return (
            self.call + self.row * rows + self.nonzero * nonzeros + self.entry * entries + self.operation * operations
        )


JACOBI_STEP = Price(4e3, 2.5, 0.33)
MULTIGRID_SET_UP = Price(4e6, 320, 72)
MULTIGRID_STEP = Price(1e4, 13, 2.8)


def real_counts(reduced: ReducedSystem) -> tuple[int, int]:
    """Count the rows and the nonzeros of the matrix as it is stored, where a complex entry is four real ones."""
    parts, n, matrix = reduced.domain.dtype.itemsize // 8, reduced.domain.n, reduced.operator.matrix
    return parts * n, parts**2 * (matrix.nnz if matrix else n * n)
