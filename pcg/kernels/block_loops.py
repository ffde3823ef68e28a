"""`BlockLoops` in C. These functions allocate the arrays that c/blocks.c fills."""

from collections.abc import Sequence

import numpy as np

from pcg.kernels import _compiled  # type: ignore[attr-defined]
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import release, zeros

# Smaller pieces would give back only parts of huge pages, which the result cannot reuse.
_PIECES_A_GROUPING = 16


def product(factors: Sequence[LocalRows], most: int) -> LocalRows | None:
    left, right, most = factors[0], factors[-1], min(most, 2**31 - 1)
    result = LocalRows.empty(left.height, right.width, (left.shape[0], right.shape[1]))
    # Counting first would take a third more time. Most products fit at once; else the rows so far show the size.
    row, room = 0, min(3 * len(left.columns) + 100, most)
    while True:
        result = result.with_room(result.starts[row], room)
        row = _compiled.fill_product(for_c(result), row, room, *map(for_c, factors))
        if row == left.height:
            return result.without_room()
        if room == most:
            return None
        room = min(int(1.5 * room * left.height / (row + 1)), 256 * room, most)


def transposed(matrix: LocalRows, columns: range) -> LocalRows:
    tall, wide = matrix.shape
    result = LocalRows.empty(len(columns), matrix.height, (wide, tall)).with_room(0, len(matrix.columns))
    _compiled.fill_transpose(for_c(matrix), columns.start, for_c(result))
    return result.without_room()


def add(first: LocalRows, second: LocalRows) -> LocalRows:
    room = len(first.columns) + len(second.columns)
    result = LocalRows.empty(first.height, first.width, first.shape).with_room(0, room)
    _compiled.fill_sum(for_c(first), for_c(second), for_c(result))
    return result.without_room()


def grouped(single: LocalRows, columns: np.ndarray, width: int, shape: tuple[int, int]) -> LocalRows:
    result, tables = LocalRows.empty(single.height // shape[0], width, shape), np.divmod(columns, shape[1])
    _compiled.fill_groups(for_c(single), *tables, (*for_c(result)[:-2], None, None))
    result, row = result.with_room(0, int(result.starts[-1]), zeros), 0
    # Piece by piece, the two forms are never held whole at once.
    for piece in single.pieces(_PIECES_A_GROUPING, shape[0]):
        first, row = row, row + piece.height // shape[0]
        _compiled.fill_groups(for_c(piece), *tables, for_c(result.between(first, row)))
        piece.release()
    return result


def absolute_sums(matrix: LocalRows, weights: np.ndarray) -> np.ndarray:
    sums = np.empty(matrix.height * matrix.shape[0])
    _compiled.absolute_sums(for_c(matrix), weights, sums)
    return sums


def diagonal(matrix: LocalRows, first: int) -> np.ndarray:
    blocks = np.empty((matrix.height, *matrix.shape))
    _compiled.diagonal(for_c(matrix), first, blocks)
    return blocks


def upper_half(matrix: LocalRows, first: int) -> LocalRows:
    _compiled.upper_half(for_c(matrix), first)
    release(matrix.columns[matrix.starts[-1] :])
    release(matrix.values[matrix.starts[-1] :])
    return matrix.without_room()


def gather(values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
    _compiled.gather(values, positions, len(positions), result)


def conjugate_bases(matrices: np.ndarray, null_energy: float) -> np.ndarray:
    count, size, _ = matrices.shape
    bases = np.tile(np.eye(size), (count, 1, 1))
    _compiled.conjugate_bases(np.ascontiguousarray(matrices), count, size, null_energy, bases)
    return bases


def with_room_for(matrix: LocalRows, width: int, shape: tuple[int, int]) -> LocalRows:
    """Return empty rows with room for as many blocks as the matrix has."""
    return LocalRows.empty(matrix.height, width, shape).with_room(0, len(matrix.columns))


def for_c(matrix: LocalRows) -> tuple[object, ...]:
    return matrix.height, matrix.width, *matrix.shape, matrix.starts, matrix.columns, matrix.values
