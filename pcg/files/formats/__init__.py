"""Reading matrices and vectors from files. A file is read as it was meant, or refused.

Formats are recognised by content. docs/file-formats.md lists them, and the limits.
"""

from pathlib import Path

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array, as_numbers
from pcg.base.errors import InputError, TooLargeError
from pcg.files.formats import (
    cholmod,
    harwell_boeing,
    hypre,
    matlab,
    matrix_market,
    numpy_files,
    octave,
    petsc_binary,
    petsc_text,
    printed_entries,
    tables,
)
from pcg.files.formats.archives import read_bytes, require_room, unpacked
from pcg.files.formats.odd_lines import TAIL_BYTES, require_whole_last_number
from pcg.files.formats.request import ALL, Hints, Request
from pcg.files.formats.text import as_plain_text

_BINARY_FORMATS = (numpy_files, matlab, petsc_binary)
_TEXT_FORMATS = (matrix_market, harwell_boeing, octave, petsc_text, printed_entries, hypre, cholmod)


def read_matrix(path: Path, hints: Hints | None = None) -> Array:
    """Read a square matrix. It is sparse or dense, as the file has it."""
    return _read(path, Request(hints or Hints()))


def read_columns(path: Path, n: int, hints: Hints | None = None) -> np.ndarray:
    """Read one vector, or any number as an array's columns. Each is a row of the result."""
    return _read(path, Request(hints or Hints(), n, columns=True))


def read_vectors(path: Path, n: int, hints: Hints | None = None) -> np.ndarray:
    """Read one or several vectors, but fewer than n. Each is a row of the result."""
    return _read(path, Request(hints or Hints(), n, several=True))


def read_coordinates(path: Path, n: int, hints: Hints | None = None) -> np.ndarray:
    """Read a row of coordinates for each node of a system with n unknowns."""
    return _read(path, Request(hints or Hints(), n, nodes=True))


def parse(data: bytes, request: Request) -> Array:
    packed, data = data, unpacked(data, request)
    request = request._replace(is_packed=data is not packed)
    for binary_format in _BINARY_FORMATS:
        if binary_format.recognises(data):
            return _as_requested(binary_format.read(data, request), request)
    data = as_plain_text(data)
    text_format = next((each for each in _TEXT_FORMATS if each.recognises(data, request)), tables)
    array = text_format.read(data, request)
    require_whole_last_number(data[-TAIL_BYTES:])
    return _as_requested(array, request)


def _as_requested(array: Array, request: Request) -> Array:
    if not sparse.issparse(array):
        array = as_numbers(array, "the file")
    request.require_fit(array.shape, None if isinstance(array, np.ndarray) else array.nnz)
    if request.length is None:
        return array
    if request.has_columns(array.shape):
        return _as_columns(array, request.hints)
    numbers = as_numbers(array, "the file")
    if request.nodes:
        return numbers
    return np.atleast_2d(numbers.T if len(numbers) == request.length else numbers)


def _as_columns(array: Array, hints: Hints) -> np.ndarray:
    rows, count = array.shape
    if rows == count and hints.variable is None and (sparse.issparse(array) or (array == array.conj().T).all()):
        raise InputError(
            f"it holds a square matrix, and no vector; if its columns are meant, add {hints.variable_flag} {ALL}"
        )
    require_room(rows * count * array.dtype.itemsize)
    return as_numbers(array, "the file").T


def _read_parts(path: Path, request: Request) -> Array | None:
    """Read the parts that hypre's ranks wrote. Returns None if `path` does not name such parts."""
    texts: dict[str, bytes] = {}
    for part in hypre.parts_of(path):
        text = read_bytes(part)
        if not texts and not hypre.recognises(text, request):
            return None
        texts[part.name] = text
        require_room(sum(map(len, texts.values())))
    return hypre.read_parts(texts, request) if texts else None


def _read(path: Path, request: Request) -> Array:
    try:
        matrix = _read_parts(path, request)
        if matrix is None:
            matrix = matrix_market.read_mapped(path, request)
        return parse(read_bytes(path), request) if matrix is None else _as_requested(matrix, request)
    except InputError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else InputError
        raise kind(f"{path}: {error}") from None
    except MemoryError:
        raise TooLargeError(f"{path}: there is not enough memory to read it") from None
