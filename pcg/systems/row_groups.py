"""Groups of rows that are linked more strongly to each other than to the rest.

Inside such a group the entries cancel, so the sum of its rows is small, and a small sum of its residuals stands for a
large error. The groups are the same on any number of ranks.
"""

import numpy as np

from pcg.kernels import fastest_kernels
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, largest_of
from pcg.parallel.ghosts import GhostMap

# An entry is weak beside one that is this many times as large.
WEAK = 100
# How far rounding may move a row's product, over the sum of its terms' magnitudes.
PRODUCT_ROUNDING = 2 * np.finfo(float).eps


class Grouping:
    """A division of the rows into groups, each labelled with the number of one of its rows. It is collective."""

    def __init__(self, comm: Comm, starts: np.ndarray, labels: np.ndarray) -> None:
        self._owners = GhostMap(comm, starts, labels)
        self._places = self._owners.places(labels)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows' values over each group. The sum stands in the row that labels it, and all others get zero."""
        return self._owners.collect(np.bincount(self._places, values, self._owners.size).astype(float, copy=False))


class RowGroups:
    """The groups of a `Grouping` that bound the error. Its methods are collective.

    For each row, `inside` is the sum of its entries in its group's columns, `outside` is the sum of the magnitudes of
    its other entries, and `sums` is that of all its magnitudes.
    """

    def __init__(self, grouping: Grouping, inside: np.ndarray, outside: np.ndarray, sums: np.ndarray) -> None:
        self._grouping, totals = grouping, grouping.totals
        # A group that nothing holds is a null vector, along which x may be anything.
        self._labels = np.flatnonzero(totals(inside - PRODUCT_ROUNDING * sums) > 0)
        # No smaller than the magnitudes in the sum of a group's rows, since A is symmetric.
        self._holds = totals(np.abs(inside) + outside)[self._labels]

    def bounds(self, residual: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """Return a lower bound on the largest error for each group, given how far each residual may be off."""
        forces, doubts = (self._grouping.totals(values)[self._labels] for values in (residual, rounding))
        return np.maximum(np.abs(forces) - doubts, 0) / self._holds


def find_row_groups(block: RowBlock, sizes: np.ndarray, sums: np.ndarray, to_boundary: np.ndarray) -> list[RowGroups]:
    """Group the rows of a real matrix by their links of at least a threshold, which falls until all groups are held.

    `sizes` is the diagonal, with zeros in the rows that are to be left out. `to_boundary` is the magnitude of each
    row's plain sum, and holds the row's group if it reaches the threshold. A matrix whose groups are all held at the
    first threshold gets none. Collective.
    """
    comm, kernels, columns = block.comm, fastest_kernels(), block.ghost_map
    threshold = largest_of(comm, sizes.max(initial=0))[0] / WEAK
    found: list[RowGroups] = []
    while threshold > 0:
        is_small = (sizes > 0) & (sizes < threshold)
        is_held = (sizes == 0) | ((to_boundary >= threshold) & ~is_small)
        if not found and comm.allreduce(bool(is_held.all()), op=min):
            break
        # The rows that are too small for such a link are one group, so that large rows cannot hide them.
        labels = as_one_group(block.comm, block.rows.start, _labels_of_linked(block, threshold), is_small)
        grouping = Grouping(comm, block.starts, labels)
        is_label = labels == np.arange(block.rows.start, block.rows.stop)
        are_all_held = comm.allreduce(bool(grouping.totals(is_held)[is_label].all()), op=min)
        if are_all_held and not found:
            break
        inside, outside = kernels.split_sums(block.local_rows(), columns.spread(labels), columns.own.start)
        found.append(RowGroups(grouping, inside, outside, sums))
        next_size = largest_of(comm, max(outside.max(initial=0), sizes[is_small].max(initial=0)))[0]
        threshold = 0 if are_all_held else min(threshold, next_size) / WEAK
    return found


def as_one_group(comm: Comm, first_row: int, labels: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the labels, with that of the last chosen row for all chosen ones. Collective."""
    last = comm.allreduce(first_row + int(np.flatnonzero(chosen)[-1]) if chosen.any() else -1, op=max)
    return np.where(chosen, last, labels)


def _labels_of_linked(block: RowBlock, threshold: float) -> np.ndarray:
    """Label each row with the least row that a chain of entries of at least `threshold` links it to."""
    columns = block.ghost_map
    roots = fastest_kernels().linked_places(block.local_rows(), threshold, columns.own.start)
    # Each root's label starts as its own number, and falls as the neighbours' labels arrive.
    least = np.arange(columns.size) + (block.rows.start - columns.own.start)
    least[columns.ghost_places] = columns.ghosts
    ghost_roots, is_falling = roots[columns.ghost_places], block.comm.size > 1
    while is_falling:
        arrived = columns.spread(least[roots[columns.own]])[columns.ghost_places]
        is_falling = block.comm.allreduce(bool((arrived < least[ghost_roots]).any()), op=max)
        np.minimum.at(least, ghost_roots, arrived)
    return least[roots[columns.own]]
