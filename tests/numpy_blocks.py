"""NumPy twins of the functions in pcg/kernels/block_loops.py, with the same bits."""

import sys
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pcg.kernels.local_rows import LocalRows

_TERMS_AT_ONCE = 1 << 20
_PIECES_A_PRODUCT = 24


def product(factors: Sequence[LocalRows], most: int) -> LocalRows | None:
    left, *middle, right = factors
    if not middle:
        return _product(left, right, most)
    pieces: list[LocalRows] = []
    # The product on the way is never held whole.
    for piece in left.pieces(_PIECES_A_PRODUCT):
        on_the_way = _product(piece, middle[0], sys.maxsize, ordered=False)
        if not (done := on_the_way and _product(on_the_way, right, most - sum(len(each.columns) for each in pieces))):
            return None
        pieces.append(done)
    parts = zip(*((each.lengths, each.columns, each.values) for each in pieces), strict=True)
    lengths, columns, values = map(np.concatenate, parts)
    return LocalRows.of(lengths, columns, values, right.width)


def transposed(matrix: LocalRows, columns: range) -> LocalRows:
    carried = np.arange(len(matrix.columns)).reshape(-1, 1, 1)
    flipped = matrix._replace(values=carried).transposed(columns)
    return flipped._replace(values=np.ascontiguousarray(matrix.values[flipped.values.ravel()].transpose(0, 2, 1)))


def _product(left: LocalRows, right: LocalRows, most: int, ordered: bool = True) -> LocalRows | None:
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
    positions, shape = np.concatenate(pieces), (left.shape[0], right.shape[1])
    found, order = LocalRows.from_scipy(left.as_csr() @ right.as_csr(), shape), np.argsort(positions)
    values = np.zeros((len(positions), *shape))
    values[order[np.searchsorted(positions[order], _positions(found))]] = found.values
    return LocalRows.at_positions(positions, values, left.height, right.width)


def add(first: LocalRows, second: LocalRows) -> LocalRows:
    positions = np.union1d(_positions(first), _positions(second))
    values = np.zeros((len(positions), *first.shape))
    for term in (first, second):
        values[np.searchsorted(positions, _positions(term))] += term.values
    return LocalRows.at_positions(positions, values, first.height, first.width)


def grouped(single: LocalRows, columns: np.ndarray, width: int, shape: tuple[int, int]) -> LocalRows:
    return LocalRows.from_scipy(
        single._replace(columns=columns[single.columns], width=width * shape[1]).as_csr(), shape
    )


def diagonal(matrix: LocalRows, first: int) -> np.ndarray:
    return matrix.values[matrix.positions_of(np.arange(matrix.height) + first)]


def upper_half(matrix: LocalRows, first: int) -> LocalRows:
    half = matrix.where(matrix.columns >= matrix.row_of_each() + first)
    half.values[half.starts[:-1]] /= 2
    return half


def conjugate_bases(matrices: np.ndarray, null_energy: float) -> np.ndarray:
    count, size, _ = matrices.shape
    bases = np.tile(np.eye(size), (count, 1, 1))
    for k in range(size):
        rows, energies = bases[:, k : k + 1, : k + 1], matrices[:, k : k + 1, k : k + 1]
        # Unlike a sum of NumPy's, this one promises its order.
        squared_lengths = np.cumsum(rows * rows, axis=2)[:, :, -1:]
        is_null = ~(energies > null_energy * squared_lengths)
        multipliers = matrices[:, k + 1 :, k : k + 1] / np.where(is_null, np.inf, energies)
        matrices[:, k + 1 :, k + 1 :] -= multipliers * matrices[:, k : k + 1, k + 1 :]
        bases[:, k + 1 :, : k + 1] -= multipliers * rows
        rows /= np.sqrt(np.where(is_null, squared_lengths, energies))
    return bases


def _positions(matrix: LocalRows) -> np.ndarray:
    return matrix.row_of_each().astype(np.int64) * matrix.width + matrix.columns
