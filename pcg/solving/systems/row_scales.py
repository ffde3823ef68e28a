"""What the check of the answer needs to know of a matrix in which a small residual may hide a wrong x."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, largest_of
from pcg.solving.systems.row_groups import WEAK, RowGroups, find_row_groups


class RowScales(NamedTuple):
    """All arrays are this rank's parts, in the user's order, with a value for each double of a vector."""

    # Of the magnitudes of each row's entries.
    sums: np.ndarray
    groups: Sequence[RowGroups]
    # The largest row's size over the smallest's.
    spread: float
    # The sums' geometric mean, to a factor of two.
    typical: float
    # The large rows that may tie unknowns together in a way that no group shows, as an inclined support does.
    ties: np.ndarray
    # The largest sum of a row's other entries, over the typical sum. It is zero if that is not known.
    strongest_tie: float = 0.0
    # Whether the sums are only estimates, as for an operator.
    are_estimates: bool = False
    # All of the above is of A, but the steps may be on F A F / norm, with these on the diagonal of F.
    factors: np.ndarray | None = None
    norm: float = 1.0


def find_row_scales(block: RowBlock) -> RowScales | None:
    """Return the scales of a matrix with a positive diagonal. Collective.

    It returns None if the rows are alike in size, and all are linked strongly to the boundary. The residual's norm
    then weighs every part of x.
    """
    if _is_plainly_dominant(block):
        return None
    block = block.as_real()
    diagonal, off_diagonal = block.diagonal(), block.survey.off_diagonal
    with np.errstate(all="ignore"):
        to_boundary, sizes = np.abs(block.times(np.ones(len(diagonal)))), _sizes(block.comm, diagonal, off_diagonal)
        groups = find_row_groups(block, sizes, diagonal + off_diagonal, to_boundary)
    return row_scales_of(block.comm, diagonal, off_diagonal, to_boundary, groups) if groups else None


def row_scales_of(
    comm: Comm,
    diagonal: np.ndarray,
    off_diagonal: np.ndarray,
    to_boundary: np.ndarray,
    groups: Sequence[RowGroups] = (),
) -> RowScales:
    """Put the scales together. `to_boundary` is the magnitude of each row's plain sum. Collective."""
    is_counted = _sizes(comm, diagonal, off_diagonal) > 0
    with np.errstate(over="ignore"):
        sums = diagonal + off_diagonal
    typical = typical_of(comm, sums[is_counted])
    ties = np.flatnonzero(np.minimum(to_boundary, off_diagonal) / WEAK > typical)
    strongest_tie = largest_of(comm, float(off_diagonal.max(initial=0)))[0] / typical
    return RowScales(sums, groups, spread_of(comm, diagonal[is_counted]), typical, ties, strongest_tie)


def _sizes(comm: Comm, diagonal: np.ndarray, off_diagonal: np.ndarray) -> np.ndarray:
    """Return the diagonal, with zeros in the identity rows. Those are set first, so their size does not matter."""
    is_linked = off_diagonal > 0
    return diagonal * is_linked if comm.allreduce(bool(is_linked.any()), op=max) else diagonal


def typical_of(comm: Comm, sizes: np.ndarray) -> float:
    """Return the geometric mean, to a factor of two. Collective."""
    # Exponents are whole numbers, so their sum does not depend on the partition.
    exponents = (np.minimum(sizes, np.finfo(float).max).view(np.int64) >> 52) - 1023
    total, count = comm.allreduce(np.array([exponents.sum(), len(exponents)])).tolist()
    return 2.0 ** (total // max(count, 1))


def spread_of(comm: Comm, sizes: np.ndarray) -> float:
    """Return the largest of these positive sizes over the least. Collective."""
    most, negated_least = largest_of(comm, float(sizes.max(initial=0)), -float(sizes.min(initial=np.inf)))
    return most / -negated_least


def _is_plainly_dominant(block: RowBlock) -> bool:
    """Tell from the survey that each row is linked strongly to the boundary, as in a short time step."""
    diagonal = block.diagonal().real
    margins = diagonal - block.survey.off_diagonal
    largest, negated_margin = largest_of(block.comm, diagonal.max(initial=0), -margins.min(initial=np.inf))
    return -negated_margin >= largest / WEAK
