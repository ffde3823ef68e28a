"""`BlockLoops` in C: the arrays that c/blocks.c fills."""

import numpy as np

from pcg.kernels import _compiled  # type: ignore[attr-defined]
from pcg.kernels.blocks import Blocks, StrongPart


def product(left: Blocks, right: Blocks, most: int, ordered: bool) -> Blocks | None:
    starts = np.zeros(left.height + 1, np.int32)
    if not _compiled.count_product(_for_c(left), _for_c(right), min(most, 2**31 - 1), starts):
        return None
    values = np.empty((starts[-1], left.shape[0], right.shape[1]))
    result = Blocks(starts, np.empty(starts[-1], np.int32), values, right.width)
    _compiled.fill_product(_for_c(left), _for_c(right), ordered, _for_c(result))
    return result


def absolute_sums(matrix: Blocks, weights: np.ndarray) -> np.ndarray:
    sums = np.empty(matrix.height * matrix.shape[0])
    _compiled.absolute_sums(_for_c(matrix), weights, sums)
    return sums


def strong_part(matrix: Blocks, scales: np.ndarray, first: int, share: float, least: float) -> StrongPart:
    room = len(matrix.columns)
    starts, columns, places = np.zeros_like(matrix.starts), np.empty(room, np.int32), np.empty(room, np.int32)
    graph = Blocks(starts, columns, np.empty((room, 1, 1)), matrix.width)
    _compiled.strong_part(_for_c(matrix), scales, first, share, least, _for_c(graph), places)
    kept = starts[-1]
    return StrongPart(graph._replace(columns=columns[:kept], values=graph.values[:kept]), places[:kept])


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
