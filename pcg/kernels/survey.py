"""The NumPy twin of c/survey.c."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from pcg.kernels.layout import Survey

# Temporaries of this many entries stay in cache, and out of the peak memory.
_CHUNK = 1 << 15


def chunks(csr: sparse.csr_array) -> Iterator[tuple[np.ndarray, slice]]:
    """A few entries at a time: the local row of each, and their place in the CSR arrays."""
    indptr = csr.indptr
    cuts = np.searchsorted(indptr, np.arange(0, indptr[-1], _CHUNK, dtype=indptr.dtype))
    for first, last in pairwise([*np.unique(cuts).tolist(), csr.shape[0]]):
        lengths = np.diff(indptr[first : last + 1])
        yield np.repeat(np.arange(first, last), lengths), slice(indptr[first], indptr[last])


def survey(csr: sparse.csr_array, first_row: int) -> Survey:
    total = 0
    for rows, span in chunks(csr):
        rows += first_row
        columns, values = csr.indices[span], csr.data[span]
        side = np.sign(columns - rows)
        key = ((np.minimum(rows, columns) << 32) + np.maximum(rows, columns)).view(np.uint64)
        key *= np.uint64(0x9E3779B97F4A7C15)
        with np.errstate(invalid="ignore"):
            if values.dtype.kind == "c":
                total += int(np.count_nonzero(values.imag[side == 0]))
                key = _mix(key ^ _bits_of(values.imag * side))
            total += int(_mix(_mix(key ^ _bits_of(values.real))).view(np.int64) @ (side * (values != 0)))
    diagonal = csr.diagonal(first_row) if csr.shape[0] else np.zeros(0, csr.dtype)
    return Survey(diagonal, total % 2**64)


def _mix(keys: np.ndarray) -> np.ndarray:
    keys = (keys ^ keys >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
    return keys ^ keys >> np.uint64(29)


def _bits_of(values: np.ndarray) -> np.ndarray:
    return (values + 0.0).view(np.uint64)
