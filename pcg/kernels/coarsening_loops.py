"""The leaf loops with which multigrid chooses its coarse unknowns and forms its prolongators, from c/coarsening.c.

The conventions of block_loops.py hold here too, and every row has its diagonal. `couplings` have a single entry for
each pair of nodes, which is negative where it pulls the two together. An entry is strong for a node if it is at or
below that node's limit. Lists of rows are of int32, and keys of uint64.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from pcg.kernels.block_loops import for_c, with_room_for
from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import unset
from pcg.kernels.parts import Part, by_rows, by_spans, filled_by_rows, joined

# The keys of a node that has become a root, and of one that cannot.
ROOT, NO_ROOT = np.uint64(2**64 - 1), np.uint64(0)
_ENTRIES_PER_FETCH = 16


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

    def measure(part: Part) -> None:
        C.scaled_blocks(for_c(part.matrix), factors, first + part.rows.start, sums[part.rows], values[part.blocks])

    by_rows(matrix, measure)
    return matrix._replace(values=values.reshape(-1, 1, 1)), sums


def weighted(matrix: LocalRows, left: np.ndarray, right: np.ndarray) -> LocalRows:
    """Replace each block (i, j) by the trace of left[i]ᵀ A_ij right[j]."""
    values = unset(len(matrix.columns))
    by_rows(
        matrix, lambda part: C.weighted(for_c(part.matrix), left[part.rows], right, left.shape[2], values[part.blocks])
    )
    return matrix._replace(values=values.reshape(-1, 1, 1))


def limits(couplings: LocalRows, share: float, floors: np.ndarray) -> np.ndarray:
    """Return `share` of each row's lowest coupling, and always less than zero.

    It is minus infinity if the row's negative couplings add up to less than its floor in magnitude.
    """
    result = np.empty(couplings.height)
    by_rows(couplings, lambda part: C.limits(for_c(part.matrix), share, floors[part.rows], result[part.rows]))
    return result


def strong_pattern(couplings: LocalRows, first: int, limits: np.ndarray, rule: StrongFor) -> LocalRows:
    """Return the pattern of the diagonal and the strong entries, with empty blocks."""
    return _filled(C.strong_part, couplings, first, (limits, rule), couplings.width, (0, 0))


def filtered(couplings: LocalRows, first: int, limits: np.ndarray) -> LocalRows:
    """Keep the entries that are strong for their row, and add the others to the diagonal."""
    return _filled(C.filtered, couplings, first, (limits,), couplings.width)


def largest_nearby(graph: LocalRows, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Find, for each of these rows, the largest key among its columns."""
    return _for_each(C.largest_nearby, graph, (keys,), rows)


