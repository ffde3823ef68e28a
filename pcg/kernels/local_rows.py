"""The one form in which the kernels take a rank's rows: compressed rows of single entries or of small blocks."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import read_only
from pcg.kernels.memory import release, unset

_LEAST_VALUES_PER_PIECE = 1 << 16


class LocalRows(NamedTuple):
    """Block CSR with int32 indices. `values` has the shape (blocks, rows of a block, columns of a block).

    Single entries are blocks of shape (1, 1). In a distributed matrix the columns are the places of a `Layout`.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    width: int  # in blocks

    @classmethod
    def of(cls, lengths: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> "LocalRows":
        starts = np.zeros(len(lengths) + 1, np.int32)
        np.cumsum(lengths, out=starts[1:])
        return cls(starts, columns.astype(np.int32, copy=False), np.ascontiguousarray(values), width)

    @classmethod
    def from_scipy(cls, matrix: sparse.sparray, shape: tuple[int, int] = (1, 1)) -> "LocalRows":
        """Group a CSR matrix into sorted blocks of that shape. Single entries share its memory where they can."""
        if shape != (1, 1):
            matrix = matrix.tobsr(shape)
        matrix.sort_indices()
        starts, columns = (np.ascontiguousarray(part, np.int32) for part in (matrix.indptr, matrix.indices))
        return cls(starts, columns, np.ascontiguousarray(matrix.data).reshape(-1, *shape), matrix.shape[1] // shape[1])

    @classmethod
    def at_positions(cls, positions: np.ndarray, values: np.ndarray, height: int, width: int) -> "LocalRows":
        """Make rows from the blocks' positions in a dense matrix, which is read row by row."""
        rows, columns = np.divmod(positions, max(width, 1))
        return cls.of(np.bincount(rows, minlength=height), columns, values, width)

    @classmethod
    def empty(cls, height: int, width: int, shape: tuple[int, int]) -> "LocalRows":
        return cls(np.zeros(height + 1, np.int32), np.empty(0, np.int32), np.empty((0, *shape)), width)

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns of one block."""
        return self.values.shape[1], self.values.shape[2]

    @property
    def lengths(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.columns.nbytes + self.values.nbytes

    def for_c(self, first: int) -> tuple[int, int, np.ndarray, np.ndarray, np.ndarray]:
        """The fields of a Csr of c/kernels.h. `first` is the column of the rank's first own entry."""
        return self.height, first, self.starts, self.columns, self.values

    def with_room(self, used: int, room: int, allocate: Callable[[int, type], np.ndarray] = unset) -> "LocalRows":
        """Copy the first `used` blocks into longer arrays. Room that stays unused takes no memory."""
        columns = allocate(room, np.int32)
        values = allocate(room * self.shape[0] * self.shape[1], float).reshape(room, *self.shape)
        columns[:used], values[:used] = self.columns[:used], self.values[:used]
        return self._replace(columns=columns, values=values)

    def without_room(self) -> "LocalRows":
        used = self.starts[-1]
        return LocalRows(self.starts, self.columns[:used], self.values[:used], self.width)

    def pattern(self) -> "LocalRows":
        """A copy of the indices, which a set-up will not use up, with no values."""
        return LocalRows(self.starts.copy(), read_only(self.columns.copy()), np.empty((0, *self.shape)), self.width)

    def lent(self) -> "LocalRows":
        """The same memory, for a set-up that must neither overwrite nor release it."""
        return self._replace(columns=read_only(self.columns), values=read_only(self.values))

    @property
    def is_lent(self) -> bool:
        return not (self.columns.flags.writeable and self.values.flags.writeable)

    def release(self) -> None:
        """Give the memory of large rows back, whoever still refers to them, unless lent. Do not read them again."""
        release(self.columns)
        release(self.values)

    def row_of_each(self) -> np.ndarray:
        return np.repeat(np.arange(self.height, dtype=np.int32), self.lengths)

    def positions_of(self, columns: np.ndarray) -> np.ndarray:
        """Where row i has its block in column columns[i], for the rows that have such a block."""
        return np.flatnonzero(self.columns == np.repeat(columns, self.lengths))

    def rows_at(self, positions: np.ndarray) -> np.ndarray:
        """The row of each block at these positions."""
        # A search costs what listing the rows of a few dozen blocks does.
        if 16 * len(positions) > len(self.columns):
            return self.row_of_each()[positions].astype(np.intp)
        return np.searchsorted(self.starts, positions.astype(np.int32), "right") - 1

    def count_in_rows(self, chosen: np.ndarray) -> np.ndarray:
        """How many blocks each row has among those that a sparse mask chooses."""
        return np.bincount(self.rows_at(np.flatnonzero(chosen)), minlength=self.height).astype(np.int32)

    def between(self, first: int, last: int) -> "LocalRows":
        """The rows from `first` to before `last`, in the same memory."""
        starts = self.starts[first : last + 1]
        span = slice(starts[0], starts[-1])
        return LocalRows(starts - starts[0], self.columns[span], self.values[span], self.width)

    def pieces(self, most: int, together: int = 1) -> "Iterator[LocalRows]":
        """Cut the rows into at most `most` runs, so that temporaries stay small. `together` divides their heights."""
        count = min(self.values.size // _LEAST_VALUES_PER_PIECE + 1, most)
        cuts = together * (np.arange(count + 1) * (self.height // together) // count)
        return (self.between(first, last) for first, last in pairwise(cuts.tolist()))

    def picked(self, numbers: np.ndarray) -> "LocalRows":
        """A copy of the rows with these numbers."""
        return self.taken(self.starts[numbers], self.starts[numbers + 1] - self.starts[numbers])

    def taken(self, first: np.ndarray, lengths: np.ndarray) -> "LocalRows":
        """New rows, of which row i has the lengths[i] blocks from position first[i] on."""
        before = np.cumsum(lengths, dtype=np.int32) - lengths
        positions = np.repeat(first - before, lengths) + np.arange(lengths.sum(), dtype=np.int32)
        return LocalRows.of(lengths, self.columns[positions], self.values[positions], self.width)

    def where(self, is_kept: np.ndarray) -> "LocalRows":
        """A copy with the blocks that a mask chooses."""
        kept = np.flatnonzero(is_kept)
        starts = np.append(np.int32(0), np.cumsum(is_kept, dtype=np.int32))[self.starts]
        return LocalRows(starts, self.columns[kept], self.values[kept], self.width)

    def copy(self, with_zeros: bool) -> "LocalRows":
        """A copy as single entries in doubles, with or without those that are zero."""
        if self.shape != (1, 1):
            return LocalRows.from_scipy(self.as_csr()).copy(with_zeros)
        kept = (self.values.ravel() != 0) | with_zeros
        values = self.values[kept].astype(float, copy=False)
        return LocalRows.of(self.lengths - self.count_in_rows(~kept), self.columns[kept], values, self.width)

    def round_to_singles(self) -> None:
        """Round the values in place to the 24 bits of single precision. Their range stays that of doubles."""
        bits = self.values.view(np.int64)
        bits += 1 << 28
        bits &= -(1 << 29)

    def as_csr(self) -> sparse.csr_array:
        """SciPy's form of the rows, with the zeros inside the blocks. It may share their memory."""
        shape = self.height * self.shape[0], self.width * self.shape[1]
        if self.shape == (1, 1):
            return sparse.csr_array((self.values.ravel(), self.columns, self.starts), shape)
        return sparse.bsr_array((self.values, self.columns, self.starts), shape, blocksize=self.shape).tocsr()

    def transposed(self, columns: range) -> "LocalRows":
        """The rows of the transpose that belong to these columns. The entries are single, and of any type."""
        flipped = self.as_csr().tocsc()
        starts = flipped.indptr[columns.start : columns.stop + 1]
        span = slice(starts[0], starts[-1])
        return LocalRows.of(np.diff(starts), flipped.indices[span], flipped.data[span].reshape(-1, 1, 1), self.height)


def block_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply two stacks of blocks pair by pair. Unlike `@`, this promises the order of its sums."""
    products = left[:, :, :1] * right[:, :1]
    for k in range(1, right.shape[1]):
        products += left[:, :, k : k + 1] * right[:, k : k + 1]
    return products
