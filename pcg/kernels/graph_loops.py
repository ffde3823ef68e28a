"""The passes over a pattern that order its rows, and that foretell a Cholesky factor's size, from c/graphs.c."""

import numpy as np
from scipy import sparse

from pcg.base.arrays import inverse
from pcg.kernels.block_loops import for_c
from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.parts import by_rows


def reverse_cuthill_mckee(csr: sparse.csr_array) -> np.ndarray:
    """Find SciPy's order in a tenth of its time, by asking for the rows ahead. `Kernels` has the details."""
    n, graph = csr.shape[0], _as_given(csr)
    # NumPy sorts short integers in linear time.
    seeds = np.minimum(graph.lengths, 2**16 - 1).astype(np.uint16).argsort(kind="stable").astype(np.int32)
    order, firsts = np.empty((2, n + 1), np.int32)
    firsts = firsts[: C.cuthill_mckee(for_c(graph), seeds, np.zeros(n, np.uint8), order, firsts)]
    first_rows = np.minimum.reduceat(order[:n], firsts).repeat(np.diff(firsts, append=n))
    return order[:n][::-1][first_rows[::-1].argsort(kind="stable")]


def sorted_rows(csr: sparse.csr_array, numbers: np.ndarray) -> sparse.csr_array:
    """Copy the rows with these numbers, and sort their columns."""
    given, numbers = _as_given(csr), numbers.astype(np.int32)
    rows = LocalRows.empty(len(numbers), given.width, given.shape)
    np.cumsum(given.lengths[numbers], out=rows.starts[1:])
    rows = rows.with_room(0, int(rows.starts[-1]))
    by_rows(rows, lambda part: C.sorted_rows(for_c(given), numbers[part.rows], for_c(part.matrix)))
    return sparse.csr_array((rows.values.ravel().view(csr.dtype), rows.columns, rows.starts), (rows.height, rows.width))


def _as_given(csr: sparse.csr_array) -> LocalRows:
    """View rows that need not be sorted. A complex entry is a block of two doubles."""
    starts, columns = (np.ascontiguousarray(part, np.int32) for part in (csr.indptr, csr.indices))
    values = np.ascontiguousarray(csr.data).view(float).reshape(-1, 1, csr.dtype.itemsize // 8)
    return LocalRows(starts, columns, values, csr.shape[1])


def level_sets(graph: LocalRows, start: int, is_open: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Visit the open nodes breadth first, and close them. Returns them in that order, and where each level ends."""
    order, ends = np.empty((2, graph.height), np.int32)
    levels = C.visit_levels(for_c(graph), start, is_open, order, ends)
    return order[: ends[levels - 1]], ends[:levels]


def column_lengths(graph: LocalRows, order: np.ndarray, most: int) -> np.ndarray:
    """Count the entries in each column of the factor, if the rows are eliminated in that order.

    The count takes a step for each entry, so it stops once there are more than `most`.
    """
    order, (parents, seen_in, lengths) = order.astype(np.int32), np.zeros((3, graph.height), np.int32)
    C.count_columns(for_c(graph), order, inverse(order).astype(np.int32), most, parents, seen_in, lengths)
    return lengths
