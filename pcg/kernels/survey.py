"""The NumPy fallback of c/survey.c."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from pcg.base.hashing import mix
from pcg.kernels.layout import Survey
from pcg.kernels.local_rows import LocalRows

# Temporaries of this many entries stay in cache, and out of the peak memory.
_CHUNK = 1 << 15


def chunks(indptr: np.ndarray) -> Iterator[tuple[np.ndarray, slice]]:
    """Walk through the entries in chunks. Each gives its entries' local rows, and their span in the CSR arrays."""
    cuts = np.searchsorted(indptr, np.arange(0, indptr[-1], _CHUNK, dtype=indptr.dtype))
    for first, last in pairwise([*np.unique(cuts).tolist(), len(indptr) - 1]):
        lengths = np.diff(indptr[first : last + 1])
        yield np.repeat(np.arange(first, last), lengths), slice(indptr[first], indptr[last])


def survey(csr: sparse.csr_array, first_row: int) -> Survey:
    asymmetry = fingerprint = pattern = 0
    off_diagonal = np.zeros(csr.shape[0])
    for rows, span in chunks(csr.indptr):
        rows += first_row
        columns, values = csr.indices[span], csr.data[span]
        side = np.sign(columns - rows)
        key = ((np.minimum(rows, columns) << 32) + np.maximum(rows, columns)).view(np.uint64)
        key *= np.uint64(0x9E3779B97F4A7C15)
        pattern += int((key ^ key >> np.uint64(29)).sum())
        _add_magnitudes(off_diagonal, rows - first_row, values, side != 0)
        with np.errstate(all="ignore"):
            if values.dtype.kind == "c":
                asymmetry += int(np.count_nonzero(values.imag[side == 0]))
                key = mix(key ^ _bits_of(values.imag * side))
            hashes = mix(key ^ _bits_of(values.real)).view(np.int64) * (values != 0)
        asymmetry += int(hashes @ side)
        fingerprint += int(hashes @ (1 + (side < 0)))
    diagonal = csr.diagonal(first_row) if csr.shape[0] else np.zeros(0, csr.dtype)
    return Survey(diagonal, off_diagonal, asymmetry % 2**64, fingerprint % 2**64, pattern % 2**64)


def average_with_mirror(
    rows: LocalRows, mirrored: np.ndarray, scales: np.ndarray, first: int
) -> tuple[float, np.ndarray]:
    worst, off_diagonal = 0.0, np.zeros(rows.height)
    for numbers, span in chunks(rows.starts):
        values, weights = rows.values[span, 0, 0], scales[numbers + first] * scales[rows.columns[span]]
        with np.errstate(over="ignore"):
            worst = float((np.abs(values - mirrored[span]) * weights).max(initial=worst))
        mirrored[span] = values * 0.5 + mirrored[span] * 0.5
        _add_magnitudes(off_diagonal, numbers, mirrored[span], rows.columns[span] != numbers + first)
    return worst, off_diagonal


def coupling_ratios(values: np.ndarray, row_size: np.ndarray, column_size: np.ndarray) -> np.ndarray:
    """Divide the entries' magnitudes by those of their rows' diagonals.

    An entry that dwarfs its column's diagonal counts for more: that is bad scaling, which a penalty is not.
    """
    with np.errstate(all="ignore"):
        ratios = np.clip(values / row_size * np.maximum(values / column_size, 1), 1e-300, 1e300)
    return np.where(values > 0, ratios, 0)


def coupling(rows: LocalRows, row_size: np.ndarray, column_size: np.ndarray, first: int) -> np.ndarray:
    sums = np.zeros(len(row_size))
    for numbers, span in chunks(rows.starts):
        is_diagonal, entries = rows.columns[span] == numbers + first, rows.values[span, 0, 0]
        values = np.where(is_diagonal, 0, np.abs(entries))
        ratios = coupling_ratios(values, row_size[numbers], column_size[rows.columns[span]])
        np.add.at(sums, numbers, ratios)
    return np.minimum(sums, 1e300)


def _add_magnitudes(sums: np.ndarray, rows: np.ndarray, values: np.ndarray, counted: np.ndarray) -> None:
    with np.errstate(all="ignore"):
        np.add.at(sums, rows, np.where(counted, np.abs(values.real) + np.abs(values.imag), 0))


def _bits_of(values: np.ndarray) -> np.ndarray:
    return (values + 0.0).view(np.uint64)
