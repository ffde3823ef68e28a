"""`BlockLoops` in C: the arrays that c/blocks.c fills."""

import numpy as np

from pcg.kernels import _compiled  # type: ignore[attr-defined]
from pcg.kernels.blocks import Blocks


def product(left: Blocks, right: Blocks, most: int, ordered: bool) -> Blocks | None:
    shape, most = (left.shape[0], right.shape[1]), min(most, 2**31 - 1)
    result = Blocks(np.zeros(left.height + 1, np.int32), np.empty(0, np.int32), np.empty((0, *shape)), right.width)
    # Counting first would take a third more time. The first rows show the size, and unused room takes no memory.
    row, room = 0, min(max(len(left.columns) // 64, 1000), most)
    while True:
        result = _with_room(result, result.starts[row], room)
        row = _compiled.fill_product(_for_c(left), _for_c(right), ordered, _for_c(result), row, room)
        if row == left.height:
            return _without_room(result)
        if room == most:
            return None
        room = min(int(1.5 * room * left.height / (row + 1)), 256 * room, most)


def _with_room(matrix: Blocks, used: int, room: int) -> Blocks:
    columns, values = np.empty(room, np.int32), np.empty((room, *matrix.shape))
    columns[:used], values[:used] = matrix.columns[:used], matrix.values[:used]
    return matrix._replace(columns=columns, values=values)


def _without_room(matrix: Blocks) -> Blocks:
    return matrix._replace(columns=matrix.columns[: matrix.starts[-1]], values=matrix.values[: matrix.starts[-1]])


def absolute_sums(matrix: Blocks, weights: np.ndarray) -> np.ndarray:
    sums = np.empty(matrix.height * matrix.shape[0])
    _compiled.absolute_sums(_for_c(matrix), weights, sums)
    return sums


def strong_part(matrix: Blocks, scales: np.ndarray, first: int, share: float, least: float) -> Blocks:
    room = len(matrix.columns)
    graph = Blocks(np.zeros_like(matrix.starts), np.empty(room, np.int32), np.empty((room, 1, 1)), matrix.width)
    _compiled.strong_part(_for_c(matrix), scales, first, share, least, _for_c(graph))
    return _without_room(graph)


def filtered_sweep(
    matrix: Blocks, graph: Blocks, scales: np.ndarray, mode: np.ndarray, first: int, damping: float
) -> Blocks:
    sweep = graph._replace(values=np.empty_like(graph.values))
    _compiled.filtered_sweep(_for_c(matrix), _for_c(sweep), scales, mode, first, damping)
    return sweep


def largest_nearby(graph: Blocks, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    largest = np.empty(len(rows), np.uint64)
    _compiled.largest_nearby(_for_c(graph), keys, np.ascontiguousarray(rows, np.int64), len(rows), largest)
    return largest


def strongest_labels(graph: Blocks, labels: np.ndarray) -> np.ndarray:
    result = np.empty(graph.height, np.int64)
    _compiled.strongest_labels(_for_c(graph), labels, result)
    return result


def _for_c(matrix: Blocks) -> tuple[object, ...]:
    return matrix.height, matrix.width, *matrix.shape, matrix.starts, matrix.columns, matrix.values
