"""PETSc's binary format. It is big-endian, and says neither how wide its integers are nor what its scalars are."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError, note
from pcg.files.formats.petsc_scalars import SIZES, scalar_type
from pcg.files.formats.request import Request
from pcg.files.formats.shares import Entries, FileBytes, Share
from pcg.files.formats.triplets import mirrored
from pcg.parallel.comm import ALONE, Comm, together

_MAT, _VEC, _INDEX_SET = 1211216, 1211214, 1211218
_ALL_KINDS = range(1211211, 1211230)
_DENSE = -1
# PETSc writes its largest integer for a number of entries that does not fit.
_TOO_MANY_TO_COUNT = 2**31 - 1, 2**63 - 1
_MOST_OBJECTS = 1000
# In parallel, the type of the scalars is judged by the first rows, with about this many values.
_JUDGED_VALUES = 1_000_000
_Data = memoryview | FileBytes


def recognises(data: bytes) -> bool:
    return any(_kind_at(memoryview(data), 0, width) in (_MAT, _VEC, _INDEX_SET) for width in (4, 8))


def read(data: bytes, request: Request) -> Array:
    """Read one of the file's objects, which are named 1, 2 and so on.

    Often they are a matrix and its right-hand side.
    """
    chosen, telling = _choose(memoryview(data), request, ALONE)
    return chosen.array(scalar_type(telling.array, chosen.size, request.hints))


def read_share(data: FileBytes, request: Request, comm: Comm) -> Share | None:
    """Read an equal share of the object's rows. Returns None for a dense matrix. Collective."""
    chosen, telling = _choose(data, request, comm)
    if not chosen.pattern and len(chosen.shape) > 1:
        return None
    with together(comm):
        dtype = scalar_type(telling.beginning, chosen.size, request.hints) if comm.rank == 0 else None
    dtype, n = comm.bcast(dtype), chosen.shape[0]
    assert dtype
    rows = _share_of(n, comm)
    if not (pattern := chosen.pattern):
        return Share(chosen.shape, [Entries.of_column(chosen.scalars.read(rows, dtype), rows.start, n)])
    with together(comm):
        values = chosen.scalars.read(range(*pattern.starts[[0, -1]]), dtype)
        row_of_each = np.repeat(np.arange(rows.start, rows.stop, dtype=pattern.columns.dtype), np.diff(pattern.starts))
        entries = Entries.of(row_of_each, pattern.columns, values, max(chosen.shape))
    return Share(chosen.shape, [entries], _is_sbaij(chosen.shape, pattern, comm), conjugate=True)


def _choose(data: _Data, request: Request, comm: Comm) -> "tuple[_Stored, _Stored]":
    """Return the object that is meant, and the one that tells most about the type of its scalars."""
    reader = _Reader(data, comm)
    objects = reader.objects()
    if reader.position < len(data):
        note("a PETSc file is read only up to its first object that is no matrix, vector or index set")
    chosen = objects[request.choose({name: stored.shape for name, stored in objects.items()})]
    matrices = (stored for stored in objects.values() if stored.size == chosen.size and Request().fits(stored.shape))
    return chosen, next(matrices, chosen)


def _kind_at(data: _Data, position: int, width: int) -> int:
    return int.from_bytes(data[position : position + width]) if position + width <= len(data) else 0


def _share_of(count: int, comm: Comm) -> range:
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


class _Numbers(NamedTuple):
    """Numbers of `size` bytes each, from a place in the file on."""

    data: _Data
    position: int
    size: int

    def read(self, places: range, dtype: np.dtype | None = None) -> np.ndarray:
        """Read them as integers, unless a type is given."""
        dtype = np.dtype(f"i{self.size}") if dtype is None else dtype
        span = slice(self.position + self.size * places.start, self.position + self.size * places.stop)
        return np.frombuffer(self.data[span], dtype.newbyteorder(">")).astype(dtype)


class _Pattern(NamedTuple):
    """This rank's rows of a sparse matrix. The starts count the entries of all ranks."""

    columns: np.ndarray
    starts: np.ndarray


