"""Sparse rows of small dense blocks, as multigrid's set-up works on them, and the leaf loops that it needs."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pcg.kernels.memory import zeros

_LEAST_VALUES_A_PIECE = 1 << 16
_BLOCKS_AT_ONCE = 1 << 12


class Blocks(NamedTuple):
    """Block CSR with int32 indices. `values` has the shape (blocks, rows of a block, columns of a block)."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    width: int  # in blocks

    @classmethod
    def of(cls, lengths: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> "Blocks":
        starts = np.zeros(len(lengths) + 1, np.int32)
        np.cumsum(lengths, out=starts[1:])
        return cls(starts, columns.astype(np.int32, copy=False), np.ascontiguousarray(values), width)

    @classmethod
    def from_scipy(cls, matrix: sparse.sparray, shape: tuple[int, int]) -> "Blocks":
        """With blocks of that shape."""
        if shape != (1, 1):
            matrix = matrix.tobsr(shape)
        matrix.sort_indices()
        starts, columns = (part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices))
        return cls(starts, columns, matrix.data.reshape(-1, *shape), matrix.shape[1] // shape[1])

    @classmethod
    def empty(cls, height: int, width: int, shape: tuple[int, int]) -> "Blocks":
        return cls(np.zeros(height + 1, np.int32), np.empty(0, np.int32), np.empty((0, *shape)), width)

    def with_room(self, used: int, room: int) -> "Blocks":
        """With its first `used` blocks in longer arrays. Room that stays unused takes no memory."""
        columns, values = zeros(room, np.int32), zeros(room * self.shape[0] * self.shape[1]).reshape(room, *self.shape)
        columns[:used], values[:used] = self.columns[:used], self.values[:used]
        return self._replace(columns=columns, values=values)

    def filled(self, pieces: "Iterable[Blocks]") -> "Blocks":
        """An empty matrix with these runs of rows, one after the other. They are never all held beside it."""
        result, row = self, 0
        for piece in pieces:
            used, end = int(self.starts[row]), row + piece.height
            needed = used + len(piece.columns)
            if needed > len(result.columns):
                result = result.with_room(used, min(2 * needed * self.height // end, 2**31 - 1))
            result.starts[row : end + 1] = used + piece.starts
            result.columns[used:needed], result.values[used:needed] = piece.columns, piece.values
            row = end
        return result.between(0, row)

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, int]:
        """Of a block."""
        return self.values.shape[1], self.values.shape[2]

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    def row_of_each(self) -> np.ndarray:
        return np.repeat(np.arange(self.height, dtype=np.int32), self.lengths)

    def places_of(self, columns: np.ndarray) -> np.ndarray:
        """Of the block in one given column of each row, for the rows that have it."""
        return np.flatnonzero(self.columns == np.repeat(columns, self.lengths))

    def between(self, first: int, last: int) -> "Blocks":
        """Those rows, in the same memory."""
        starts = self.starts[first : last + 1]
        span = slice(starts[0], starts[-1])
        return Blocks(starts - starts[0], self.columns[span], self.values[span], self.width)

    def pieces(self, most: int, together: int = 1) -> "Iterator[Blocks]":
        """Up to `most` runs of rows, whose temporaries stay small. `together` divides their heights."""
        count = min(self.values.size // _LEAST_VALUES_A_PIECE + 1, most)
        cuts = together * (np.arange(count + 1) * (self.height // together) // count)
        return (self.between(first, last) for first, last in pairwise(cuts.tolist()))

    def picked(self, numbers: np.ndarray) -> "Blocks":
        """The rows with these numbers."""
        first, lengths = self.starts[numbers], self.starts[numbers + 1] - self.starts[numbers]
        places = np.repeat(first - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
        return Blocks.of(lengths, self.columns[places], self.values[places], self.width)

    def as_csr(self) -> sparse.csr_array:
        """With the zeros inside the blocks. It may share their memory."""
        shape = self.height * self.shape[0], self.width * self.shape[1]
        if self.shape == (1, 1):
            return sparse.csr_array((self.values.ravel(), self.columns, self.starts), shape)
        return sparse.bsr_array((self.values, self.columns, self.starts), shape, blocksize=self.shape).tocsr()

    def transposed(self, columns: range) -> "Blocks":
        """Those columns, as rows."""
        scalar = self.shape == (1, 1)
        carried = self.values.ravel() if scalar else np.arange(len(self.columns))
        flipped = sparse.csr_array((carried, self.columns, self.starts), (self.height, self.width)).tocsc()
        starts = flipped.indptr[columns.start : columns.stop + 1]
        rows, carried = flipped.indices[starts[0] : starts[-1]], flipped.data[starts[0] : starts[-1]]
        if scalar:
            return Blocks.of(np.diff(starts), rows, carried.reshape(-1, 1, 1), self.height)
        values = np.empty((len(rows), self.shape[1], self.shape[0]))
        for first in range(0, len(rows), _BLOCKS_AT_ONCE):
            span = slice(first, first + _BLOCKS_AT_ONCE)
            values[span] = self.values[carried[span]].transpose(0, 2, 1)
        return Blocks.of(np.diff(starts), rows, values, self.height)


class BlockLoops(Protocol):
    """Every sum runs in the order of the left row, so no result depends on the partition.

    A square matrix has its diagonal at column `row + first`. Arrays that go with columns have the ghosts' values too.
    """

    def product(self, left: Blocks, right: Blocks, most: int, ordered: bool) -> Blocks | None:
        """None if it has more than `most` blocks. A row's columns ascend if `ordered`, or else come as met."""

    def add(self, first: Blocks, second: Blocks) -> Blocks:
        """Of two ordered matrices. A sum that cancels keeps its place."""

    def absolute_sums(self, matrix: Blocks, weights: np.ndarray) -> np.ndarray:
        """|matrix| @ weights."""

    def strong_part(self, matrix: Blocks, scales: np.ndarray, first: int, share: float, least: float) -> Blocks:
        """The strengths that are at least `share` of their row's largest, and an infinite diagonal.

        With entries scaled by `scales` on both sides, a block's strength is its Frobenius norm, and a single entry's is
        its negative part. A row whose strengths add up to less than `least` keeps none.
        """

    def filtered_sweep(
        self, matrix: Blocks, graph: Blocks, scales: np.ndarray, mode: np.ndarray, first: int, damping: float
    ) -> Blocks:
        """I - damping W F, for single entries. It takes the place of the graph's strengths.

        F has the matrix's entries where the graph has any, and the rest on its diagonal, such that F mode stays. W is
        the inverse of F's Gershgorin bounds with these scales, or of the diagonal 1 / scales² where that is more.
        """

    def upper_half(self, matrix: Blocks, first: int) -> Blocks:
        """The blocks right of the diagonal, and half of those on it. It takes the place of the ordered matrix."""

    def largest_nearby(self, graph: Blocks, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For each of these rows, the largest uint64 key among its columns."""

    def strongest_labels(self, graph: Blocks, labels: np.ndarray) -> np.ndarray:
        """For each row, the int64 label of its first strongest column that has one. -1 stands for none."""
