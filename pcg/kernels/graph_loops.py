"""The passes over a whole symmetric pattern that foretell a Cholesky factor's size, from c/graphs.c."""

import numpy as np

from pcg.base.arrays import inverse
from pcg.kernels.block_loops import for_c
from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows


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
