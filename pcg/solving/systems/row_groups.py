"""Groups of rows that are linked more strongly to each other than to the rest.

Inside such a group the entries cancel, so the sum of its rows is small, and a small sum of its residuals stands for a
large error. The groups are the same on any number of ranks.

Any group gives a true bound, so the grouping only decides how sharp that is. One threshold serves all rows, since in a
graded medium no link is weak beside its neighbours.
"""

import numpy as np

from pcg.kernels import fastest_kernels
from pcg.kernels.parts import reduced_runs
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, largest_of
from pcg.parallel.ghosts import GhostMap

# An entry is weak beside one that is this many times as large.
WEAK = 100
# A row shares its diagonal entry among about so many links.
_LINKS_PER_ROW = 10
# Large rows hide the others if such a share of all rows is so many times smaller. The corners of a mesh are fewer.
_HIDDEN_ROWS = (0.5, 20), (0.01, WEAK)
_LONG_RUN = 6
# How far rounding may move a row's product, over the sum of its terms' magnitudes.
PRODUCT_ROUNDING = 2 * np.finfo(float).eps


class Grouping:
    """A division of the rows into groups, each labelled with the number of one of its rows. It is collective."""

    def __init__(self, comm: Comm, starts: np.ndarray, labels: np.ndarray) -> None:
        # Neighbouring rows are mostly in one group, and a long run of them is summed far faster than scattered rows.
        runs = np.flatnonzero(np.append([True], labels[1:] != labels[:-1])[: len(labels)])
        self._runs = runs if _LONG_RUN * len(runs) < len(labels) else None
        labels = labels if self._runs is None else labels[runs]
        self._owners = GhostMap(comm, starts, labels)
        self._places = self._owners.places(labels).astype(np.intp, copy=False)
        is_label = np.zeros(self._owners.size, bool)
        is_label[self._places] = True
        # This rank's rows that label a group, on whichever rank.
        self._labels = np.flatnonzero(self._owners.collect(is_label))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows' values over each group whose label is one of this rank's rows."""
        sums = np.bincount(self._places, self._of_runs(np.add, values), self._owners.size)
        return self._owners.collect(sums.astype(float, copy=False))[self._labels]

    def each_has(self, marked: np.ndarray) -> bool:
        """Tell whether every group has a marked row."""
        has_marked = np.zeros(self._owners.size, bool)
        has_marked[self._places[self._of_runs(np.logical_or, marked)]] = True
        return self._owners.comm.allreduce(bool(self._owners.collect(has_marked)[self._labels].all()), op=min)

    def _of_runs(self, function: np.ufunc, values: np.ndarray) -> np.ndarray:
        return values if self._runs is None else reduced_runs(function, values, self._runs)


class RowGroups:
    """The groups of a `Grouping` that bound the error. Its methods are collective.

    For each row, `inside` is the sum of its entries in its group's columns, `outside` is the sum of the magnitudes of
    its other entries, and `sums` is that of all its magnitudes.
    """

    def __init__(self, grouping: Grouping, inside: np.ndarray, outside: np.ndarray, sums: np.ndarray) -> None:
        self._grouping, totals = grouping, grouping.totals
        rounding = PRODUCT_ROUNDING * totals(sums)
        # A group that nothing holds is a null vector, along which x may be anything.
        self._held = np.flatnonzero(totals(inside) > rounding)
        self._rounding = rounding[self._held]
        # No smaller than the magnitudes in the sum of a group's rows, since A is symmetric.
        self._holds = totals(np.abs(inside) + outside)[self._held]

    def bounds(self, residual: np.ndarray, size: float) -> np.ndarray:
        """Return a lower bound on the largest error for each group. `size` is that of x, for the rounding of A x."""
        forces = np.abs(self._grouping.totals(residual)[self._held])
        return np.maximum(forces - size * self._rounding, 0) / self._holds


def find_row_groups(block: RowBlock, sizes: np.ndarray, sums: np.ndarray, to_boundary: np.ndarray) -> list[RowGroups]:
    """Group the rows of a real matrix by their links of at least a threshold, which falls until all groups are held.

    `sizes` is the diagonal, with zeros in the rows that are to be left out. `to_boundary` is the magnitude of each
    row's plain sum, and holds the row's group if it reaches the threshold. A matrix whose groups are all held at the
    first threshold gets none. Collective.
    """
    comm, kernels, columns = block.comm, fastest_kernels(), block.ghost_map
    threshold = _first_threshold(comm, sizes)
    found: list[RowGroups] = []
    while threshold > 0:
        is_small = (sizes > 0) & (sizes < threshold)
        is_held = (sizes == 0) | ((to_boundary >= threshold) & ~is_small)
        if not found and comm.allreduce(bool(is_held.all()), op=min):
            break
        # The rows that are too small for such a link are one group, so that large rows cannot hide them.
        labels = as_one_group(block.comm, block.rows.start, _labels_of_linked(block, threshold), is_small)
        grouping = Grouping(comm, block.starts, labels)
        are_all_held = grouping.each_has(is_held)
        if are_all_held and not found:
            break
        inside, outside = kernels.split_sums(block.local_rows(), columns.spread(labels), columns.own.start)
        found.append(RowGroups(grouping, inside, outside, sums))
        next_size = largest_of(comm, max(outside.max(initial=0), sizes[is_small].max(initial=0)))[0]
        threshold = 0 if are_all_held else min(threshold, next_size) / WEAK
    return found


def _first_threshold(comm: Comm, sizes: np.ndarray) -> float:
    """Return the size under which rows are hidden by the largest or, if none are, under which a link is weak."""
    largest = largest_of(comm, sizes.max(initial=0))[0]
    for share, ratio in _HIDDEN_ROWS:
        large, counted = comm.allreduce(np.array([np.count_nonzero(sizes >= largest / ratio), np.count_nonzero(sizes)]))
        if counted - large > share * counted:
            return largest / ratio
    return largest / (_LINKS_PER_ROW * WEAK)


def as_one_group(comm: Comm, first_row: int, labels: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the labels, with that of the last chosen row for all chosen ones. Collective."""
    last = comm.allreduce(first_row + int(np.flatnonzero(chosen)[-1]) if chosen.any() else -1, op=max)
    return np.where(chosen, last, labels)


def _labels_of_linked(block: RowBlock, threshold: float) -> np.ndarray:
    """Label each row with the least row that a chain of entries of at least `threshold` links it to."""
    columns = block.ghost_map
    roots = fastest_kernels().linked_places(block.local_rows(), threshold, columns.own.start)
    if block.comm.size == 1:
        return roots
    # Each root's label starts as its own number, and falls as the neighbours' labels arrive.
    least = np.arange(columns.size) + (block.rows.start - columns.own.start)
    least[columns.ghost_places] = columns.ghosts
    ghost_roots, is_falling = roots[columns.ghost_places], True
    while is_falling:
        arrived = columns.spread(least[roots[columns.own]])[columns.ghost_places]
        is_falling = block.comm.allreduce(bool((arrived < least[ghost_roots]).any()), op=max)
        np.minimum.at(least, ghost_roots, arrived)
    return least[roots[columns.own]]
