"""What the C kernels and their NumPy fallback agree on. The constants repeat c/kernels.h."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pcg.kernels.forms import Storage
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import zeros
from pcg.kernels.parts import by_spans

SLICE = 8
TILE = 64
# An inner product is summed chunk by chunk, and a chunk's tiles are on one thread. Nodes of 2, 3 or 6 rows fill it.
CHUNK = 12 * TILE
# The product may read this far past a column that it needs, with weight zero.
MARGIN = 16
# A panel holds so many vectors side by side, as the columns of an array. A row of the widest is a cache line.
PANEL_WIDTHS = 4, 8
# An entry of a plain storage in single precision may be a column with up to so many rows.
TALLEST = 8

BIN_BITS = 32
NOT_FINITE_BIN = 66
BINS = 67


class Code(IntEnum):
    AXPY = 0  # z = x + sign * scalar * y
    SCALE = 1  # z = sign * scalar * y
    TIMES = 2  # z = x * y, element by element
    PRODUCT = 3  # z = A y
    DOT = 4  # sum = <x, y>
    EXACT_DOT = 5  # sum = the bins of <x, y>


class Stage(IntEnum):
    """What a task runs on its tile. The task's number is tile * STAGES + stage."""

    LEAD = 0  # the operations before the first product
    TRAIL = 1  # the others
    # A storage that `has_border` takes the trail of a tile with remote columns in two parts:
    EARLY = 2  # the products, as far as they need no remote value
    LATE = 3  # the rest of the products, and the other operations


STAGES = len(Stage)
NO_TASK = -1


class Op(NamedTuple):
    """One line of a sweep. Vectors come from `Layout.vector`. An array of one tile is scratch, and begins as zeros."""

    code: Code
    z: np.ndarray
    x: np.ndarray
    y: np.ndarray
    scalar: np.ndarray
    sign: float
    sum: np.ndarray

    @property
    def is_dot(self) -> bool:
        return self.code >= Code.DOT


def is_scratch(array: np.ndarray) -> bool:
    """Tell whether an operation's array is a scratch tile. That owns its memory, and a vector is a view."""
    return array.base is None


