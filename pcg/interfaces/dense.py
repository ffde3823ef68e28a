"""A dense matrix on one process, multiplied by the BLAS where it lies."""

from functools import partial

import numpy as np
from scipy import sparse

from pcg.kernels.survey import coupling_ratios
from pcg.matrices.rows import RowBlock
from pcg.matrices.symmetry import ASSEMBLY_ROUNDING
from pcg.parallel.comm import ALONE
from pcg.solving.systems.fixed_rows import find_fixed_rows, is_plain
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.systems.row_groups import WEAK
from pcg.solving.systems.row_scales import find_row_scales, row_scales_of
from pcg.space.operators import function_operator

# With fewer nonzeros than this share, a sparse copy is small, and faster.
_LEAST_DENSITY = 0.1
# A square of this side and its mirror image stay in cache.
_SIDE = 128
_ROWS_AT_ONCE = 16


def dense_system(given: np.ndarray, dtype: np.dtype) -> ReducedSystem | None:
    """Set up an ordinary symmetric matrix. Returns None for any other, which the sparse checks then handle."""
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.size:
        return None
    sample = given[:: len(given) // 64 + 1]
    if np.count_nonzero(sample) < _LEAST_DENSITY * sample.size:
        return None
    # The BLAS takes an array by columns, and would copy any other at every step.
    array = np.asarray(given, dtype, order="F" if given.flags.f_contiguous else "C")
    diagonal = array.diagonal()
    definite = (diagonal.real > 0).all() or (diagonal.real < 0).all()
    if not (definite and _is_finite_and_symmetric(array) and not _has_fixed_rows(array)):
        return None

    sign = float(np.sign(diagonal[0].real))
    multiply = partial(_product, sign, array)
    reduced = ReducedSystem(
        function_operator(multiply, len(array), ALONE, dtype, sign * diagonal, takes_columns=True), norm=sign
    )
    sizes, to_boundary = np.abs(diagonal), np.abs(multiply(np.ones(len(array), dtype)))
    # The kernels count entries in 32 bits.
    if _has_loose_rows(array, to_boundary) and array.size < 2**29:
        block = _as_rows(array if diagonal[0].real > 0 else -array)
        return reduced.with_rows(sizes, block.survey.off_diagonal, find_row_scales(block))
    # A full row leaves no room for an identity row, and the sums would add a quarter to a short solve.
    if array[0].all() and sizes.max() / WEAK < sizes.min():
        return reduced
    off_diagonal = _off_diagonal_sums(array)
    scales = row_scales_of(ALONE, *np.repeat([sizes, off_diagonal, to_boundary], dtype.itemsize // 8, axis=1))
    return reduced.with_rows(sizes, off_diagonal, scales if scales.spread >= WEAK else None)


def _product(sign: float, array: np.ndarray, x: np.ndarray) -> np.ndarray:
    from scipy.linalg.blas import dsymv, zhemv

    if x.ndim == 2:
        return sign * (array @ x)
    by_triangle = zhemv if array.dtype.kind == "c" else dsymv
    return by_triangle(sign, array, x) if array.flags.f_contiguous else by_triangle(sign, array.T, x.conj()).conj()


def _has_loose_rows(array: np.ndarray, to_boundary: np.ndarray) -> bool:
    """Tell whether a row is linked strongly neither to the boundary nor to rows that are, as a group's rows are."""
    strong = np.abs(array.diagonal()) / WEAK
    is_held = to_boundary >= strong
    return any(np.abs(array[row]) @ is_held < strong[row] for row in np.flatnonzero(~is_held))


def _off_diagonal_sums(array: np.ndarray) -> np.ndarray:
    """Sum the magnitudes of each row's other entries, a few rows at a time. A symmetric array's columns will do."""
    rows, sums = array.T if array.flags.f_contiguous else array, np.empty(len(array))
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        magnitudes = np.abs(rows[first : first + _ROWS_AT_ONCE])
        np.fill_diagonal(magnitudes[:, first:], 0)
        with np.errstate(over="ignore"):
            sums[first : first + _ROWS_AT_ONCE] = magnitudes.sum(axis=1)
    return sums


def _as_rows(array: np.ndarray) -> RowBlock:
    """View a symmetric array as sparse rows, in which every entry is stored. Its columns will do for its rows."""
    n, values = len(array), array.T.conj() if array.flags.f_contiguous else array
    indices = np.tile(np.arange(n, dtype=np.int32), n), np.arange(0, n * n + 1, n, dtype=np.int32)
    return RowBlock.from_whole(sparse.csr_array((values.ravel(), *indices), (n, n)), reorder=False)


def _is_finite_and_symmetric(array: np.ndarray) -> bool:
    """Tell whether it is symmetric to within the rounding that gets no note in a sparse matrix either."""
    scales = np.sqrt(np.abs(array.diagonal().real))
    spans = [slice(first, first + _SIDE) for first in range(0, len(array), _SIDE)]
    with np.errstate(all="ignore"):
        for index, rows in enumerate(spans):
            for columns in spans[index:]:
                # It is NaN or infinite where an entry is.
                difference = array[rows, columns] - array[columns, rows].T.conj()
                if not difference.any():
                    continue
                if not (np.abs(difference) / scales[rows, None] / scales[columns] <= ASSEMBLY_ROUNDING).all():
                    return False
    return True


def _has_fixed_rows(array: np.ndarray) -> bool:
    """Look for fixed rows by each row's diagonal and strongest other entry. After a yes, the sparse checks decide."""
    if is_plain(ALONE, array.diagonal().real):
        return False
    rows, sizes = np.arange(len(array)), np.abs(array.diagonal())
    strongest = np.empty_like(rows)
    for some in np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1):
        values = np.abs(array[some])
        values[np.arange(len(some)), some] = 0
        strongest[some] = coupling_ratios(values, sizes[some, None], sizes).argmax(axis=1)
    others = sparse.csr_array((np.where(strongest == rows, 0, array[rows, strongest]), (rows, strongest)), array.shape)
    thinned = sparse.csr_array(others + sparse.diags_array(array.diagonal()))
    return find_fixed_rows(RowBlock.from_local(thinned, ALONE), symmetric=True) is not None
