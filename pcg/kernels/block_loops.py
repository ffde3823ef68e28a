"""`BlockLoops` in C. These functions allocate the arrays that c/blocks.c fills."""

import numpy as np

from pcg.kernels import _compiled  # type: ignore[attr-defined]
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import release, zeros

# Smaller pieces would give back only parts of huge pages, which the result cannot reuse.
_PIECES_A_GROUPING = 16


def product(left: LocalRows, right: LocalRows, most: int, ordered: bool) -> LocalRows | None:
    shape, most = (left.shape[0], right.shape[1]), min(most, 2**31 - 1)
    result = LocalRows.empty(left.height, right.width, shape)
    # Counting first would take a third more time. Most products fit at once; else the rows so far show the size.
    row, room = 0, min(3 * len(left.columns) + 100, most)
    while True:
        result = result.with_room(result.starts[row], room)
        row = _compiled.fill_product(_for_c(left), _for_c(right), ordered, _for_c(result), row, room)
        if row == left.height:
            return result.between(0, row)
        if room == most:
            return None
        room = min(int(1.5 * room * left.height / (row + 1)), 256 * room, most)


def product_on(pattern: LocalRows, left: LocalRows, right: LocalRows) -> LocalRows:
    values = zeros(len(pattern.columns) * left.shape[0] * right.shape[1])
    result = pattern._replace(values=values.reshape(-1, *pattern.shape))
    _compiled.refill_product(_for_c(left), _for_c(right), _for_c(result))
    return result


def add(first: LocalRows, second: LocalRows) -> LocalRows:
    room = len(first.columns) + len(second.columns)
    result = LocalRows.empty(first.height, first.width, first.shape).with_room(0, room)
    _compiled.fill_sum(_for_c(first), _for_c(second), _for_c(result))
    return result.between(0, result.height)


def grouped(single: LocalRows, columns: np.ndarray, width: int, shape: tuple[int, int]) -> LocalRows:
    result, tables = LocalRows.empty(single.height // shape[0], width, shape), np.divmod(columns, shape[1])
    _compiled.fill_groups(_for_c(single), *tables, (*_for_c(result)[:-2], None, None))
    result, row = result.with_room(0, int(result.starts[-1])), 0
    # Piece by piece, the two forms are never held whole at once.
    for piece in single.pieces(_PIECES_A_GROUPING, shape[0]):
        first, row = row, row + piece.height // shape[0]
        _compiled.fill_groups(_for_c(piece), *tables, _for_c(result.between(first, row)))
        piece.release()
    return result


def absolute_sums(matrix: LocalRows, weights: np.ndarray) -> np.ndarray:
    sums = np.empty(matrix.height * matrix.shape[0])
    _compiled.absolute_sums(_for_c(matrix), weights, sums)
    return sums


def strong_part(matrix: LocalRows, scales: np.ndarray, first: int, share: float, least: float) -> LocalRows:
    graph = LocalRows.empty(matrix.height, matrix.width, (1, 1)).with_room(0, len(matrix.columns))
    _compiled.strong_part(_for_c(matrix), scales, first, share, least, _for_c(graph))
    return graph.between(0, graph.height)


def filtered_jacobi(
    matrix: LocalRows, graph: LocalRows, scales: np.ndarray, near_null: np.ndarray, first: int, damping: float
) -> LocalRows:
    _compiled.filtered_jacobi(_for_c(matrix), _for_c(graph), scales, near_null, first, damping)
    return graph


def upper_half(matrix: LocalRows, first: int) -> LocalRows:
    _compiled.upper_half(_for_c(matrix), first)
    release(matrix.columns[matrix.starts[-1] :])
    release(matrix.values[matrix.starts[-1] :])
    return matrix.between(0, matrix.height)


def gather(values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
    _compiled.gather(values, positions, len(positions), result)


def conjugate_basis(matrix: np.ndarray, null_energy: float) -> np.ndarray:
    basis = np.eye(len(matrix))
    _compiled.conjugate_basis(matrix, len(matrix), null_energy, basis)
    return basis


def largest_nearby(graph: LocalRows, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    largest = np.empty(len(rows), np.uint64)
    _compiled.largest_nearby(_for_c(graph), keys, np.ascontiguousarray(rows, np.int64), len(rows), largest)
    return largest


def strongest_labels(graph: LocalRows, labels: np.ndarray) -> np.ndarray:
    result = np.empty(graph.height, np.int64)
    _compiled.strongest_labels(_for_c(graph), labels, result)
    return result


def _for_c(matrix: LocalRows) -> tuple[object, ...]:
    return matrix.height, matrix.width, *matrix.shape, matrix.starts, matrix.columns, matrix.values
