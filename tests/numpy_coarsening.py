"""NumPy twins of the functions in pcg/kernels/coarsening_loops.py, with the same bits.

Unlike `sum`, `bincount` and `cumsum` promise the order of their additions.
"""

import numpy as np

from pcg.kernels.coarsening_loops import NO_ROOT, ROOT, StrongFor
from pcg.kernels.local_rows import LocalRows, block_products


def scaled_blocks(matrix: LocalRows, factors: np.ndarray, first: int) -> tuple[LocalRows, np.ndarray]:
    rows, size = matrix.row_of_each(), matrix.shape[0]
    half = block_products(factors[rows + first], matrix.values)
    flipped = block_products(factors[matrix.columns], half.transpose(0, 2, 1))
    unknowns = np.broadcast_to(size * rows[:, None, None] + np.arange(size), flipped.shape)
    sums = np.bincount(unknowns.ravel(), np.abs(flipped).ravel(), matrix.height * size)
    values = np.where(matrix.columns == rows + first, 1, -np.sqrt(_sum_of_each(flipped * flipped)))
    return matrix._replace(values=values.reshape(-1, 1, 1)), sums.reshape(-1, size).astype(float)


def weighted(matrix: LocalRows, left: np.ndarray, right: np.ndarray) -> LocalRows:
    terms = left[matrix.row_of_each()] * block_products(matrix.values, right[matrix.columns])
    return matrix._replace(values=_sum_of_each(terms).reshape(-1, 1, 1))


def limits(couplings: LocalRows, share: float, floors: np.ndarray) -> np.ndarray:
    rows, values, lowest = couplings.row_of_each(), couplings.values.ravel(), np.zeros(couplings.height)
    np.minimum.at(lowest, rows, values)
    is_coupled = np.bincount(rows, np.abs(values) - values, couplings.height) >= 2 * floors
    return np.where((lowest < 0) & is_coupled, np.minimum(share * lowest, -np.finfo(float).tiny), -np.inf)


def strong_pattern(couplings: LocalRows, first: int, limits: np.ndarray, rule: StrongFor) -> LocalRows:
    own, values = couplings.row_of_each() + first, couplings.values.ravel()
    for_row, for_column = values <= limits[own], values <= limits[couplings.columns]
    is_strong = (for_column, for_row & for_column, for_row | for_column)[rule]
    pattern = couplings._replace(values=np.empty((len(values), 0, 0)))
    return pattern.where(is_strong | (couplings.columns == own))


def filtered(couplings: LocalRows, first: int, limits: np.ndarray) -> LocalRows:
    rows, values = couplings.row_of_each(), couplings.values.ravel().copy()
    is_diagonal = couplings.columns == rows + first
    is_strong = (values <= limits[rows + first]) & ~is_diagonal
    values[is_diagonal] = np.bincount(rows[~is_strong], values[~is_strong], couplings.height)
    return couplings._replace(values=values.reshape(-1, 1, 1)).where(is_strong | is_diagonal)


