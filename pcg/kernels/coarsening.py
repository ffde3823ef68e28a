"""The leaf loops with which multigrid chooses its coarse unknowns and forms its prolongators."""

from enum import IntEnum
from typing import Protocol

import numpy as np

from pcg.kernels.local_rows import LocalRows

# The keys of a node that has become a root, and of one that cannot.
ROOT, NO_ROOT = np.uint64(2**64 - 1), np.uint64(0)


class StrongFor(IntEnum):
    """For whom a connection must be strong: its column, both its row and its column, or either."""

    COLUMN = 0
    BOTH = 1
    EITHER = 2


class CoarseningLoops(Protocol):
    """The conventions of `BlockLoops` hold here too, and every row has its diagonal.

    `couplings` have a single entry for each pair of nodes, which is negative where it pulls the two together. An entry
    is strong for a node if it is at or below that node's limit. Lists of rows are of int32, and keys of uint64.
    """

    def scaled_blocks(self, matrix: LocalRows, factors: np.ndarray, first: int) -> tuple[LocalRows, np.ndarray]:
        """Measure G A Gᵀ, where `factors` are the diagonal blocks of G.

        It returns the blocks' negated Frobenius norms, with ones on the diagonal, and each row's sum of magnitudes.
        """

    def weighted(self, matrix: LocalRows, left: np.ndarray, right: np.ndarray) -> LocalRows:
        """Replace each block (i, j) by the trace of left[i]ᵀ A_ij right[j]."""

    def limits(self, couplings: LocalRows, share: float, floors: np.ndarray) -> np.ndarray:
        """Return `share` of each row's lowest coupling, and always less than zero.

        It is minus infinity if the row's negative couplings add up to less than its floor in magnitude.
        """

    def strong_pattern(self, couplings: LocalRows, first: int, limits: np.ndarray, rule: StrongFor) -> LocalRows:
        """Return the pattern of the diagonal and the strong entries, with empty blocks."""

    def filtered(self, couplings: LocalRows, first: int, limits: np.ndarray) -> LocalRows:
        """Keep the entries that are strong for their row, and add the others to the diagonal."""

    def largest_nearby(self, graph: LocalRows, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Find, for each of these rows, the largest key among its columns."""

    def pass_keys_on(self, graph: LocalRows, keys: np.ndarray, rows: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        """Write those largest keys to nearby[rows].

        It uses up `rows`, and returns those that got neither ROOT nor NO_ROOT.
        """

    def settle_roots(self, graph: LocalRows, nearby: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Set keys[rows] to ROOT where it is the largest `nearby` among the row's columns, and NO_ROOT where ROOT is.

        It uses up `rows`, and returns those that got neither.
        """

    def strongest_labels(
        self, couplings: LocalRows, limits: np.ndarray, labels: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Give each of these rows the label of its first strongest column that is strong for it and has a label.

        Labels are keys, and zero stands for none. Here `limits` has no ghosts.
        """

    def smoothed_entries(
        self,
        couplings: LocalRows,
        first: int,
        limits: np.ndarray,
        targets: np.ndarray,
        width: int,
        diagonal: np.ndarray,
        damping: float,
    ) -> LocalRows:
        """Form (I - damping W F) T, where row i of T has a one in column targets[i], unless that is `width`.

        F is `filtered`. W is the inverse of F's sums of magnitudes, or of `diagonal` where that is more.
        """

    def smoothed_blocks(
        self,
        matrix: LocalRows,
        first: int,
        targets: np.ndarray,
        is_strong: np.ndarray,
        vectors: np.ndarray,
        weights: np.ndarray,
        bases: np.ndarray,
    ) -> LocalRows:
        """Form (T - W A T) X, where row i of T has the block vectors[i] in column targets[i], if X has such a row.

        W and X have the diagonal blocks `weights` and `bases`. A block of A that is not strong adds its term in its
        own row's column.
        """

    def direct_weights(
        self, filtered: LocalRows, first: int, targets: np.ndarray, width: int
    ) -> tuple[LocalRows, np.ndarray, np.ndarray]:
        """Interpolate each fine node from its coarse neighbours. Node i is coarse if targets[i] is below `width`.

        A fine row's total is the sum of its coarse entries and the mean of its fine ones, and its weights are the
        coarse entries over that. A coarse row has a one. It also returns the totals, and the means' shares of them.
        """

    def fine_weights(
        self, filtered: LocalRows, first: int, is_coarse: np.ndarray, totals: np.ndarray, shares: np.ndarray
    ) -> LocalRows:
        """Interpolate each fine node from the `direct_weights` of itself and of its fine neighbours.

        A neighbour's share returns to the node itself. No row's weights end up with a sum above one.
        """

    def truncated(self, matrix: LocalRows, most: int) -> LocalRows:
        """Keep each row's first `most` largest entries, and scale them to the row's sum. It overwrites the matrix.

        No entry is negative, and zeros are dropped.
        """
