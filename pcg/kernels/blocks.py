"""The leaf loops that multigrid's set-up needs, on rows of small dense blocks."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pcg.kernels.local_rows import LocalRows


class BlockLoops(Protocol):
    """Every sum runs in the order of the left row, so no result depends on the partition.

    A square matrix has its diagonal at column `row + first`. Arrays that go with columns have the ghosts' values too.
    """

    def product(self, factors: Sequence[LocalRows], most: int) -> LocalRows | None:
        """Multiply two or three matrices, or return None if the product has more than `most` blocks.

        Its rows are sorted. Of three, the rows of the first two's product have their columns as they were met.
        """

    def transposed(self, matrix: LocalRows, columns: range) -> LocalRows:
        """Return the rows of the transpose that belong to these columns."""

    def add(self, first: LocalRows, second: LocalRows) -> LocalRows:
        """Add two matrices whose rows are sorted. An entry that cancels stays in the pattern."""

    def grouped(self, single: LocalRows, columns: np.ndarray, width: int, shape: tuple[int, int]) -> LocalRows:
        """Group single entries into sorted rows of `width` blocks. Column j becomes the single column columns[j].

        It may release `single`.
        """

    def absolute_sums(self, matrix: LocalRows, weights: np.ndarray) -> np.ndarray:
        """Return |matrix| @ weights, for a matrix of single entries."""

    def diagonal(self, matrix: LocalRows, first: int) -> np.ndarray:
        """Return the diagonal blocks of a sorted matrix that has them all."""

    def upper_half(self, matrix: LocalRows, first: int) -> LocalRows:
        """Keep the blocks right of the diagonal, and half of those on it. It overwrites the sorted matrix."""

    def gather(self, values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
        """Fill `result` with the values at these int32 positions, and with zero where a position is negative."""

    def conjugate_bases(self, matrices: np.ndarray, null_energy: float) -> np.ndarray:
        """For each of some dense matrices, find rows that are orthonormal in its inner product. It overwrites them.

        The rows come from elimination. One with at most `null_energy` for its squared length is normalized by that
        length instead, as if its unknown were held by a spring. LAPACK's bits would vary with its threads.
        """
