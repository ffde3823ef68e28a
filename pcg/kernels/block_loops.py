"""The leaf loops of multigrid's set-up, on rows of small dense blocks. These allocate what c/blocks.c fills.

Every sum runs in the order of the left row, so no result depends on the partition. A square matrix has its diagonal at
column `row + first`. Arrays that go with columns have the ghosts' values too.

SciPy's product is nearly as fast on single entries. But it takes twice as long on blocks, cannot stop when a product
fills in, and drops sums that cancel.
"""

from collections.abc import Sequence

import numpy as np

from pcg.kernels.layout import TALLEST
from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import unset, zeros
from pcg.kernels.parts import Part, by_rows, by_spans, filled_by_rows, looked_up, part_count, stacked

# Smaller pieces would give back only parts of huge pages, which the result cannot reuse.
_PIECES_PER_GROUPING = 16
# A product's loop takes about so many times as long for a value as the others do.
_COST_OF_PRODUCT = 4


def product(factors: Sequence[LocalRows], most: int) -> LocalRows | None:
    """Multiply two or three matrices, or return None if the product has more than `most` blocks.

    Its rows are sorted. Of three, the rows of the first two's product have their columns as they were met.
    """
    (left, *others), most = factors, min(most, 2**31 - 1)
    values = sum(factor.values.size for factor in factors)
    # Each thread has a sum for every column, and all those must not outweigh the factors.
    count = min(part_count(_COST_OF_PRODUCT * values), 1 + 2 * values // (1 + max(each.width for each in others)))
    found: dict[int, int] = {}

    def rows_of(part: Part) -> LocalRows:
        height, arguments = part.matrix.height, [*map(for_c, (part.matrix, *others))]
        result = LocalRows.empty(height, others[-1].width, (left.shape[0], others[-1].shape[1]))
        # Counting first would take a third more time. Most products fit at once; else the rows so far show the size.
        row, room = 0, min(3 * len(part.matrix.columns) + 100, most)
        while row < height and sum(found.copy().values()) <= most:
            result = result.with_room(result.starts[row], room)
            row = C.fill_product(for_c(result), row, room, *arguments)
            found[part.rows.start] = int(result.starts[row]) if row == height else room + 1
            # The parts grow in steps, so that together they stop soon after `most`.
            room = min(int(1.5 * room * height / (row + 1)) + 1, 256 * room, room + most // count + 1, most)
        return result.without_room()

    parts = by_rows(left, rows_of, count)
    return stacked(parts) if sum(found.values()) <= most else None


def transposed(matrix: LocalRows, columns: range) -> LocalRows:
    """Return the rows of the transpose that belong to these columns."""
    room = with_room_for(matrix, matrix.height, (matrix.shape[1], matrix.shape[0]))

    def rows_for(span: slice) -> LocalRows:
        rows = room._replace(starts=np.zeros(span.stop - span.start + 1, np.int32))
        first = C.fill_transpose(for_c(matrix), columns.start + span.start, for_c(rows))
        return LocalRows(rows.starts, room.columns[first:], room.values[first:], room.width)

    parts = by_spans(len(columns), matrix.values.size, rows_for)
    return stacked([part.without_room() for part in parts], parts[0])


def add(first: LocalRows, second: LocalRows) -> LocalRows:
    """Add two matrices whose rows are sorted. An entry that cancels stays in the pattern."""
    blocks = len(first.columns) + len(second.columns)
    room = LocalRows.empty(first.height, first.width, first.shape).with_room(0, blocks)

    def sum_of(part: Part) -> LocalRows:
        other = Part.of(second, part.rows.start, part.rows.stop)
        both = slice(part.blocks.start + other.blocks.start, part.blocks.stop + other.blocks.stop)
        rows = part._replace(blocks=both).in_room(room)
        C.fill_sum(for_c(part.matrix), for_c(other.matrix), for_c(rows))
        return rows.without_room()

    return stacked(by_rows(first, sum_of, part_count(room.values.size)), room)


def grouped(
    single: LocalRows, columns: np.ndarray, width: int, shape: tuple[int, int], starts: np.ndarray | None = None
) -> LocalRows:
    """Group single entries into sorted rows of `width` blocks. Column j becomes the single column columns[j].

    It may release `single`. It saves a pass to give the result's `starts`, as `starts_of_groups` finds them.
    """
    starts = starts_of_groups(single, columns, width, shape) if starts is None else starts
    tall, tables = shape[0], np.divmod(columns, shape[1])
    result = LocalRows.empty(0, width, shape)._replace(starts=starts).with_room(0, int(starts[-1]), zeros)

    def fill(part: Part) -> None:
        row = part.rows.start // tall
        # Piece by piece, the two forms are never held whole at once.
        for piece in part.matrix.pieces(_PIECES_PER_GROUPING, tall):
            first, row = row, row + piece.height // tall
            C.fill_groups(for_c(piece), *tables, for_c(result.between(first, row)))
            piece.release()

    by_rows(single, fill, together=tall)
    return result


def starts_of_groups(single: LocalRows, columns: np.ndarray, width: int, shape: tuple[int, int]) -> np.ndarray:
    """Count the blocks that `grouped` makes."""
    tables = np.divmod(columns, shape[1])

    def lengths_in(part: Part) -> np.ndarray:
        counted = LocalRows.empty(part.matrix.height // shape[0], width, shape)
        C.fill_groups(for_c(part.matrix), *tables, (*for_c(counted)[:-2], None, None))
        return counted.lengths

    return np.concatenate([[0], *by_rows(single, lengths_in, together=shape[0])]).cumsum(dtype=np.int32)


def in_singles(matrix: LocalRows) -> LocalRows | None:
    """Cut the blocks into single columns, in single precision. Returns None if that would change a value."""
    tall, wide = matrix.shape
    singles = unset(matrix.values.size, np.float32).reshape(-1, wide, tall)
    if tall > TALLEST or not all(
        by_rows(matrix, lambda part: C.single_columns(for_c(part.matrix), singles[part.blocks]))
    ):
        return None
    columns, width = matrix.columns, wide * matrix.width
    if wide > 1:
        columns = looked_up(np.arange(width, dtype=np.int32).reshape(-1, wide), columns).ravel()
    return LocalRows(wide * matrix.starts, columns, singles.reshape(-1, tall, 1), width)


def squares_times(matrix: LocalRows, weights: np.ndarray) -> np.ndarray:
    """Multiply a vector, which has a row for each column of blocks, by the squares of the entries."""
    sums = np.zeros((matrix.height, matrix.shape[0]))
    by_rows(matrix, lambda part: C.square_sums(for_c(part.matrix), weights, sums[part.rows]))
    return sums.ravel()


def diagonal(matrix: LocalRows, first: int) -> np.ndarray:
    """Return the diagonal blocks of a sorted matrix that has them all."""
    blocks = np.empty((matrix.height, *matrix.shape))
    by_rows(matrix, lambda part: C.diagonal(for_c(part.matrix), first + part.rows.start, blocks[part.rows]))
    return blocks


def upper_half(matrix: LocalRows, first: int) -> LocalRows:
    """Keep the blocks right of the diagonal, and half of those on it. It overwrites the sorted matrix, unless lent."""
    columns, values = (
        each if each.flags.writeable else unset(each.size, each.dtype.type).reshape(each.shape) for each in matrix[1:3]
    )
    room = LocalRows(matrix.starts, columns, values, matrix.width)
    return filled_by_rows(
        matrix, room, lambda part, half: C.upper_half(for_c(part.matrix), first + part.rows.start, for_c(half))
    )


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
    """Return arrays with room for as many blocks as the matrix has, as `filled_by_rows` takes them."""
    blocks = len(matrix.columns)
    values = unset(blocks * shape[0] * shape[1]).reshape(blocks, *shape)
    return LocalRows(matrix.starts, unset(blocks, np.int32), values, width)


def for_c(matrix: LocalRows) -> tuple[object, ...]:
    starts, columns, values, width = matrix
    return len(starts) - 1, width, *values.shape[1:], starts, columns, values
