"""Converting a caller's arrays to double-precision CSR and vectors, without changing them."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pcg.base.errors import InputError, NotFiniteError

# Dense or sparse, of any shape and type.
Array: TypeAlias = np.ndarray | sparse.sparray


def working_type(*dtypes: Any) -> np.dtype:
    return np.dtype(complex if any(np.dtype(dtype).kind == "c" for dtype in dtypes) else float)


def as_numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = values.toarray() if sparse.issparse(values) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {type(values).__name__} of type {array.dtype}")
    return array


def as_csr(matrix: Any, vector_type: Any = float) -> sparse.csr_array:
    """Convert a matrix to sorted CSR without duplicates.

    The result is complex if `vector_type` is, and may share memory with `matrix`.
    """
    if not sparse.issparse(matrix):
        matrix = as_numbers(matrix, "the matrix")
    if matrix.ndim != 2:
        raise InputError(f"the matrix must have two dimensions, and has shape {matrix.shape}")
    # The type comes first: duplicates of a narrow type could overflow or round as they add up.
    csr = sparse.csr_array(matrix.astype(working_type(matrix.dtype, vector_type), copy=False))
    # Read without its sign, a negative index is huge.
    columns = csr.indices.view(f"u{csr.indices.itemsize}")
    if len(columns) and (columns.max() >= csr.shape[1] or (csr.indptr[1:] < csr.indptr[:-1]).any()):
        raise InputError(f"the matrix has an index out of range for its {csr.shape[1]} columns")
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def require_square(shape: tuple[int, ...]) -> int:
    if len(shape) != 2:
        raise InputError(f"expected 2-D input for the matrix, not shape {shape}")
    if shape[0] != shape[1]:
        raise InputError(f"the matrix is not square: it has {shape[0]} rows and {shape[1]} columns")
    return shape[0]


def require_size(rows: int, before: int) -> None:
    if rows != before:
        raise InputError(f"an update needs a matrix of the same {before} rows, and this has {rows}; set up anew for it")


def as_vector(values: Any, name: str, length: int, dtype: np.dtype, is_part: bool = False) -> np.ndarray:
    array = as_numbers(values, name)
    if array.shape not in ((length,), (length, 1)):
        size = f"length {len(array)}" if array.shape[1:] in ((), (1,)) and array.ndim else f"shape {array.shape}"
        holder = "its rank holds" if is_part else "the matrix has"
        cure = hint_of_ghosts(array, length) if is_part else ""
        if name == "b" and array.ndim == 2 and length in array.shape and min(array.shape) > 1:
            raise InputError(
                f"b has {size}, and a solve takes one right-hand side; for several, give them as the columns of B in "
                "pcg.Solver(A, M).solve_many(B)"
            )
        raise InputError(f"{name} has {size}, but {holder} {length} rows{cure}")
    if array.dtype.kind == "c" and dtype.kind != "c":
        raise InputError(f"{name} is complex but the matrix is real; build the matrix with a complex type")
    array = array.reshape(length).astype(dtype, copy=False)
    is_finite = np.isfinite(array).all() if dtype.kind == "c" else magnitude(array) < math.inf
    if not is_finite:
        raise NotFiniteError(f"{name} is not finite: it holds {array[~np.isfinite(array)][0]}")
    return array


def hint_of_ghosts(part: np.ndarray, length: int) -> str:
    """Return the end of the message on a rank's part of the wrong shape. It is empty unless the part is too long."""
    is_longer = part.ndim and len(part) > length
    return "; if it includes ghosts, pass only the entries that the rank owns" if is_longer else ""


def magnitude(values: np.ndarray) -> float:
    """Return the largest magnitude. A NaN counts as infinite, since a maximum with one would depend on the order."""
    if not values.size:
        return 0.0
    # Two passes over real values take less time than a new array's pages do, and argmax starts sooner than max.
    values = np.abs(values) if values.dtype.kind == "c" else values
    largest = float(max(values.item(values.argmax()), -values.item(values.argmin())))
    return largest if largest == largest else math.inf


def each_column(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply a function that keeps a vector's length and type to a vector, or to each column of an array."""
    if values.ndim == 1:
        return function(values)
    images = np.empty_like(values, order="F")
    for image, column in zip(images.T, values.T, strict=True):
        image[:] = function(column)
    return images


def distinct(values: np.ndarray) -> np.ndarray:
    """Return the distinct values in ascending order. np.unique is several times slower on a large halo."""
    if (
        values.dtype.kind == "i"
        and len(values)
        and (span := int(values.max()) - int(low := values.min())) < len(values)
    ):
        # Many repeats of a few numbers are sooner marked than sorted.
        is_there = np.zeros(span + 1, bool)
        is_there[values - low] = True
        return np.flatnonzero(is_there).astype(values.dtype) + low
    values = np.sort(values)
    is_first = np.ones(len(values), bool)
    is_first[1:] = values[1:] != values[:-1]
    return values[is_first]


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a view through which nothing can be written."""
    view = array.view()
    view.setflags(write=False)
    return view


def inverse(order: np.ndarray) -> np.ndarray:
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order), dtype=order.dtype)
    return numbers