def largest_nearby(graph: LocalRows, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    chosen, largest = graph.picked(rows), np.zeros(len(rows), np.uint64)
    np.maximum.at(largest, chosen.row_of_each(), keys[chosen.columns])
    return largest


def pass_keys_on(graph: LocalRows, keys: np.ndarray, rows: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    largest = nearby[rows] = largest_nearby(graph, keys, rows)
    return rows[(largest != ROOT) & (largest != NO_ROOT)]


def settle_roots(graph: LocalRows, nearby: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
    largest = largest_nearby(graph, nearby, rows)
    wins, loses = largest == keys[rows], largest == ROOT
    keys[rows[wins]], keys[rows[loses]] = ROOT, NO_ROOT
    return rows[~(wins | loses)]


def strongest_labels(couplings: LocalRows, limits: np.ndarray, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    chosen, result = couplings.picked(rows), np.zeros(len(rows), np.uint64)
    offers = chosen.where((labels[chosen.columns] > 0) & (chosen.values.ravel() <= limits[rows][chosen.row_of_each()]))
    has_offer = offers.lengths > 0
    best = np.lexsort((offers.values.ravel(), offers.row_of_each()))[offers.starts[:-1][has_offer]]
    result[has_offer] = labels[offers.columns[best]]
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
    rows, values, height = couplings.row_of_each(), couplings.values.ravel(), couplings.height
    is_strong = values <= limits[rows + first]
    whole, strong = np.bincount(rows, values, height), np.bincount(rows, values * is_strong, height)
    bounds = np.maximum(np.abs(whole - strong) - strong, diagonal)
    columns = targets[np.where(is_strong, couplings.columns, rows + first)]
    result = _summed(rows, columns, couplings.values, height, width)
    rows = result.row_of_each()
    values = (result.columns == targets[rows + first]) - damping / bounds[rows] * result.values.ravel()
    return result._replace(values=values.reshape(-1, 1, 1))


def smoothed_blocks(
    matrix: LocalRows,
    first: int,
    targets: np.ndarray,
    is_strong: np.ndarray,
    vectors: np.ndarray,
    weights: np.ndarray,
    bases: np.ndarray,
) -> LocalRows:
    rows, size = matrix.row_of_each(), matrix.shape[0]
    columns = targets[np.where(is_strong, matrix.columns, rows + first)]
    # One term for each column of each block, since they are added one by one.
    terms = matrix.values.transpose(0, 2, 1)[..., None] * vectors[matrix.columns][:, :, None, :]
    terms = terms.reshape(-1, *vectors.shape[1:])
    result = _summed(np.repeat(rows, size), np.repeat(columns, size), terms, matrix.height, len(bases))
    rows = result.row_of_each()
    tentative = np.where((result.columns == targets[rows + first])[:, None, None], vectors[rows + first], 0)
    smoothed = tentative - block_products(weights[rows], result.values)
    return result._replace(values=block_products(smoothed, bases[result.columns]))


def direct_weights(
    filtered: LocalRows, first: int, targets: np.ndarray, width: int
) -> tuple[LocalRows, np.ndarray, np.ndarray]:
    rows, values, height = filtered.row_of_each(), filtered.values.ravel(), filtered.height
    is_diagonal, is_in_fine_row = filtered.columns == rows + first, targets[rows + first] == width
    to_coarse = is_in_fine_row & (targets[filtered.columns] < width)
    to_fine = is_in_fine_row & ~to_coarse & ~is_diagonal
    coarse_sums = np.bincount(rows, values * to_coarse, height)
    means = np.bincount(rows, values * to_fine, height) / np.maximum(np.bincount(rows, to_fine, height), 1)
    totals = np.where(coarse_sums < 0, coarse_sums + means, -1.0)
    weights = np.where(is_diagonal, 1, values / totals[rows]).reshape(-1, 1, 1)
    result = LocalRows(filtered.starts, targets[filtered.columns], weights, width)
    return result.where(to_coarse | (is_diagonal & ~is_in_fine_row)), totals, means / totals


def fine_weights(
    filtered: LocalRows, first: int, is_coarse: np.ndarray, totals: np.ndarray, shares: np.ndarray
) -> LocalRows:
    rows, values, height = filtered.row_of_each(), filtered.values.ravel(), filtered.height
    is_diagonal, is_in_fine_row = filtered.columns == rows + first, ~is_coarse[rows + first]
    others = np.where(is_diagonal | ~is_in_fine_row, 0, values)
    strong_sums, returned = (np.bincount(rows, terms, height) for terms in (others, others * shares[filtered.columns]))
    pivots = np.where(strong_sums < 0, returned + np.maximum(values[is_diagonal], -strong_sums), 1)
    on_diagonal = np.where(is_in_fine_row, totals[rows], -1)
    weights = np.where(is_diagonal, on_diagonal, values) / -pivots[rows]
    result = filtered._replace(values=weights.reshape(-1, 1, 1))
    return result.where(is_diagonal | (is_in_fine_row & ~is_coarse[filtered.columns]))


def truncated(matrix: LocalRows, most: int) -> LocalRows:
    rows, values, places = matrix.row_of_each(), matrix.values.ravel(), np.empty(len(matrix.columns), np.int64)
    places[np.lexsort((-values, rows))] = np.arange(len(rows)) - matrix.starts[rows]
    kept = matrix.where((places < most) & (values > 0))
    whole, rows = np.bincount(rows, values, matrix.height), kept.row_of_each()
    factors = whole[rows] / np.bincount(rows, kept.values.ravel(), matrix.height)[rows]
    return kept._replace(values=kept.values * factors[:, None, None])


def _sum_of_each(blocks: np.ndarray) -> np.ndarray:
    return np.cumsum(blocks.reshape(len(blocks), blocks.shape[1] * blocks.shape[2]), axis=1)[:, -1]


def _summed(rows: np.ndarray, columns: np.ndarray, terms: np.ndarray, height: int, width: int) -> LocalRows:
    """Add up the terms of each row and column in their order, and leave out column `width`."""
    kept = columns < width
    positions, places = np.unique(rows[kept].astype(np.int64) * width + columns[kept], return_inverse=True)
    values = np.zeros((len(positions), *terms.shape[1:]))
    np.add.at(values, places, terms[kept])
    return LocalRows.at_positions(positions, values, height, width)


def triangular_factors(aggregates, dependent):
    count, size = aggregates.shape
    vectors = np.ascontiguousarray(aggregates.values.transpose(1, 0, 2)).reshape(count, -1)
    lengths = size * aggregates.lengths
    owners = np.repeat(np.arange(len(lengths)), lengths)
    triangles, inverses = np.zeros((count, len(lengths), count)), np.tile(np.eye(count), (len(lengths), 1, 1))

    def dots(left, right):
        # Unlike a sum of NumPy's, this one promises its order.
        return np.bincount(owners, left * right, len(lengths))

    for j, vector in enumerate(vectors):
        before = np.sqrt(dots(vector, vector))
        for i in range(j):
            shares = triangles[j, :, i] = dots(vectors[i], vector)
            vector -= np.repeat(shares, lengths) * vectors[i]
            inverses[:, :, j] -= shares[:, None] * inverses[:, :, i]
        norms = np.sqrt(dots(vector, vector)) if j else before
        triangles[j, :, j] = np.where(norms > dependent * before, norms, 0)
        divisors = np.where(norms > dependent * before, norms, np.inf)
        vector /= np.repeat(divisors, lengths)
        inverses[:, :, j] /= divisors[:, None]
    return triangles.reshape(count, -1), inverses
