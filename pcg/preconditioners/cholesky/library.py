"""What pcg asks of a library that factorizes, and what that library's work costs."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import sparse

from pcg.base.resources import memory_limit
from pcg.kernels.graph_loops import column_lengths
from pcg.kernels.local_rows import LocalRows
from pcg.parallel.comm import Comm
from pcg.preconditioners.prices import Price, Size

# With no more rows, even a full factor is soon counted, and looking the memory up would slow the solve.
_FEW_ROWS = 15_000


class Library(ABC):
    """One pattern's ordering, which making it finds, and the factor of the latest values on that pattern.

    A library that `spreads` gets each rank's rows, and its methods are collective. Any other gets the whole matrix.
    """

    name: ClassVar[str]
    spreads: ClassVar[bool] = False
    bytes_per_entry: ClassVar[int]
    ordering_price: ClassVar[Price]
    factorization_price: ClassVar[Price]
    solve_price: ClassVar[Price]
    can_dissect: ClassVar[bool] = True

    size: Size

    @abstractmethod
    def __init__(self, rows: sparse.csr_array, comm: Comm, dissects: bool) -> None:
        """Order the rows by minimum degree or, if it `dissects`, by nested dissection, which is far slower."""

    @abstractmethod
    def factorize(self, rows: sparse.csr_array) -> bool:
        """Replace the factor, and tell whether all pivots were positive. If not, there is none."""

    @abstractmethod
    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for a vector, or for all columns of an array at once."""

    def _size_in_order(self, matrix: sparse.csr_array, order: np.ndarray) -> Size:
        """Count the factor for a library that does not tell. The count ends at a size that cannot fit."""
        most = memory_limit() // self.bytes_per_entry if len(order) > _FEW_ROWS else _FEW_ROWS**2
        return Size.of_columns(column_lengths(LocalRows.from_scipy(matrix), order, most))
