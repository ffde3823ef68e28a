"""The NumPy fallback of c/blocks.c, which implements `BlockLoops`."""

from itertools import pairwise

import numpy as np

from pcg.kernels.local_rows import LocalRows

_TERMS_AT_ONCE = 1 << 20


def product(left: LocalRows, right: LocalRows, most: int, ordered: bool) -> LocalRows | None:
    # SciPy drops the sums that cancel, and has an order of its own. So the pattern is found apart, and in pieces.
    terms_before = np.append(0, np.cumsum(right.lengths[left.columns]))[left.starts]
    cuts = np.unique(np.searchsorted(terms_before, np.arange(0, terms_before[-1], _TERMS_AT_ONCE)))
    pattern, pieces, size = right._replace(values=np.empty((len(right.columns), 0, 0))), [np.zeros(0, np.int64)], 0
    for first, last in pairwise([*cuts.tolist(), left.height]):
        rows = np.repeat(np.arange(first, last), np.diff(terms_before[first : last + 1]))
        terms = rows * right.width + pattern.picked(left.between(first, last).columns).columns
        positions, first_terms = np.unique(terms, return_index=True)
        pieces.append(positions if ordered else terms[np.sort(first_terms)])
        size += len(positions)
        if size > most:
            return None
    shape = left.shape[0], right.shape[1]
    return product_on(
        _at_positions(np.concatenate(pieces), np.empty((0, *shape)), left.height, right.width), left, right
    )


def product_on(pattern: LocalRows, left: LocalRows, right: LocalRows) -> LocalRows:
    found, positions = LocalRows.from_scipy(left.as_csr() @ right.as_csr(), pattern.shape), _positions(pattern)
    order, values = np.argsort(positions), np.zeros((len(positions), *pattern.shape))
    values[order[np.searchsorted(positions[order], _positions(found))]] = found.values
    return pattern._replace(values=values)


def add(first: LocalRows, second: LocalRows) -> LocalRows:
    positions = np.union1d(_positions(first), _positions(second))
    values = np.zeros((len(positions), *first.shape))
    for term in (first, second):
        values[np.searchsorted(positions, _positions(term))] += term.values
    return _at_positions(positions, values, first.height, first.width)


def grouped(single: LocalRows, columns: np.ndarray, width: int, shape: tuple[int, int]) -> LocalRows:
    return LocalRows.from_scipy(
        single._replace(columns=columns[single.columns], width=width * shape[1]).as_csr(), shape
    )


def absolute_sums(matrix: LocalRows, weights: np.ndarray) -> np.ndarray:
    return matrix._replace(values=np.abs(matrix.values)).as_csr() @ weights.ravel()


def strong_part(matrix: LocalRows, scales: np.ndarray, first: int, share: float, least: float) -> LocalRows:
    rows, size = matrix.row_of_each(), matrix.shape[0]
    scales = scales.reshape(-1, size)
    scaled = scales[rows + first, :, None] * matrix.values * scales[matrix.columns, None, :]
    entries = scaled.reshape(len(rows), size * size).T
    strengths = np.maximum(-entries[0], 0) if size == 1 else np.sqrt(sum(entries * entries))
    diagonal = matrix.columns == rows + first
    strengths[diagonal] = 0
    largest = np.zeros(matrix.height)
    np.maximum.at(largest, rows, strengths)
    limits = np.where(np.bincount(rows, strengths, matrix.height) >= least, share * largest, np.inf)
    strengths[diagonal] = np.inf
    places = np.flatnonzero(strengths >= limits[rows])
    lengths = np.bincount(rows[places], minlength=matrix.height)
    return LocalRows.of(lengths, matrix.columns[places], strengths[places, None, None], matrix.width)


def filtered_jacobi(
    matrix: LocalRows, graph: LocalRows, scales: np.ndarray, near_null: np.ndarray, first: int, damping: float
) -> LocalRows:
    places, own = np.searchsorted(_positions(matrix), _positions(graph)), np.arange(matrix.height) + first
    step, weak = graph._replace(values=matrix.values[places]), matrix._replace(values=matrix.values.copy())
    weak.values[places] = 0
    values, diagonal, scales = step.values.ravel(), step.positions_of(own), scales.ravel()
    values[diagonal] += weak.as_csr() @ near_null / np.where(np.abs(near_null[own]) > 1e-100, near_null[own], np.inf)
    values *= np.repeat(-damping * scales[own] / np.maximum(absolute_sums(step, scales), 1 / scales[own]), step.lengths)
    values[diagonal] += 1
    return step


def upper_half(matrix: LocalRows, first: int) -> LocalRows:
    rows = matrix.row_of_each()
    kept = matrix.columns >= rows + first
    lengths = np.bincount(rows[kept], minlength=matrix.height)
    half = LocalRows.of(lengths, matrix.columns[kept], matrix.values[kept], matrix.width)
    half.values[half.starts[:-1]] /= 2
    return half


def gather(values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
    result[:] = np.append(values, 0.0)[positions]


def conjugate_basis(matrix: np.ndarray, null_energy: float) -> np.ndarray:
    basis = np.eye(len(matrix))
    for k in range(len(matrix)):
        row, energy = basis[k, : k + 1], matrix[k, k]
        # Unlike a sum of NumPy's, this one promises its order.
        squared_length = np.cumsum(row * row)[-1]
        if energy > null_energy * squared_length:
            multipliers = matrix[k + 1 :, k, None] / energy
            matrix[k + 1 :, k + 1 :] -= multipliers * matrix[k, k + 1 :]
            basis[k + 1 :, : k + 1] -= multipliers * row
        else:
            energy = squared_length
        row /= np.sqrt(energy)
    return basis


def largest_nearby(graph: LocalRows, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    chosen, largest = graph.picked(rows), np.zeros(len(rows), np.uint64)
    np.maximum.at(largest, chosen.row_of_each(), keys[chosen.columns])
    return largest


def strongest_labels(graph: LocalRows, labels: np.ndarray) -> np.ndarray:
    labelled = np.flatnonzero(labels[graph.columns] >= 0)
    rows = graph.row_of_each()[labelled]
    order = np.lexsort((-graph.values.ravel()[labelled], rows))
    best = order[np.flatnonzero(np.diff(rows[order], prepend=-1))]
    result = np.full(graph.height, -1, np.int64)
    result[rows[best]] = labels[graph.columns[labelled[best]]]
    return result


def _at_positions(positions: np.ndarray, values: np.ndarray, height: int, width: int) -> LocalRows:
    rows, columns = np.divmod(positions, max(width, 1))
    return LocalRows.of(np.bincount(rows, minlength=height), columns, values, width)


def _positions(matrix: LocalRows) -> np.ndarray:
    return matrix.row_of_each().astype(np.int64) * matrix.width + matrix.columns
