"""The leaf loops with which multigrid chooses its coarse unknowns and forms its prolongators, from c/coarsening.c.

The conventions of block_loops.py hold here too, and every row has its diagonal. `couplings` have a single entry for
each pair of nodes, which is negative where it pulls the two together. An entry is strong for a node if it is at or
below that node's limit. Lists of rows are of int32, and keys of uint64.
"""

from enum import IntEnum

import numpy as np

from pcg.kernels.block_loops import for_c, with_room_for
from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import unset

# The keys of a node that has become a root, and of one that cannot.
ROOT, NO_ROOT = np.uint64(2**64 - 1), np.uint64(0)


class StrongFor(IntEnum):
    """For whom a connection must be strong: its column, both its row and its column, or either."""

    COLUMN = 0
    BOTH = 1
    EITHER = 2


def scaled_blocks(matrix: LocalRows, factors: np.ndarray, first: int) -> tuple[LocalRows, np.ndarray]:
    """Measure G A Gᵀ, where `factors` are the diagonal blocks of G.

    It returns the blocks' negated Frobenius norms, with ones on the diagonal, and each row's sum of magnitudes.
    """
    values, sums = unset(len(matrix.columns)), np.zeros((matrix.height, matrix.shape[0]))
    C.scaled_blocks(for_c(matrix), factors, first, sums, values)
    return matrix._replace(values=values.reshape(-1, 1, 1)), sums


def weighted(matrix: LocalRows, left: np.ndarray, right: np.ndarray) -> LocalRows:
    """Replace each block (i, j) by the trace of left[i]ᵀ A_ij right[j]."""
    values = unset(len(matrix.columns))
    C.weighted(for_c(matrix), left, right, left.shape[2], values)
    return matrix._replace(values=values.reshape(-1, 1, 1))


def limits(couplings: LocalRows, share: float, floors: np.ndarray) -> np.ndarray:
    """Return `share` of each row's lowest coupling, and always less than zero.

    It is minus infinity if the row's negative couplings add up to less than its floor in magnitude.
    """
    result = np.empty(couplings.height)
    C.limits(for_c(couplings), share, floors, result)
    return result


def strong_pattern(couplings: LocalRows, first: int, limits: np.ndarray, rule: StrongFor) -> LocalRows:
    """Return the pattern of the diagonal and the strong entries, with empty blocks."""
    graph = with_room_for(couplings, couplings.width, (0, 0))
    C.strong_part(for_c(couplings), first, limits, rule, for_c(graph))
    return graph.without_room()


def filtered(couplings: LocalRows, first: int, limits: np.ndarray) -> LocalRows:
    """Keep the entries that are strong for their row, and add the others to the diagonal."""
    result = with_room_for(couplings, couplings.width, (1, 1))
    C.filtered(for_c(couplings), first, limits, for_c(result))
    return result.without_room()


def largest_nearby(graph: LocalRows, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Find, for each of these rows, the largest key among its columns."""
    largest = np.empty(len(rows), np.uint64)
    C.largest_nearby(for_c(graph), keys, np.ascontiguousarray(rows, np.int32), len(rows), largest)
    return largest


def pass_keys_on(graph: LocalRows, keys: np.ndarray, rows: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    """Write those largest keys to nearby[rows].

    It uses up `rows`, and returns those that got neither ROOT nor NO_ROOT.
    """
    rows = np.ascontiguousarray(rows, np.int32)
    return rows[: C.pass_keys_on(for_c(graph), keys, rows, len(rows), nearby)]


def settle_roots(graph: LocalRows, nearby: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Set keys[rows] to ROOT where it is the largest `nearby` among the row's columns, and NO_ROOT where ROOT is.

    It uses up `rows`, and returns those that got neither.
    """
    rows = np.ascontiguousarray(rows, np.int32)
    return rows[: C.settle_roots(for_c(graph), nearby, rows, len(rows), keys)]


def strongest_labels(couplings: LocalRows, limits: np.ndarray, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give each of these rows the label of its first strongest column that is strong for it and has a label.

    Labels are keys, and zero stands for none. Here `limits` has no ghosts.
    """
    result, rows = np.empty(len(rows), np.uint64), np.ascontiguousarray(rows, np.int32)
    C.strongest_labels(for_c(couplings), limits, labels, rows, len(rows), result)
    return result


def smoothed_entries(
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
    result = with_room_for(couplings, width, (1, 1))
    C.smoothed_entries(for_c(couplings), first, limits, targets, diagonal, damping, for_c(result))
    return result.without_room()


def smoothed_blocks(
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
    result = with_room_for(matrix, len(bases), (vectors.shape[1], vectors.shape[2]))
    C.smoothed_blocks(for_c(matrix), first, targets, is_strong, vectors, weights, bases, for_c(result))
    return result.without_room()


def direct_weights(
    filtered: LocalRows, first: int, targets: np.ndarray, width: int
) -> tuple[LocalRows, np.ndarray, np.ndarray]:
    """Interpolate each fine node from its coarse neighbours. Node i is coarse if targets[i] is below `width`.

    A fine row's total is the sum of its coarse entries and the mean of its fine ones, and its weights are the
    coarse entries over that. A coarse row has a one. It also returns the totals, and the means' shares of them.
    """
    result, (totals, shares) = with_room_for(filtered, width, (1, 1)), np.empty((2, filtered.height))
    C.direct_weights(for_c(filtered), first, targets, for_c(result), totals, shares)
    return result.without_room(), totals, shares


def fine_weights(
    filtered: LocalRows, first: int, is_coarse: np.ndarray, totals: np.ndarray, shares: np.ndarray
) -> LocalRows:
    """Interpolate each fine node from the `direct_weights` of itself and of its fine neighbours.

    A neighbour's share returns to the node itself. No row's weights end up with a sum above one.
    """
    result = with_room_for(filtered, filtered.width, (1, 1))
    C.fine_weights(for_c(filtered), first, is_coarse, for_c(result), totals, shares)
    return result.without_room()


def truncated(matrix: LocalRows, most: int) -> LocalRows:
    """Keep each row's first `most` largest entries, and scale them to the row's sum. It overwrites the matrix.

    No entry is negative, and zeros are dropped.
    """
    C.keep_largest(for_c(matrix), most)
    return matrix.without_room()
