"""`CoarseningLoops` in C. These functions allocate the arrays that c/coarsening.c fills."""

import numpy as np

from pcg.kernels import _compiled  # type: ignore[attr-defined]
from pcg.kernels.block_loops import for_c, with_room_for
from pcg.kernels.coarsening import StrongFor
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import unset


def scaled_blocks(matrix: LocalRows, factors: np.ndarray, first: int) -> tuple[LocalRows, np.ndarray]:
    values, sums = unset(len(matrix.columns)), np.zeros((matrix.height, matrix.shape[0]))
    _compiled.scaled_blocks(for_c(matrix), factors, first, sums, values)
    return matrix._replace(values=values.reshape(-1, 1, 1)), sums


def weighted(matrix: LocalRows, left: np.ndarray, right: np.ndarray) -> LocalRows:
    values = unset(len(matrix.columns))
    _compiled.weighted(for_c(matrix), left, right, left.shape[2], values)
    return matrix._replace(values=values.reshape(-1, 1, 1))


def limits(couplings: LocalRows, share: float, floors: np.ndarray) -> np.ndarray:
    result = np.empty(couplings.height)
    _compiled.limits(for_c(couplings), share, floors, result)
    return result


def strong_pattern(couplings: LocalRows, first: int, limits: np.ndarray, rule: StrongFor) -> LocalRows:
    graph = with_room_for(couplings, couplings.width, (0, 0))
    _compiled.strong_part(for_c(couplings), first, limits, rule, for_c(graph))
    return graph.without_room()


def filtered(couplings: LocalRows, first: int, limits: np.ndarray) -> LocalRows:
    result = with_room_for(couplings, couplings.width, (1, 1))
    _compiled.filtered(for_c(couplings), first, limits, for_c(result))
    return result.without_room()


def largest_nearby(graph: LocalRows, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    largest = np.empty(len(rows), np.uint64)
    _compiled.largest_nearby(for_c(graph), keys, np.ascontiguousarray(rows, np.int32), len(rows), largest)
    return largest


def pass_keys_on(graph: LocalRows, keys: np.ndarray, rows: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(rows, np.int32)
    return rows[: _compiled.pass_keys_on(for_c(graph), keys, rows, len(rows), nearby)]


def settle_roots(graph: LocalRows, nearby: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(rows, np.int32)
    return rows[: _compiled.settle_roots(for_c(graph), nearby, rows, len(rows), keys)]


def strongest_labels(couplings: LocalRows, limits: np.ndarray, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    result, rows = np.empty(len(rows), np.uint64), np.ascontiguousarray(rows, np.int32)
    _compiled.strongest_labels(for_c(couplings), limits, labels, rows, len(rows), result)
    return result


def smoothed_entries(
    couplings: LocalRows,
    first: int,
    limits: np.ndarray,
    targets: np.ndarray,
    width: int,
    diagonal: np.ndarray,
    damping: float,
) -> LocalRows:
    result = with_room_for(couplings, width, (1, 1))
    _compiled.smoothed_entries(for_c(couplings), first, limits, targets, diagonal, damping, for_c(result))
    return result.without_room()


def smoothed_blocks(
    matrix: LocalRows,
    first: int,
    targets: np.ndarray,
    is_strong: np.ndarray,
    vectors: np.ndarray,
    weights: np.ndarray,
    bases: np.ndarray,
) -> LocalRows:
    result = with_room_for(matrix, len(bases), (vectors.shape[1], vectors.shape[2]))
    _compiled.smoothed_blocks(for_c(matrix), first, targets, is_strong, vectors, weights, bases, for_c(result))
    return result.without_room()


def direct_weights(
    filtered: LocalRows, first: int, targets: np.ndarray, width: int
) -> tuple[LocalRows, np.ndarray, np.ndarray]:
    result, (totals, shares) = with_room_for(filtered, width, (1, 1)), np.empty((2, filtered.height))
    _compiled.direct_weights(for_c(filtered), first, targets, for_c(result), totals, shares)
    return result.without_room(), totals, shares


def fine_weights(
    filtered: LocalRows, first: int, is_coarse: np.ndarray, totals: np.ndarray, shares: np.ndarray
) -> LocalRows:
    result = with_room_for(filtered, filtered.width, (1, 1))
    _compiled.fine_weights(for_c(filtered), first, is_coarse, for_c(result), totals, shares)
    return result.without_room()


def truncated(matrix: LocalRows, most: int) -> LocalRows:
    _compiled.keep_largest(for_c(matrix), most)
    return matrix.without_room()
