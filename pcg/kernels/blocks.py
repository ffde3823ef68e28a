"""The leaf loops that multigrid's set-up needs, on rows of small dense blocks."""

from typing import Protocol

import numpy as np

from pcg.kernels.local_rows import LocalRows


class BlockLoops(Protocol):
    """Every sum runs in the order of the left row, so no result depends on the partition.

    A square matrix has its diagonal at column `row + first`. Arrays that go with columns have the ghosts' values too.
    """

    def product(self, left: LocalRows, right: LocalRows, most: int, ordered: bool) -> LocalRows | None:
        """Multiply two matrices, or return None if the product has more than `most` blocks.

        A row's columns ascend if `ordered` is set, and otherwise come in the order in which they were met.
        """

    def product_on(self, pattern: LocalRows, left: LocalRows, right: LocalRows) -> LocalRows:
        """Compute only the values of a product, whose pattern an earlier call of `product` has found."""

    def add(self, first: LocalRows, second: LocalRows) -> LocalRows:
        """Add two matrices whose rows are sorted. An entry that cancels stays in the pattern."""

    def grouped(self, single: LocalRows, columns: np.ndarray, width: int, shape: tuple[int, int]) -> LocalRows:
        """Group single entries into sorted rows of `width` blocks. Column j becomes the single column columns[j].

        It may release `single`.
        """

    def absolute_sums(self, matrix: LocalRows, weights: np.ndarray) -> np.ndarray:
        """Return |matrix| @ weights."""

    def strong_part(self, matrix: LocalRows, scales: np.ndarray, first: int, share: float, least: float) -> LocalRows:
        """Keep the strengths that are at least `share` of their row's largest, and an infinite diagonal.

        With entries scaled by `scales` on both sides, a block's strength is its Frobenius norm, and a single entry's is
        its negative part. A row whose strengths add up to less than `least` keeps none.
        """

    def filtered_jacobi(
        self, matrix: LocalRows, graph: LocalRows, scales: np.ndarray, near_null: np.ndarray, first: int, damping: float
    ) -> LocalRows:
        """Form I - damping W F for a matrix of single entries. It overwrites the graph's strengths.

        F has the matrix's entries where the graph has any. The others are lumped onto its diagonal, such that the
        product with `near_null` stays the same. W is the inverse of F's Gershgorin bounds with these scales, or of the
        diagonal 1 / scales² where that is more.
        """

    def upper_half(self, matrix: LocalRows, first: int) -> LocalRows:
        """Keep the blocks right of the diagonal, and half of those on it. It overwrites the sorted matrix."""

    def gather(self, values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
        """Fill `result` with the values at these int32 positions, and with zero where a position is negative."""

    def conjugate_basis(self, matrix: np.ndarray, null_energy: float) -> np.ndarray:
        """Find rows that are orthonormal in a dense matrix's inner product, by elimination. It overwrites the matrix.

        A row with at most `null_energy` for its squared length is normalized by that length instead, as if its unknown
        were held by a spring. LAPACK's bits would vary with its threads.
        """

    def largest_nearby(self, graph: LocalRows, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Find, for each of these rows, the largest uint64 key among its columns."""

    def strongest_labels(self, graph: LocalRows, labels: np.ndarray) -> np.ndarray:
        """Give each row the int64 label of its first strongest column that has one, or else -1."""
