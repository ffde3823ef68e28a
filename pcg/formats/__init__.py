"""Reading matrices and vectors from files. A file is read as it was meant, or refused.

Formats are recognised by content. docs/file-formats.md lists them, and the limits.
"""

from pathlib import Path

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array, as_numbers, require_square
from pcg.base.errors import InputError
from pcg.formats import (
    cholmod,
    dealii,
    harwell_boeing,
    hypre,
    matlab,
    matrix_market,
    numpy_files,
    octave,
    petsc_binary,
    petsc_text,
    tables,
)
from pcg.formats.archives import read_bytes, unpacked
from pcg.formats.request import Hints, Request, require_enough_entries
from pcg.formats.text import as_plain_text

_BINARY_FORMATS = (numpy_files, matlab, petsc_binary)
_TEXT_FORMATS = (matrix_market, harwell_boeing, octave, petsc_text, dealii, hypre, cholmod)


def read_matrix(path: Path, hints: Hints | None = None) -> Array:
    """Read a square matrix. It is sparse or dense, as the file has it."""
    return _read(path, Request(hints or Hints()))


def read_vector(path: Path, n: int, hints: Hints | None = None) -> np.ndarray:
    return _read(path, Request(hints or Hints(), n))


def read_vectors(path: Path, n: int, hints: Hints | None = None) -> np.ndarray:
    """Read one or several vectors, but fewer than n. Each is a row of the result."""
    return _read(path, Request(hints or Hints(), n, several=True))


def read_coordinates(path: Path, n: int, hints: Hints | None = None) -> np.ndarray:
    """Read a row of coordinates for each node of a system with n unknowns."""
    return _read(path, Request(hints or Hints(), n, nodes=True))


def parse(data: bytes, request: Request) -> Array:
    data = unpacked(data, request)
    for binary_format in _BINARY_FORMATS:
        if binary_format.recognises(data):
            return _as_requested(binary_format.read(data, request), request)
    data = as_plain_text(data)
    text_format = next((each for each in _TEXT_FORMATS if each.recognises(data, request)), tables)
    return _as_requested(text_format.read(data, request), request)


def _as_requested(array: Array, request: Request) -> Array:
    if not sparse.issparse(array):
        array = as_numbers(array, "the file")
    if request.nodes:
        if not request.fits(array.shape):
            raise InputError(
                f"it holds {' by '.join(map(str, array.shape))} numbers, but coordinates have a row for each node of "
                f"the {request.length} unknowns, and 1 to 3 columns"
            )
        return as_numbers(array, "the file")
    if request.length is not None:
        if not request.fits(array.shape):
            held = " by ".join(map(str, [size for size in array.shape if size != 1] or [1]))
            raise InputError(
                f"the vector has the wrong length: it holds {held} numbers, but the matrix has {request.length} rows"
            )
        numbers = as_numbers(array, "the file")
        if not request.several:
            return numbers.ravel()
        return np.atleast_2d(numbers.T if len(numbers) == request.length else numbers)
    if array.ndim != 2:
        raise InputError(f"it holds an array of shape {array.shape}, not a matrix")
    if not require_square(array.shape):
        raise InputError("the matrix is empty")
    if not isinstance(array, np.ndarray):
        require_enough_entries(array.shape[0], array.nnz)
    return array


def _read_parts(path: Path, request: Request) -> Array | None:
    """Read the parts that hypre's ranks wrote. Returns None if `path` does not name such parts."""
    texts: dict[str, bytes] = {}
    for part in hypre.parts_of(path):
        text = read_bytes(part)
        if not texts and not hypre.recognises(text, request):
            return None
        texts[part.name] = text
    return hypre.read_parts(texts, request) if texts else None


def _read(path: Path, request: Request) -> Array:
    try:
        matrix = _read_parts(path, request)
        if matrix is None:
            matrix = matrix_market.read_mapped(path, request)
        return parse(read_bytes(path), request) if matrix is None else _as_requested(matrix, request)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it") from None
