"""The leaf loops of multigrid's set-up, on rows of small dense blocks. These allocate what c/blocks.c fills.

Every sum runs in the order of the left row, so no result depends on the partition. A square matrix has its diagonal at
column `row + first`. Arrays that go with columns have the ghosts' values too.

SciPy's product is nearly as fast on single entries. But it takes twice as long on blocks, cannot stop when a product
fills in, and drops sums that cancel.
"""

from collections.abc import Sequence

import numpy as np

from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import release, zeros

# Smaller pieces would give back only parts of huge pages, which the result cannot reuse.
_PIECES_PER_GROUPING = 16


def product(factors: Sequence[LocalRows], most: int) -> LocalRows | None:
    """Multiply two or three matrices, or return None if the product has more than `most` blocks.

    Its rows are sorted. Of three, the rows of the first two's product have their columns as they were met.
    """
    left, right, most = factors[0], factors[-1], min(most, 2**31 - 1)
    result = LocalRows.empty(left.height, right.width, (left.shape[0], right.shape[1]))
    # Counting first would take a third more time. Most products fit at once; else the rows so far show the size.
    row, room = 0, min(3 * len(left.columns) + 100, most)
    while True:
        result = result.with_room(result.starts[row], room)
        row = C.fill_product(for_c(result), row, room, *map(for_c, factors))
        if row == left.height:
            return result.without_room()
        if room == most:
            return None
        room = min(int(1.5 * room * left.height / (row + 1)), 256 * room, most)


def transposed(matrix: LocalRows, columns: range) -> LocalRows:
    """Return the rows of the transpose that belong to these columns."""
    tall, wide = matrix.shape
    result = LocalRows.empty(len(columns), matrix.height, (wide, tall)).with_room(0, len(matrix.columns))
    C.fill_transpose(for_c(matrix), columns.start, for_c(result))
    return result.without_room()


def add(first: LocalRows, second: LocalRows) -> LocalRows:
    """Add two matrices whose rows are sorted. An entry that cancels stays in the pattern."""
    room = len(first.columns) + len(second.columns)
    result = LocalRows.empty(first.height, first.width, first.shape).with_room(0, room)
    C.fill_sum(for_c(first), for_c(second), for_c(result))
    return result.without_room()


def grouped(single: LocalRows, columns: np.ndarray, width: int, shape: tuple[int, int]) -> LocalRows:
    """Group single entries into sorted rows of `width` blocks. Column j becomes the single column columns[j].

    It may release `single`.
    """
    result, tables = LocalRows.empty(single.height // shape[0], width, shape), np.divmod(columns, shape[1])
    C.fill_groups(for_c(single), *tables, (*for_c(result)[:-2], None, None))
    result, row = result.with_room(0, int(result.starts[-1]), zeros), 0
    # Piece by piece, the two forms are never held whole at once.
    for piece in single.pieces(_PIECES_PER_GROUPING, shape[0]):
        first, row = row, row + piece.height // shape[0]
        C.fill_groups(for_c(piece), *tables, for_c(result.between(first, row)))
        piece.release()
    return result


def diagonal(matrix: LocalRows, first: int) -> np.ndarray:
    """Return the diagonal blocks of a sorted matrix that has them all."""
    blocks = np.empty((matrix.height, *matrix.shape))
    C.diagonal(for_c(matrix), first, blocks)
    return blocks


def upper_half(matrix: LocalRows, first: int) -> LocalRows:
    """Keep the blocks right of the diagonal, and half of those on it. It overwrites the sorted matrix."""
    C.upper_half(for_c(matrix), first)
    release(matrix.columns[matrix.starts[-1] :])
    release(matrix.values[matrix.starts[-1] :])
    return matrix.without_room()


def conjugate_bases(matrices: np.ndarray, null_energy: float) -> np.ndarray:
    """For each of some dense matrices, find rows that are orthonormal in its inner product. It overwrites them.

    The rows come from elimination. One with at most `null_energy` for its squared length is normalized by that
    length instead, as if its unknown were held by a spring. LAPACK's bits would vary with its threads.
    """
    count, size, _ = matrices.shape
    bases = np.tile(np.eye(size), (count, 1, 1))
    C.conjugate_bases(np.ascontiguousarray(matrices), count, size, null_energy, bases)
    return bases


def with_room_for(matrix: LocalRows, width: int, shape: tuple[int, int]) -> LocalRows:
    """Return empty rows with room for as many blocks as the matrix has."""
    return LocalRows.empty(matrix.height, width, shape).with_room(0, len(matrix.columns))


def for_c(matrix: LocalRows) -> tuple[object, ...]:
    return matrix.height, matrix.width, *matrix.shape, matrix.starts, matrix.columns, matrix.values
