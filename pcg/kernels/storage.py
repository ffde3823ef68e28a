"""The forms in which the compiled product reads a matrix, and the choice among them.

Slices of 8 whole rows suit grids and short, irregular rows. One triangle, in blocks of 1, 2, 3 or 6 rows, suits finite
elements. Plain CSR serves where too few products would repay a conversion. Each rank takes the form whose product it
estimates to be fastest. All forms give the same bits, so neighbours may differ.
"""

from functools import partial

import numpy as np

from pcg.kernels.forms import Storage, Triangle, triangle_bytes
from pcg.kernels.layout import SLICE, Layout
from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import zeros
from pcg.kernels.sliced import estimated_costs, is_stencil, slice_rows
from pcg.kernels.triangle import Border, filled, pattern_changes, plan_triangle

# In nanoseconds, of which only the ratios matter: a unit of ENTRY_COSTS, a block by its size, a node, and a byte.
# They were measured on a processor with AVX2. The unit for AVX-512 is an estimate from its wider vectors.
_SLICED_UNIT = {"avx512": 0.8, "avx2": 1.35, "generic": 1.9}
_WIDE_BLOCK = {3: 2.8, 6: 9.8, 2: 1.8, 1: 0.8}
_BLOCK = {"avx512": _WIDE_BLOCK, "avx2": _WIDE_BLOCK, "generic": {3: 4.6, 6: 14.0, 2: 2.0, 1: 0.8}}
_NODE = 2.0
_CACHED_BYTE, _BYTE, _CACHED_BYTES = 0.025, 0.06, 1 << 24
# Blocks are only tried if a third of the rows differ from the row before by less than this share of their columns.
# With nodes of two rows, half of them should.
_ALIKE = 0.45
# A conversion costs what this many products gain by it, and its calls what a product gains on this many entries.
_PRODUCTS_PER_CONVERSION = 40
_ENTRIES_PER_CALL = 1_000_000


def store(rows: LocalRows, layout: Layout, symmetric: bool, instruction_set: str) -> Storage:
    if symmetric and layout.rows and not is_stencil(rows):
        border = Border.of(rows, layout) if layout.below or layout.above else None
        if plan := faster_triangle(rows, layout, border, instruction_set):
            triangle = filled(plan, rows, layout)
            if border is None:
                return Storage(triangle)
            sliced = slice_rows(border.rows(rows), layout.first, instruction_set)
            return Storage(triangle._replace(restarted=border.restarted), sliced)
    return Storage(sliced=slice_rows(rows, layout.first, instruction_set))


def rows_of(storage: Storage, count: int, layout: Layout, with_zeros: bool = False) -> LocalRows:
    if storage.plain:
        return storage.plain.copy(with_zeros)
    starts, unpack = np.zeros(count + 1, np.int32), partial(C.unpack, storage.triangle, storage.sliced, count)
    unpack(starts[1:], None, None, 0, with_zeros)
    np.cumsum(starts, out=starts)
    rows = LocalRows(starts, zeros(int(starts[-1]), np.int32), zeros(int(starts[-1])).reshape(-1, 1, 1), layout.size)
    unpack(starts.copy(), rows.columns, rows.values, layout.first, with_zeros)
    return rows


def products_before_storing(rows: LocalRows) -> int:
    """Return the number of products on plain CSR after which a solve is likely to earn back `store`."""
    entries = len(rows.values)
    if entries > _ENTRIES_PER_CALL / 120 and is_stencil(rows):
        # It is repaid within one or two dozen products, which few solves stay under.
        return 0
    return _PRODUCTS_PER_CONVERSION + _ENTRIES_PER_CALL // (entries + 1)


def faster_triangle(rows: LocalRows, layout: Layout, border: Border | None, instruction_set: str) -> Triangle | None:
    """Plan the triangle that promises the fastest product. Returns None if whole rows promise a faster one."""
    units, sliced_bytes = estimated_costs(rows, layout, instruction_set)
    to_beat = _time(units * _SLICED_UNIT[instruction_set], sliced_bytes)
    if border:
        # The border's slices are emptier than whole rows' are.
        to_beat *= 1 - 1.3 * _terms_in_slices(border.lengths) / _terms_in_slices(rows.lengths)
    n, best, changes = rows.height, None, pattern_changes(rows, layout)

    def time_of(size: int, nodes: float, blocks: float) -> float:
        return _time(blocks * _BLOCK[instruction_set][size] + nodes * _NODE, triangle_bytes(size, nodes, blocks))

    for size in _BLOCK[instruction_set] if np.count_nonzero(changes < _ALIKE) > n / 3 else [1]:
        # Counting the blocks takes a pass, so first see whether nearly full ones would do.
        if 1.05 * time_of(size, n / size, (len(rows.values) + n * size) / 2 / size**2) < to_beat:
            plan = plan_triangle(rows, layout, size, changes)
            if (time := time_of(size, plan.nodes, plan.blocks)) < to_beat:
                best, to_beat = plan, time
    return best


def _time(computing: float, moved: float) -> float:
    return max(computing, moved * (_CACHED_BYTE if moved < _CACHED_BYTES else _BYTE))


def _terms_in_slices(lengths: np.ndarray) -> int:
    return int(np.maximum.reduceat(lengths, np.arange(0, len(lengths), SLICE)).sum())