class _Stored(NamedTuple):
    shape: tuple[int, ...]
    scalars: _Numbers
    # Only a sparse matrix has these: its rows' lengths and its columns in the file, and this rank's share of them.
    indices: tuple[_Numbers, _Numbers] | None = None
    pattern: _Pattern | None = None

    @property
    def size(self) -> int:
        return self.scalars.size

    def array(self, dtype: np.dtype) -> Array:
        if not self.pattern:
            return self.scalars.read(range(math.prod(self.shape)), dtype).reshape(self.shape)
        columns, starts = self.pattern
        matrix = sparse.csr_array((self.scalars.read(range(starts[-1]), dtype), columns, starts), self.shape)
        return mirrored(matrix.tocoo(), conjugate=True) if _is_sbaij(self.shape, self.pattern, ALONE) else matrix

    def beginning(self, dtype: np.dtype) -> Array:
        """Read the first values, or a sparse matrix's first rows and columns. A small object is read whole."""
        if not self.indices:
            is_small = math.prod(self.shape) <= _JUDGED_VALUES
            return self.array(dtype) if is_small else self.scalars.read(range(_JUDGED_VALUES), dtype)
        lengths, columns = self.indices
        starts = np.append(0, np.cumsum(lengths.read(range(min(self.shape[0], _JUDGED_VALUES)))))
        rows = max(int(np.searchsorted(starts, _JUDGED_VALUES, "right")) - 1, 1)
        pattern = _Pattern(columns.read(range(starts[rows])), starts[: rows + 1])
        matrix = self._replace(shape=(rows, self.shape[1]), pattern=pattern).array(dtype)
        return matrix if rows == self.shape[0] else matrix[:, :rows]


def _is_sbaij(shape: tuple[int, ...], pattern: _Pattern, comm: Comm) -> bool:
    """Recognise an SBAIJ matrix. Its upper triangle of blocks is written, so each row starts in a diagonal one."""
    (columns, starts), lengths, own = pattern, np.diff(pattern.starts), _share_of(shape[0], comm)
    if shape[0] != shape[1] or not comm.allreduce(bool(lengths.all()), op=min):
        return False
    rows, first_columns = np.arange(own.start, own.stop), columns[starts[:-1] - starts[0]]
    size = comm.allreduce(int(np.count_nonzero(first_columns == 0)))
    if not size or shape[0] % size or not comm.allreduce(np.array_equal(first_columns, rows - rows % size), op=min):
        return False
    # Without a second block in any row, the matrix is whole as it is.
    return comm.allreduce(bool((columns >= np.repeat(first_columns + size, lengths)).any()), op=max)


class _Reader:
    """Walks through a file's objects, and checks them. Its methods are collective."""

    def __init__(self, data: _Data, comm: Comm) -> None:
        self._data, self._comm, self.position = data, comm, 0
        self._width = 4 if _kind_at(data, 0, 4) in _ALL_KINDS else 8

    def objects(self) -> dict[str, _Stored]:
        """List the objects, up to the first of a kind whose length is not known."""
        objects = {}
        for number in range(1, _MOST_OBJECTS + 1):
            if _kind_at(self._data, self.position, self._width) not in (_MAT, _VEC, _INDEX_SET):
                break
            kind, rows = self._pair()
            if kind == _INDEX_SET:
                self._take(rows, self._width)
            else:
                objects[str(number)] = self._matrix(rows) if kind == _MAT else _Stored((rows,), self._scalars(rows))
        return objects

    def _matrix(self, rows: int) -> _Stored:
        (columns, entries), comm = self._pair(), self._comm
        if rows < 1 or columns < 1:
            raise InputError(f"the header gives {rows} rows and {columns} columns")
        if entries == _DENSE:
            return _Stored((rows, columns), self._scalars(rows * columns))
        stored_lengths = self._take(rows, self._width)
        lengths = stored_lengths.read(_share_of(rows, comm))
        is_sound = lengths.min(initial=0) >= 0 and lengths.max(initial=0) <= entries
        counts = comm.allgather(int(lengths.sum()))
        entries = sum(counts) if entries in _TOO_MANY_TO_COUNT else entries
        indices = stored_lengths, self._take(entries, self._width)
        if not comm.allreduce(bool(is_sound), op=min) or sum(counts) != entries:
            raise InputError(f"the row lengths do not add up to the header's {entries} entries")
        starts = sum(counts[: comm.rank]) + np.append(0, np.cumsum(lengths))
        with together(comm):
            own = indices[1].read(range(starts[0], starts[-1]))
            if own.min(initial=0) < 0 or own.max(initial=0) >= columns:
                raise InputError("a column index is out of range")
        return _Stored((rows, columns), self._scalars(entries), indices, _Pattern(own, starts))

    def _pair(self) -> list[int]:
        return self._take(2, self._width).read(range(2)).tolist()

    def _scalars(self, count: int) -> _Numbers:
        """Take `count` scalars.

        Their size is the least after which the file ends or another object starts. One file may mix sizes.
        """
        for size in SIZES:
            end = self.position + count * size
            if end == len(self._data) or (count >= 0 and _kind_at(self._data, end, self._width) in _ALL_KINDS):
                return self._take(count, size)
        raise InputError(f"the header claims {count:,} values, and no object ends there; the file may be truncated")

    def _take(self, count: int, size: int) -> _Numbers:
        if not 0 <= count * size <= len(self._data) - self.position:
            raise InputError(f"the header claims {count:,} numbers, more than the file holds; it may be truncated")
        self.position += count * size
        return _Numbers(self._data, self.position - count * size, size)
