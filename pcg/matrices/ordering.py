"""A better order for the rows of a matrix that one process holds whole."""

import numpy as np
from scipy import sparse

from pcg.base.arrays import inverse
from pcg.base.hashing import spread_sample
from pcg.kernels import fastest_kernels

# A smaller matrix keeps its vectors in cache in any order. The paper's matrices all lie below.
LEAST_ROWS = 20_000
_SAMPLED_ROWS = 500
_LONGEST_ORDINARY_ROW = 1000


def better_order(csr: sparse.csr_array) -> np.ndarray | None:
    """Return the rows in reverse Cuthill-McKee order, or None if that is not much better than the given one.

    It depends on the pattern alone, so that `reproducible` holds.
    """
    n = csr.shape[0]
    if n < LEAST_ROWS:
        return None
    chosen, sample = sampled_rows(csr)
    rows, columns = np.repeat(chosen, np.diff(sample.indptr)), sample.indices
    # A hub is far from most of its neighbours in any order.
    is_hub = np.diff(csr.indptr) > max(_LONGEST_ORDINARY_ROW, 10 * csr.nnz / n)
    ordinary = ~is_hub[rows] & ~is_hub[columns]
    rows, columns = rows[ordinary], columns[ordinary]
    offsets = columns - rows
    # In a well-ordered mesh of three dimensions, neighbours lie at most a cross-section apart.
    if np.abs(offsets).sum() <= 2 * n ** (2 / 3) * len(offsets):
        return None
    # A stencil reads x in a few streams, however far apart they lie.
    if len(np.unique(offsets)) < len(offsets) / 100:
        return None
    order = _with_hubs_last(csr, is_hub)
    numbers = inverse(order)
    return order if 4 * np.abs(numbers[columns] - numbers[rows]).sum() < np.abs(offsets).sum() else None


def sampled_rows(csr: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the numbers of some rows, and those rows. The choice depends only on the matrix's size."""
    chosen = spread_sample(csr.shape[0], _SAMPLED_ROWS)
    return chosen, csr[chosen]


def _with_hubs_last(csr: sparse.csr_array, is_hub: np.ndarray) -> np.ndarray:
    """Order the rows that are not far longer than most, and put the others after them.

    A row's neighbours are sorted in quadratic time. And through a hub, every row is near every other.
    """
    reverse_cuthill_mckee = fastest_kernels().reverse_cuthill_mckee
    if not is_hub.any():
        return reverse_cuthill_mckee(csr)
    others = np.flatnonzero(~is_hub).astype(csr.indices.dtype)
    return np.append(others[reverse_cuthill_mckee(csr[others][:, others])], np.flatnonzero(is_hub).astype(others.dtype))
