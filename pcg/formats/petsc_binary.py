"""PETSc's binary format. It is big-endian, and says neither how wide its integers are nor what its scalars are."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError, note
from pcg.formats.petsc_scalars import SIZES, scalar_type
from pcg.formats.request import Request
from pcg.formats.triplets import mirrored

_MAT, _VEC, _INDEX_SET = 1211216, 1211214, 1211218
_ALL_KINDS = range(1211211, 1211230)
_DENSE = -1
_MOST_OBJECTS = 1000


def recognises(data: bytes) -> bool:
    return any(_kind_at(data, 0, width) in (_MAT, _VEC, _INDEX_SET) for width in (4, 8))


def read(data: bytes, request: Request) -> Array:
    """Read one of the file's objects, which are named 1, 2 and so on.

    Often they are a matrix and its right-hand side.
    """
    reader = _Reader(data)
    objects = reader.objects()
    if reader.position < len(data):
        note("a PETSc file is read only up to its first object that is no matrix, vector or index set")
    chosen = objects[request.choose({name: stored.shape for name, stored in objects.items()})]
    # A matrix tells most about the type of the scalars.
    matrices = (stored for stored in objects.values() if stored.size == chosen.size and Request().fits(stored.shape))
    return chosen.array(scalar_type(next(matrices, chosen).array, chosen.size, request.hints))


def _kind_at(data: bytes, position: int, width: int) -> int:
    return int.from_bytes(data[position : position + width]) if position + width <= len(data) else 0


class _Stored(NamedTuple):
    shape: tuple[int, ...]
    scalars: memoryview
    size: int  # of one, in bytes
    # The column indices and row starts of a sparse matrix.
    pattern: tuple[np.ndarray, np.ndarray] | None = None

    def array(self, dtype: np.dtype) -> Array:
        values = np.frombuffer(self.scalars, dtype.newbyteorder(">")).astype(dtype)
        if not self.pattern:
            return values.reshape(self.shape)
        matrix = sparse.csr_array((values, *self.pattern), self.shape)
        is_half = self.shape[0] == self.shape[1] and _is_sbaij(*self.pattern)
        return mirrored(matrix.tocoo(), conjugate=True) if is_half else matrix


def _is_sbaij(columns: np.ndarray, starts: np.ndarray) -> bool:
    """Recognise an SBAIJ matrix. Its upper triangle of blocks is written, so each row starts in a diagonal one."""
    if not np.diff(starts).all():
        return False
    rows, first_columns = np.arange(len(starts) - 1), columns[starts[:-1]]
    size = int(np.count_nonzero(first_columns == 0))
    if not size or len(rows) % size or not np.array_equal(first_columns, rows - rows % size):
        return False
    # Without a second block in any row, the matrix is whole as it is.
    return bool((columns >= np.repeat(first_columns + size, np.diff(starts))).any())


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self.position = data, 0
        self._width = 4 if _kind_at(data, 0, 4) in _ALL_KINDS else 8

    def objects(self) -> dict[str, _Stored]:
        """List the objects, up to the first of a kind whose length is not known."""
        objects = {}
        for number in range(1, _MOST_OBJECTS + 1):
            if _kind_at(self._data, self.position, self._width) not in (_MAT, _VEC, _INDEX_SET):
                break
            kind, rows = self._integers(2).tolist()
            if kind == _INDEX_SET:
                self._integers(rows)
            else:
                objects[str(number)] = self._matrix(rows) if kind == _MAT else _Stored((rows,), *self._scalars(rows))
        return objects

    def _matrix(self, rows: int) -> _Stored:
        columns, entries = self._integers(2).tolist()
        if rows < 1 or columns < 1:
            raise InputError(f"the header gives {rows} rows and {columns} columns")
        if entries == _DENSE:
            return _Stored((rows, columns), *self._scalars(rows * columns))
        lengths, indices = self._integers(rows), self._integers(entries)
        if lengths.min() < 0 or lengths.max() > entries or lengths.sum() != entries:
            raise InputError(f"the row lengths do not add up to the header's {entries} entries")
        if entries and not 0 <= indices.min() <= indices.max() < columns:
            raise InputError("a column index is out of range")
        return _Stored((rows, columns), *self._scalars(entries), (indices, np.append(0, np.cumsum(lengths))))

    def _integers(self, count: int) -> np.ndarray:
        return np.frombuffer(self._take(count, self._width), f">i{self._width}").astype(f"i{self._width}")

    def _scalars(self, count: int) -> tuple[memoryview, int]:
        """Take `count` scalars, and return their size too.

        It is the least size after which the file ends or another object starts. One file may mix sizes.
        """
        for size in SIZES:
            end = self.position + count * size
            if end == len(self._data) or (count >= 0 and _kind_at(self._data, end, self._width) in _ALL_KINDS):
                return self._take(count, size), size
        raise InputError(f"the header claims {count:,} values, and no object ends there; the file may be truncated")

    def _take(self, count: int, size: int) -> memoryview:
        if not 0 <= count * size <= len(self._data) - self.position:
            raise InputError(f"the header claims {count:,} numbers, more than the file holds; it may be truncated")
        self.position += count * size
        return memoryview(self._data)[self.position - count * size : self.position]
