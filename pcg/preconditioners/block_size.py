"""How many unknowns a node has, judged by the pattern of some rows."""

import numpy as np

from pcg.base.arrays import distinct
from pcg.base.hashing import spread_sample

_SIZES = (6, 4, 3, 2)
_WINDOW, _WINDOWS = 12, 48
# Neighbouring points of a scalar grid reach 0.86.
_ALIKE = 0.95


def sampled_rows(n: int) -> np.ndarray:
    """Pick a sample of rows that consists of whole nodes, whatever their size is."""
    rows = (_WINDOW * spread_sample(-(-n // _WINDOW), _WINDOWS)[:, None] + np.arange(_WINDOW)).ravel()
    return rows[rows < n]


def block_size_of(rows: np.ndarray, columns: np.ndarray, n: int) -> int:
    """Find the largest size for which a node's rows all meet the same nodes.

    The entries are those of the `sampled_rows`.
    """
    numbers, rows = np.unique(rows, return_inverse=True)
    # Fixed unknowns meet no other, and say nothing.
    coupled = np.bincount(rows[numbers[rows] != columns], minlength=len(numbers)) > 0
    rows, columns = rows[coupled[rows]], columns[coupled[rows]]
    for size in _SIZES:
        if n % size == 0 and len(rows):
            of_rows = len(distinct(rows * n + columns // size))
            of_nodes = distinct(rows // size * n + columns // size) // n
            if of_rows >= _ALIKE * coupled.reshape(-1, size).sum(axis=1)[of_nodes].sum():
                return size
    return 1
