"""Storing whole rows in slices of 8."""

import numpy as np

from pcg.base.arrays import distinct
from pcg.base.errors import InputError
from pcg.base.hashing import spread_sample
from pcg.kernels.forms import SlicedRows
from pcg.kernels.layout import SLICE, TILE, Layout, aligned_zeros
from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.parts import by_spans

KINDS = ("diagonals", "columns", "windows", "scattered")
ENTRY_TERMS = np.array([1, 1, 3, 1])
ENTRY_WORDS = np.array([2, 2, 8, 10])
# The relative time of one entry of each kind. Only AVX-512 permutes a window in one instruction.
ENTRY_COSTS = {"avx512": (1.2, 0.95, 2.6, 3.0), "avx2": (1.0, 0.9, 10.0, 2.5), "generic": (1.0, 0.9, 8.0, 1.8)}
MOST_BANDS = 16
# A smaller matrix stays in cache without them.
_LEAST_BANDED_ROWS = 8192
_WORDS_READ_AHEAD = 256


def slice_rows(rows: LocalRows, first: int, instruction_set: str) -> SlicedRows:
    """Pack the rows into slices. `first` is the column of the rank's first own entry."""
    result, csr = Layout(rows.height), rows.for_c(first)
    slices = np.zeros((result.padded // SLICE, 3), np.int32)
    costs = ENTRY_COSTS[instruction_set]
    by_spans(len(slices), len(rows.values), lambda span: C.plan(csr, costs, slices, span.start, span.stop))
    entries, kinds = np.divmod(slices[:, 0], len(KINDS))

    may_have_bands = rows.height >= _LEAST_BANDED_ROWS and _is_mostly_diagonals(kinds)
    bands = _bands(rows, first) if may_have_bands else np.zeros(0, np.int32)
    # The odd number of cache lines keeps the bands out of each other's cache sets.
    band_length = result.padded + 9 * SLICE
    most_words = int(entries @ ENTRY_WORDS[kinds])
    most_values = SLICE * int(entries @ ENTRY_TERMS[kinds]) + len(bands) * band_length
    if max(most_words, most_values) >= 2**31:
        raise InputError(f"{len(rows.values):,} nonzeros are too many for one rank; use more ranks")

    # Repeats are stored once, so the ends of these arrays are never touched and take no memory.
    patterns, values = (aligned_zeros((most_words + _WORDS_READ_AHEAD) // 2).view(np.int32), aligned_zeros(most_values))
    words, numbers = C.pack(csr, bands, len(bands), band_length, slices, len(slices), patterns, values)
    return SlicedRows(slices, patterns[:words], values[:numbers])


def is_stencil(rows: LocalRows) -> bool:
    """Tell whether the rows look like a stencil's. Slices are then the best storage, and quick to make."""
    return C.regularity(rows.for_c(0)) > 0.7


def estimated_costs(rows: LocalRows, layout: Layout, instruction_set: str) -> tuple[float, float]:
    """Estimate the sum of ENTRY_COSTS and the bytes that the slices would have, from a sample of tiles."""
    tiles = spread_sample(layout.tiles, min(4 + layout.tiles // 32, 64))
    chosen = (TILE * tiles[:, None] + np.arange(TILE)).ravel()
    chosen = chosen[chosen < layout.rows]
    sample = rows.picked(chosen)
    sample.columns[:] -= np.repeat(chosen - np.arange(len(chosen)), sample.lengths)

    sliced, scale = slice_rows(sample, layout.first, instruction_set), len(rows.values) / len(sample.values)
    entries, kinds = np.divmod(sliced.slices[:, 0], len(KINDS))
    # In the whole matrix the lower diagonals find their values in the bands.
    mirrored = 8 * len(chosen) * np.count_nonzero(_bands(sample, layout.first)) if _is_mostly_diagonals(kinds) else 0
    return scale * (entries @ np.take(ENTRY_COSTS[instruction_set], kinds)), scale * (sliced.nbytes - mirrored)


def is_mostly_irregular(sliced: SlicedRows) -> bool:
    """Tell whether most terms are in windows or scattered. Those hold many zeros, which only fill a vector's lanes."""
    entries, kinds = np.divmod(sliced.slices[:, 0], len(KINDS))
    terms = entries * ENTRY_TERMS[kinds]
    return bool(2 * terms[kinds >= KINDS.index("windows")].sum() > terms.sum())


def _is_mostly_diagonals(kinds: np.ndarray) -> bool:
    return int(np.count_nonzero(kinds)) < len(kinds) / 2


def _bands(rows: LocalRows, first: int) -> np.ndarray:
    """Find the nearly full upper diagonals in a sample of rows. There are none if the values repeat anyway."""
    sample = spread_sample(rows.height, 128)
    starts, columns, values, _ = rows.picked(sample)
    offsets = columns - np.repeat(sample + first, np.diff(starts))
    if len(distinct(values.ravel())) < len(values) / 4:
        return np.zeros(0, np.int32)
    diagonals, counts = np.unique(offsets[offsets >= 0], return_counts=True)
    return diagonals[counts > 0.7 * len(sample)][:MOST_BANDS].astype(np.int32)
