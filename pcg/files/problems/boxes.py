"""A grid cut into boxes, which follow each other along Hilbert's curve. `matrices/compact.py` says why."""

from collections.abc import Sequence

import numpy as np

from pcg.base.arrays import inverse

# Inside a box the points keep their order. A longer edge makes the product faster, and serves fewer ranks.
_LEAST_BOXES, _MOST_POINTS_PER_BOX = 64, 32_768


class Boxes:
    """The boxes of a grid with `side` points along each axis. `starts` has each one's first new number, and then n."""

    def __init__(self, dimensions: int, side: int) -> None:
        count = 2
        while count**dimensions < max(_LEAST_BOXES, side**dimensions / _MOST_POINTS_PER_BOX):
            count *= 2
        self._grid, self._shape = (side,) * dimensions, (count,) * dimensions
        self._edges = np.arange(count + 1) * side // count
        corners = np.indices(self._shape).reshape(dimensions, -1)
        turns = _along_hilberts_curve(corners, count)
        self.starts = np.append(0, np.cumsum(np.diff(self._edges)[corners].prod(axis=0)[inverse(turns)]))
        self._firsts = self.starts[turns]

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """Return the new number of each of these points."""
        corner, inside = [], np.zeros_like(rows)
        for position in np.unravel_index(rows, self._grid):
            box = np.searchsorted(self._edges, position, "right") - 1
            inside = inside * np.diff(self._edges)[box] + (position - self._edges[box])
            corner.append(box)
        return self._firsts[np.ravel_multi_index(corner, self._shape)] + inside


def _along_hilberts_curve(cells: Sequence[np.ndarray] | np.ndarray, count: int) -> np.ndarray:
    """Return the turn at which the curve visits each cell, by Skilling's method ("Programming the Hilbert curve").

    `cells` has a row for each axis, and `count` is the power of two that gives the cells along one.
    """
    x, bits = np.array(cells), [count >> shift for shift in range(1, count.bit_length())]
    # Each level's reflections and exchanges of axes are undone on the finer bits.
    for bit in bits:
        for axis in range(len(x)):
            is_set = x[axis] & bit > 0
            exchanged = np.where(is_set, 0, (x[0] ^ x[axis]) & (bit - 1))
            x[0] ^= np.where(is_set, bit - 1, exchanged)
            x[axis] ^= exchanged
    # What is left, read level by level, is the Gray code of the turn.
    turns = np.zeros_like(x[0])
    for bit in bits:
        for row in x:
            turns = 2 * turns + ((row & bit > 0) ^ (turns & 1))
    return turns