class Layout(NamedTuple):
    """The places at which a rank keeps a vector: ghosts from lower ranks, its own values, and ghosts from higher ranks.

    That order is the global one, so a row sums its terms alike on any partition. Gaps part the ghosts from the own
    values, because the kernels work on whole tiles and read a little too far while the ghosts are still arriving.
    """

    rows: int
    below: int = 0
    above: int = 0

    @property
    def tiles(self) -> int:
        return -(-self.rows // TILE)

    @property
    def padded(self) -> int:
        return self.tiles * TILE

    @property
    def first(self) -> int:
        """The place of the first own value."""
        return self.below + MARGIN if self.below else 0

    @property
    def above_start(self) -> int:
        return self.first + self.padded + MARGIN

    @property
    def size(self) -> int:
        """The number of places, with the gaps."""
        return self.above_start + self.above if self.above else self.first + self.rows

    def has_room_for(self, other: "Layout") -> bool:
        """Tell whether a vector of this layout can be multiplied by a matrix of the other.

        Its halo must be no smaller.
        """
        return self.rows == other.rows and self.below >= other.below and self.above >= other.above

    def vector(self) -> np.ndarray:
        """Allocate zeros for the own rows, in whole tiles, with room for the halo around them."""
        vector = self.untouched_vector()
        # The system hands out pages when they are first written, which belongs to set-up and not to a step.
        by_spans(len(vector), len(vector), lambda span: np.positive(0.0, out=vector[span][::_PAGE]))
        return vector

    def untouched_vector(self) -> np.ndarray:
        """Do as `vector` does, for one that may never be used."""
        return aligned_zeros(self.padded, 2 * MARGIN + self.below, 2 * MARGIN + self.above)

    def with_ghosts(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of a vector or a panel that includes its ghosts, and is indexed by places."""
        return self._places(vector, 0, self.size)

    def beyond_ghosts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return views of what a product may read past its outermost ghosts. Another matrix's ghosts may lie there."""
        firsts = [-MARGIN] * bool(self.below) + [self.size] * bool(self.above)
        return [self._places(vector, first, MARGIN) for first in firsts]

    def _places(self, vector: np.ndarray, first: int, count: int) -> np.ndarray:
        width = math.prod(vector.shape[1:])
        start = _origin_of(vector) + (first - self.first) * width
        return _memory_of(vector)[start : start + count * width].reshape(count, *vector.shape[1:])


_PAGE = 512
_allocations = count()


def aligned_zeros(length: int, before: int = 0, after: int = 0) -> np.ndarray:
    """Allocate zeros that start on a cache line, inside a larger block of zeros."""
    memory = zeros(before + length + after + _PAGE)
    # Vectors that start at one place in their pages would fight over the same cache sets.
    place = next(_allocations) * 9 * SLICE
    start = before + (place - memory.ctypes.data // 8 - before) % _PAGE
    # An empty slice would forget where it starts.
    return np.ndarray(length, buffer=memory, offset=8 * start)


def panel_like(vector: np.ndarray, width: int) -> np.ndarray:
    """Allocate a panel of zeros, each of whose columns has as much room around it as this one of `Layout.vector`."""
    before, rows = _origin_of(vector), len(vector)
    after = len(_memory_of(vector)) - before - rows
    zeros = aligned_zeros(rows * width, before * width, after * width)
    return np.ndarray((rows, width), buffer=_memory_of(zeros), offset=8 * _origin_of(zeros))


def _memory_of(vector: np.ndarray) -> np.ndarray:
    assert isinstance(vector.base, np.ndarray)
    return vector.base


def _origin_of(vector: np.ndarray) -> int:
    return (vector.ctypes.data - _memory_of(vector).ctypes.data) // 8


class Survey(NamedTuple):
    """What one pass shows of a rank's rows."""

    diagonal: np.ndarray
    # The sum of the magnitudes of each row's other entries. A complex entry counts with both of its parts.
    off_diagonal: np.ndarray
    # Mirrored entries cancel in this sum, modulo 2^64, if they are equal. So most matrices need no transpose.
    asymmetry: int
    # A hash of all entries. Summed over the ranks modulo 2^64, it tells matrices apart, whatever the partition.
    fingerprint: int
    # The same for the places of the entries, stored zeros included.
    pattern: int


class Kernels(Protocol):
    name: str
    uses_threads: bool

    def survey(self, csr: sparse.csr_array, first_row: int) -> Survey:
        """Survey some rows of a square matrix. Their columns must be global and sorted."""

    def average_with_mirror(
        self, rows: LocalRows, mirrored: np.ndarray, scales: np.ndarray, first: int
    ) -> tuple[float, np.ndarray]:
        """Replace `mirrored`, which has a value for each entry, by its mean with the entries.

        It returns the largest difference of the two, times the `scales` of its column and of column `row + first`.
        It also returns the mean's `Survey.off_diagonal`.
        """

    def coupling(self, rows: LocalRows, row_size: np.ndarray, column_size: np.ndarray, first: int) -> np.ndarray:
        """Sum each row's `survey.coupling_ratios`, without its diagonal entry in column `row + first`."""

    def linked_places(self, rows: LocalRows, threshold: float, first: int) -> np.ndarray:
        """Return, for each column's place, the least place that entries of at least `threshold` link it to.

        The rows are those of a symmetric matrix, and row i has the place `i + first`.
        """

    def split_sums(self, rows: LocalRows, labels: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Sum each row's entries in the columns that have its own label, and the magnitudes of its other entries."""

    def reverse_cuthill_mckee(self, csr: sparse.csr_array) -> np.ndarray:
        """Order the rows of a pattern, one connected part after another, as their first rows follow each other.

        Each part is searched from the first of its shortest rows.
        """

    def sorted_rows(self, csr: sparse.csr_array, numbers: np.ndarray) -> sparse.csr_array:
        """Copy the rows with these numbers, and sort their columns, which are distinct."""

    def absolute_sums(self, rows: LocalRows, weights: np.ndarray) -> np.ndarray:
        """Return |rows| @ weights, for rows of single entries."""

    def gather(self, values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
        """Fill `result` with the values at these int32 positions, and with zero where a position is negative."""

    def store(self, rows: LocalRows, layout: Layout, symmetric: bool) -> Storage:
        """Convert the rows to the form that this set's product reads. `layout` is that of the product's argument."""

    def products_before_storing(self, rows: LocalRows) -> float:
        """Estimate after how many products with the plain rows a call of `store` will pay."""

    def rows_of(self, storage: Storage, count: int, layout: Layout, with_zeros: bool = False) -> LocalRows:
        """Read the `count` rows of a storage back. The zeros that the matrix stored are left out unless asked for."""

    def sweep(
        self,
        ops: Sequence[Op],
        lead: int,
        tasks: np.ndarray,
        layout: Layout,
        storage: Storage,
        active: np.ndarray | None = None,
    ) -> Callable[[int, int], None]:
        """Return a function that runs tasks[:, first:last]. `Stage` explains tasks, and their lead is ops[:lead].

        Each row of tasks runs on a thread, and there is only one unless this set `uses_threads`. `layout` is that of
        the vectors that `storage` multiplies. With `active`, the vectors are panels, but for the factors of TIMES, and
        a scalar or a sum has a row for each column. It is an int64 array with -1 for each column that is to be written,
        and else 0. It may change between two runs.
        """

    def round_sums(self, bins: np.ndarray) -> list[float]:
        """Round each exact sum to the nearest double."""

    def accepts_lines(self, table: np.ndarray, text: bytes | memoryview) -> bool:
        """Tell whether every line leads from state 0 back to it. table[state, byte] is the next state."""