def pass_keys_on(graph: LocalRows, keys: np.ndarray, rows: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    """Write those largest keys to nearby[rows].

    It uses up `rows`, and returns those that got neither ROOT nor NO_ROOT.
    """
    return _left_open(C.pass_keys_on, graph, keys, rows, nearby)


def settle_roots(graph: LocalRows, nearby: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Set keys[rows] to ROOT where it is the largest `nearby` among the row's columns, and NO_ROOT where ROOT is.

    It uses up `rows`, and returns those that got neither.
    """
    return _left_open(C.settle_roots, graph, nearby, rows, keys)


def strongest_labels(couplings: LocalRows, limits: np.ndarray, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give each of these rows the label of its first strongest column that is strong for it and has a label.

    Labels are keys, and zero stands for none. Here `limits` has no ghosts.
    """
    return _for_each(C.strongest_labels, couplings, (limits, labels), rows)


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
    return _filled(C.smoothed_entries, couplings, first, (limits, targets, damping), width, of_rows=(diagonal,))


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
    shared, shape = (targets, vectors, bases), (vectors.shape[1], vectors.shape[2])

    def fill(part: Part, result: LocalRows) -> None:
        own = is_strong[part.blocks], weights[part.rows]
        C.smoothed_blocks(for_c(part.matrix), first + part.rows.start, *shared, *own, for_c(result))

    return filled_by_rows(matrix, with_room_for(matrix, len(bases), shape), fill)


def triangular_factors(aggregates: LocalRows, dependent: float) -> tuple[np.ndarray, np.ndarray]:
    """Run Gram-Schmidt on each aggregate's vectors, and overwrite them. A member's block has a row for each vector.

    It returns the vectors in the orthonormal bases, a row each, and the blocks whose columns combine them to those
    bases. A vector of which only the share `dependent` is left gets a column of zeros.
    """
    count = aggregates.shape[0]
    triangles, inverses = np.zeros((2, aggregates.height, count, count))
    by_rows(
        aggregates,
        lambda part: C.orthonormalize(for_c(part.matrix), dependent, triangles[part.rows], inverses[part.rows]),
    )
    return triangles.transpose(1, 0, 2).reshape(count, -1), inverses


def direct_weights(
    filtered: LocalRows, first: int, targets: np.ndarray, width: int
) -> tuple[LocalRows, np.ndarray, np.ndarray]:
    """Interpolate each fine node from its coarse neighbours. Node i is coarse if targets[i] is below `width`.

    A fine row's total is the sum of its coarse entries and the mean of its fine ones, and its weights are the
    coarse entries over that. A coarse row has a one. It also returns the totals, and the means' shares of them.
    """
    totals, shares = np.empty((2, filtered.height))
    return _filled(C.direct_weights, filtered, first, (targets,), width, of_rows=(totals, shares)), totals, shares


def fine_weights(
    filtered: LocalRows, first: int, is_coarse: np.ndarray, totals: np.ndarray, shares: np.ndarray
) -> LocalRows:
    """Interpolate each fine node from the `direct_weights` of itself and of its fine neighbours.

    A neighbour's share returns to the node itself. No row's weights end up with a sum above one.
    """
    return _filled(C.fine_weights, filtered, first, (is_coarse, shares), filtered.width, of_rows=(totals,))


def truncated(matrix: LocalRows, most: int) -> LocalRows:
    """Keep each row's first `most` largest entries, and scale them to the row's sum. It overwrites the matrix.

    No entry is negative, and zeros are dropped.
    """
    return filled_by_rows(matrix, matrix, lambda part, kept: C.keep_largest(for_c(part.matrix), most, kept.starts))


def _filled(
    loop: Callable[..., None],
    matrix: LocalRows,
    first: int,
    shared: tuple[object, ...],
    width: int,
    shape: tuple[int, int] = (1, 1),
    of_rows: tuple[np.ndarray, ...] = (),
) -> LocalRows:
    """Run a loop that makes a matrix. A thread gets the `shared` arguments whole, and its part of those `of_rows`."""

    def fill(part: Part, result: LocalRows) -> None:
        loop(
            for_c(part.matrix), first + part.rows.start, *shared, *(each[part.rows] for each in of_rows), for_c(result)
        )

    return filled_by_rows(matrix, with_room_for(matrix, width, shape), fill)


def _for_each(
    loop: Callable[..., None], graph: LocalRows, read: tuple[np.ndarray, ...], rows: np.ndarray
) -> np.ndarray:
    """Run a loop that finds a key for each of some rows."""
    keys, rows = np.empty(len(rows), np.uint64), np.ascontiguousarray(rows, np.int32)
    by_spans(
        len(rows),
        _work_on(graph, rows),
        lambda span: loop(for_c(graph), *read, rows[span], len(rows[span]), keys[span]),
    )
    return keys


def _left_open(
    loop: Callable[..., int], graph: LocalRows, read: np.ndarray, rows: np.ndarray, written: np.ndarray
) -> np.ndarray:
    """Run a loop that moves some of its rows to the front, and return those."""
    rows = np.ascontiguousarray(rows, np.int32)

    def left_in(span: slice) -> np.ndarray:
        return rows[span][: loop(for_c(graph), read, rows[span], span.stop - span.start, written)]

    return joined(by_spans(len(rows), _work_on(graph, rows), left_in))


def _work_on(graph: LocalRows, rows: np.ndarray) -> int:
    """Count the work on scattered rows, each of which must be fetched."""
    return len(rows) * (len(graph.columns) // len(graph.starts) + _ENTRIES_PER_FETCH)
