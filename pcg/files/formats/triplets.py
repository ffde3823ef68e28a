"""From rows, columns and values to a sparse matrix."""

import numpy as np
from scipy import sparse

from pcg.base.errors import InputError
from pcg.files.formats.numbers import Rows, joined_parts
from pcg.files.formats.request import Hints, require_enough_entries


def are_indices(numbers: np.ndarray) -> np.ndarray:
    return (numbers.imag == 0) & (numbers.real == np.floor(numbers.real)) & (np.abs(numbers) < 2**53)


def values_in(columns: np.ndarray) -> np.ndarray:
    """Read the values from one column, or their real and imaginary parts from two."""
    if columns.shape[1] == 1:
        return columns[:, 0]
    if columns.dtype.kind == "c":
        raise InputError("it has complex numbers where their real and imaginary parts are expected")
    return joined_parts(columns[:, 0], columns[:, 1])


def from_triplets(table: np.ndarray, rows: Rows, shape: tuple[int, int], base: int) -> sparse.coo_array:
    """Build a sparse matrix from `table`, which is `rows.numbers()`. Repeated entries add up."""
    indices = table[:, :2]
    inside = are_indices(indices) & (indices.real >= base) & (indices.real < np.add(shape, base))
    if not inside.all():
        row, column = divmod(int(np.argmin(inside)), 2)
        index = indices[row, column].real
        cure = "; if indices count from 0, add --index-base 0" if index == 0 else ""
        raise InputError(
            f"line {rows.line_of(row)}: the index {index:.17g} is out of range: it must be a whole number from "
            f"{base} to {shape[column] - 1 + base}{cure}"
        )
    return sparse.coo_array((values_in(table[:, 2:]), tuple(indices.real.T.astype(np.int64) - base)), shape)


def from_pairs(table: np.ndarray, rows: Rows, length: int, base: int) -> sparse.coo_array:
    """Build a column from a table that has an index before each value."""
    return from_triplets(np.insert(table, 1, base, axis=1), rows, (length, 1), base)


def base_of(table: np.ndarray, hints: Hints) -> int:
    """Tell whether indices start at 0 or 1.

    A definite matrix has its first diagonal entry, so the least index shows it.
    """
    return int((table[:, :2] != 0).all()) if hints.index_base is None else hints.index_base


def of_unknown_order(table: np.ndarray, rows: Rows, hints: Hints) -> sparse.coo_array:
    base = base_of(table, hints)
    n = int(table[:, :2].real.max(initial=base, where=are_indices(table[:, :2]))) + 1 - base
    return completed(from_triplets(table, rows, (n, n), base))


def completed(matrix: sparse.coo_array) -> sparse.coo_array:
    """Mirror a matrix that has only one triangle. This is for formats that cannot say that a matrix is symmetric."""
    is_square = matrix.shape[0] == matrix.shape[1]
    return mirrored(matrix, conjugate=True) if is_square and is_one_triangle(matrix) else matrix


def is_one_triangle(matrix: sparse.coo_array) -> bool:
    return not count_in_triangles(matrix.row, matrix.col).all()


def count_in_triangles(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Count the entries above the diagonal, and those below it."""
    return np.array([np.count_nonzero(rows < columns), np.count_nonzero(rows > columns)])


def mirrored(matrix: sparse.coo_array, conjugate: bool) -> sparse.coo_array:
    """Add each entry's mirror image, unless the file gives that one too."""
    n = matrix.shape[0]
    if n != matrix.shape[1]:
        raise InputError(
            f"the matrix is not square: it is marked symmetric with {n} rows and {matrix.shape[1]} columns"
        )
    rows, columns, values = matrix.row, matrix.col, matrix.data
    lacking = rows != columns
    if not is_one_triangle(matrix):
        require_enough_entries(n, matrix.nnz)
        lacking &= ~np.isin(columns.astype(np.int64) * n + rows, rows.astype(np.int64) * n + columns)
    images = values[lacking].conj() if conjugate else values[lacking]
    places = np.concatenate([rows, columns[lacking]]), np.concatenate([columns, rows[lacking]])
    return sparse.coo_array((np.concatenate([values, images]), places), matrix.shape)


def is_index_column(column: np.ndarray) -> bool:
    return any(np.array_equal(column, base + np.arange(len(column))) for base in (0, 1))


def is_index_in_any_order(column: np.ndarray) -> bool:
    return is_index_column(np.sort(column))
