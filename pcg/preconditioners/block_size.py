"""How many unknowns a node has, judged by some rows."""

import numpy as np

from pcg.base.arrays import distinct
from pcg.base.hashing import spread_sample
from pcg.matrices.block_matrix import BlockMatrix
from pcg.preconditioners.sample import Sample, sample_of
from pcg.solving.systems.reduced import ReducedSystem

_SIZES = (6, 4, 3, 2)
# Each window consists of whole nodes, whatever their size is.
_WINDOW, _WINDOWS = 12, 48
# Neighbouring points of a scalar grid reach 0.86.
_ALIKE = 0.95
# Of a row's magnitudes. The sums over a node's single components count as zero below this.
_NEGLIGIBLE = 0.01
# Those sums cancel each other if their total is less than this share of their magnitudes.
_CANCELLED = 0.25


def found_block_size(matrix: BlockMatrix, reduced: ReducedSystem) -> int:
    """Find the largest size for which a node's rows all meet the same nodes. Collective."""
    domain, n = reduced.domain, reduced.domain.n
    sizes = [size for size in _SIZES if n % size == 0]
    if not sizes:
        return 1
    chosen = (_WINDOW * spread_sample(-(-n // _WINDOW), _WINDOWS)[:, None] + np.arange(_WINDOW)).ravel()
    own = sample_of(matrix, domain, chosen[chosen < n], reduced.factors)
    numbers, columns, values = map(np.concatenate, zip(*domain.comm.allgather(own), strict=True))
    rows = np.searchsorted(chosen, numbers)
    # Fixed unknowns meet no other, and say nothing.
    coupled = np.bincount(rows[numbers != columns], minlength=np.count_nonzero(chosen < n)) > 0
    sample = Sample(*(part[coupled[rows]] for part in (rows, columns, values)))
    for size in sizes if coupled.any() else ():
        of_rows = len(distinct(sample.rows * n + sample.columns // size))
        of_nodes = distinct(sample.rows // size * n + sample.columns // size) // n
        if of_rows >= _ALIKE * coupled.reshape(-1, size).sum(axis=1)[of_nodes].sum():
            return 1 if _is_scalar(sample, size) else size
    return 1


def _is_scalar(sample: Sample, size: int) -> bool:
    """Tell whether most rows nearly map a constant to zero, but not a constant in one unknown of each node.

    The would-be nodes are then the elements of a scalar problem, as with discontinuous Galerkin.
    """
    rows, columns, values = sample
    magnitudes = np.bincount(rows, np.abs(values))
    sums = np.bincount(size * rows + columns % size, values, size * len(magnitudes)).reshape(-1, size)
    apart, together = np.abs(sums).sum(axis=1), np.abs(sums.sum(axis=1))
    cancels = (apart > _NEGLIGIBLE * magnitudes) & (together < _CANCELLED * apart)
    return bool(np.count_nonzero(cancels) > np.count_nonzero(magnitudes) / 2)
