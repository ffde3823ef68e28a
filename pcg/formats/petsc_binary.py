"""PETSc's binary format. It is big-endian, and does not say whether its scalars are real or complex."""

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.formats.request import Request

_MAT, _VEC = 1211216, 1211214
_DENSE = -1
_MOST_OBJECTS = 1000


def recognises(data: bytes) -> bool:
    return any(_starts_object(data, 0, width) for width in (4, 8))


def read(data: bytes, request: Request) -> Array:
    """A file may hold several objects, often a matrix and its right-hand side. They are named 1, 2, ..."""
    reader = _Reader(data)
    objects: dict[str, Array] = {}
    while reader.position < len(data) and len(objects) < _MOST_OBJECTS:
        objects[str(len(objects) + 1)] = reader.next_object()
    return objects[request.choose({name: value.shape for name, value in objects.items()})]


def _starts_object(data: bytes, position: int, width: int) -> bool:
    return data[position : position + width] in (_MAT.to_bytes(width), _VEC.to_bytes(width))


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0
        self._width = 4 if _starts_object(data, 0, 4) else 8

    def next_object(self) -> Array:
        kind, rows = self._integers(2).tolist()
        if kind == _VEC:
            return self._scalars(rows)
        columns, entries = self._integers(2).tolist()
        if rows < 1 or columns < 1:
            raise InputError(f"the header gives {rows} rows and {columns} columns")
        if entries == _DENSE:
            return self._scalars(rows * columns).reshape(rows, columns)
        lengths, indices = self._integers(rows), self._integers(entries)
        if lengths.min() < 0 or lengths.max() > entries or lengths.sum() != entries:
            raise InputError(f"the row lengths do not add up to the header's {entries} entries")
        if entries and not 0 <= indices.min() <= indices.max() < columns:
            raise InputError("a column index is out of range")
        return sparse.csr_array((self._scalars(entries), indices, np.append(0, np.cumsum(lengths))), (rows, columns))

    def _integers(self, count: int) -> np.ndarray:
        return self._take(count, np.dtype(f">i{self._width}"))

    def _scalars(self, count: int) -> np.ndarray:
        """They are of the size after which the file ends or another object starts."""
        for dtype in map(np.dtype, (">f8", ">c16")):
            end = self.position + count * dtype.itemsize
            if end == len(self.data) or (count >= 0 and _starts_object(self.data, end, self._width)):
                return self._take(count, dtype)
        raise InputError(f"the header claims {count:,} values, and the file is truncated or not in double precision")

    def _take(self, count: int, dtype: np.dtype) -> np.ndarray:
        if not 0 <= count * dtype.itemsize <= len(self.data) - self.position:
            raise InputError(f"the header claims {count:,} numbers, more than the file holds; it may be truncated")
        values = np.frombuffer(self.data, dtype, count, self.position)
        self.position += values.nbytes
        return values.astype(dtype.newbyteorder("="))
