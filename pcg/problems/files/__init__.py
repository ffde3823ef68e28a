"""Reading matrices and vectors from files. A file is read as it was meant, or refused."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pcg.arrays import require_square
from pcg.errors import InputError
from pcg.problems.files import matrix_market
from pcg.problems.files.archives import read_unpacked
from pcg.problems.files.numbers import parse_rows
from pcg.problems.files.text import as_plain_text


def read_matrix(path: Path) -> Any:
    try:
        matrix = matrix_market.read(as_plain_text(read_unpacked(path)))
        n = require_square(matrix.shape)
        if sparse.issparse(matrix) and matrix.nnz < n:
            raise InputError(f"the matrix is not positive definite: {matrix.nnz} entries cannot fill a diagonal of {n}")
        return matrix
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_vector(path: Path, n: int) -> np.ndarray:
    try:
        data = read_unpacked(path)
        if data.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(data))
        text = as_plain_text(data)
        table: Any = matrix_market.read(text) if matrix_market.recognises(text) else parse_rows(text, 0)
        if sorted(table.shape) != [1, n]:
            raise InputError(f"it holds {table.shape[0]} by {table.shape[1]} numbers, but the matrix has {n} rows")
        return (table.toarray() if sparse.issparse(table) else table).ravel()
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
