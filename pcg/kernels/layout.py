"""What both sets of kernels agree on. The constants repeat c/kernels.h."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pcg.kernels.blocks import BlockLoops
from pcg.kernels.memory import zeros

SLICE = 8
TILE = 64
# The product may read this far past a column that it needs, with weight zero.
MARGIN = 16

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


class Op(NamedTuple):
    """One line of a sweep. Vectors come from `Layout.vector`; an array of one tile is scratch."""

    code: Code
    z: np.ndarray
    x: np.ndarray
    y: np.ndarray
    scalar: np.ndarray
    sign: float
    sum: np.ndarray


class LocalRows(NamedTuple):
    """CSR with sorted int32 columns that count from the rank's first row; see `Layout`."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    @property
    def result_layout(self) -> "Layout":
        return Layout(len(self.starts) - 1)

    @property
    def with_count(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """As the C functions take them."""
        return len(self.starts) - 1, *self

    def picked(self, numbers: np.ndarray) -> "LocalRows":
        """The rows with these numbers."""
        return self.taken(self.starts[numbers], self.starts[numbers + 1] - self.starts[numbers])

    def taken(self, first: np.ndarray, lengths: np.ndarray) -> "LocalRows":
        """Rows made of `lengths` entries each, from these places on."""
        starts = np.zeros(len(lengths) + 1, np.int32)
        np.cumsum(lengths, out=starts[1:])
        entries = np.repeat(first - starts[:-1], lengths) + np.arange(starts[-1], dtype=np.int32)
        return LocalRows(starts, self.columns[entries], self.values[entries])

    def without_zeros(self) -> "LocalRows":
        kept = self.values != 0
        starts = self.starts - np.searchsorted(np.flatnonzero(~kept), self.starts)
        return LocalRows(starts.astype(np.int32), self.columns[kept], self.values[kept])

    def remote_counts(self, layout: "Layout") -> tuple[np.ndarray, np.ndarray]:
        """For each row, its entries in the columns of lower ranks and of higher ranks."""
        below, above = np.zeros((2, len(self.starts) - 1), np.int32)
        for counts, is_remote, limit in ((below, np.less, 0), (above, np.greater_equal, layout.rows)):
            remote = np.flatnonzero(is_remote(self.columns, limit))
            np.add.at(counts, np.searchsorted(self.starts, remote.astype(np.int32), "right") - 1, np.int32(1))
        return below, above


class Layout(NamedTuple):
    """Where a rank keeps a vector: values from lower ranks, its own, then those from higher ranks.

    That order is the global one, so a row sums its terms alike on any partition.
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
    def below_start(self) -> int:
        return -MARGIN - self.below

    @property
    def above_start(self) -> int:
        return self.padded + MARGIN

    def has_room_for(self, other: "Layout") -> bool:
        """A halo lies next to the own rows, so a vector serves every matrix whose halo is no larger than its own."""
        return self.rows == other.rows and self.below >= other.below and self.above >= other.above

    def vector(self) -> np.ndarray:
        """Zeros for the own rows, in whole tiles, with room for the halo around them."""
        before = MARGIN - self.below_start
        vector = aligned_zeros(self.padded, before, 2 * MARGIN + self.above)
        # The system hands out pages when they are first written, which belongs to set-up and not to a step.
        vector[::_PAGE] = 0
        return vector

    def with_halo(self, vector: np.ndarray) -> np.ndarray:
        """The vector from its first halo value to its last."""
        memory = vector.base
        assert isinstance(memory, np.ndarray)
        origin = (vector.ctypes.data - memory.ctypes.data) // 8
        return memory[origin + self.below_start : origin + self.above_start + self.above]


_PAGE = 512
_allocations = count()


def aligned_zeros(length: int, before: int = 0, after: int = 0) -> np.ndarray:
    """Zeros that start on a cache line, inside a larger block of zeros."""
    memory = zeros(before + length + after + _PAGE)
    # Vectors that start at one place in their pages would fight over the same cache sets.
    place = next(_allocations) * 9 * SLICE
    start = before + (place - memory.ctypes.data // 8 - before) % _PAGE
    # An empty slice would forget where it starts.
    return np.ndarray(length, buffer=memory, offset=8 * start)


class Survey(NamedTuple):
    """What one pass shows of a rank's rows."""

    diagonal: np.ndarray
    # Mirrored entries cancel in this sum, modulo 2^64, if they are equal. So most matrices need no transpose.
    asymmetry: int


class Storage(Protocol):
    @property
    def nbytes(self) -> int: ...

    @property
    def has_border(self) -> bool:
        """Whether its tiles must be multiplied in order, and the terms of other ranks added later."""


class Kernels(Protocol):
    name: str
    blocks: BlockLoops

    def survey(self, csr: sparse.csr_array, first_row: int) -> Survey:
        """Of some rows of a square matrix, with sorted global columns."""

    def coupling(self, rows: LocalRows, row_size: np.ndarray, column_size: np.ndarray, first_column: int) -> np.ndarray:
        """Each row's sum of `survey.coupling_ratios` off the diagonal. `column_size` starts at `first_column`."""

    def store(self, rows: LocalRows, layout: Layout, symmetric: bool) -> Storage:
        """The rows in the form that this set's product reads. `layout` is that of the product's argument."""

    def borrow(self, rows: LocalRows, layout: Layout) -> tuple[Storage, float]:
        """The same at little cost, and the products after which `store` would pay. It may keep the rows' arrays."""

    def rows_of(self, storage: Storage, count: int) -> LocalRows:
        """A copy of the `count` rows that were stored, without their zeros."""

    def sweep(
        self, ops: Sequence[Op], lead: int, tasks: np.ndarray, storage: Storage | None
    ) -> Callable[[int, int], None]:
        """A function that runs tasks[first:last]; see `Stage`. The lead is ops[:lead]."""

    def round_sums(self, bins: np.ndarray) -> list[float]:
        """The nearest double to each exact sum."""

    def accepts_lines(self, table: np.ndarray, text: bytes | memoryview) -> bool:
        """Whether every line leads from state 0 back to it. table[state, byte] is the next state."""
