"""What PETSc's ASCII viewer prints of matrices and vectors, in its default form and in MATLAB's."""

import re

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.files.formats.numbers import Rows, parse_number
from pcg.files.formats.request import Request, by_name
from pcg.files.formats.text import excerpt, line_number
from pcg.files.formats.triplets import completed, from_triplets, mirrored

_OBJECT = re.compile(rb"^(?:%|[ \t]*+)([A-Z]\w*+) Object:[ \t]*+([A-Za-z_]\S*)?[^\n]*", re.MULTILINE)
_ROW = re.compile(rb"\s*row (\d{1,15}):((?:\s*+\(\d{1,15}, [^()]++\))*+)\s*")
_FIRST_ROW = re.compile(rb"^[ \t]*row 0:", re.MULTILINE)
_ASSIGNMENT = re.compile(rb"^[ \t]*+(\w++) = \[", re.MULTILINE)
_CAPTIONS = re.compile(rb"^[ \t]*(?:type: [^\n]*|Process \[\d+\])", re.MULTILINE)
_SPACED_COMPLEX = re.compile(rb" ([+-]) ([^\s()i]++) ?i\b")


def recognises(text: bytes, request: Request) -> bool:
    head = text[:4096]
    has_object = any(header[1] in (b"Mat", b"Vec", b"IS") for header in _OBJECT.finditer(head))
    return has_object or bool(re.match(rb"\s*row 0: \(", head))


def read(text: bytes, request: Request) -> Array:
    """Read the object that is asked for. One with no name of its own is named by its number in the file, from 1."""
    text = _SPACED_COMPLEX.sub(rb"\1\2i", text)
    headers = list(_OBJECT.finditer(text))
    if not headers:
        return completed(_by_rows(text))
    ends = [*(header.start() for header in headers[1:]), len(text)]
    objects = []
    for number, (header, end) in enumerate(zip(headers, ends, strict=True), 1):
        if header[1] in (b"Mat", b"Vec"):
            name = (header[2] or b"").decode(errors="replace")
            is_given = name and not name.startswith(("Mat_0x", "Vec_0x"))
            values = _object(excerpt(text, header.end(), end))
            objects.append((name if is_given else str(number), values.reshape(-1) if header[1] == b"Vec" else values))
    return request.pick(by_name(objects))


def _object(body: bytes) -> Array:
    if opening := _ASSIGNMENT.search(body):
        matrix = _for_matlab(body, opening)
    elif _FIRST_ROW.search(body):
        matrix = _by_rows(_CAPTIONS.sub(b"", body))
    else:
        return _dense(re.sub(rb"(?m)^\d+: ", b"", _CAPTIONS.sub(b"", body)))
    # These types hold the upper triangle alone.
    is_half = re.search(rb"type: \w*sbaij", body) and sparse.issparse(matrix)
    return mirrored(matrix, conjugate=True) if is_half else matrix


def _dense(body: bytes) -> np.ndarray:
    first = next(Rows(body).lines(), None)
    if first is None:
        raise InputError("an object has no values; PETSc prints none with ascii_info")
    return Rows(body).numbers("point", len(first.fields))


def _for_matlab(body: bytes, opening: re.Match[bytes]) -> Array:
    end = body.find(b"]", opening.end())
    if end < 0:
        raise InputError(f"the file is truncated: the bracket of line {line_number(body, opening.end())} stays open")
    values, head = excerpt(body, opening.end(), end), body[: opening.start()]
    size = re.search(rb"% Size = (\d{1,15}) (\d{1,15})", head)
    room = re.search(rb"zeros\((\d{1,15}),(\d{1,15})\)", head)
    if not size or not room:
        return _dense(values)
    is_sparse, lines, width = opening[1] == b"zzz", int(room[1]), int(room[2])
    if not width or (is_sparse and width not in (3, 4)):
        raise InputError(f"line {line_number(body, room.start())}: entries cannot have {width} columns")
    table = Rows(values).claimed(lines, "point", width)
    return from_triplets(table, Rows(values), (int(size[1]), int(size[2])), 1) if is_sparse else table


def _by_rows(body: bytes) -> sparse.coo_array:
    lengths: list[int] = []
    columns, values = [], []
    for number, line in enumerate(body.split(b"\n"), 1):
        if not line.strip():
            continue
        row = _ROW.fullmatch(line)
        if not row or int(row[1]) != len(lengths):
            raise InputError(f"line {number}: it is truncated, or is not row {len(lengths)} as (column, value) pairs")
        pairs = re.findall(r"\((\d+), ([^()]+)\)", row[2].decode(errors="replace"))
        for column, field in pairs:
            value = parse_number(field)
            if value is None:
                raise InputError(f"line {number}: {field[:40]!r} is not a number")
            columns.append(int(column))
            values.append(value)
        lengths.append(len(pairs))
    n, last = len(lengths), max(columns, default=0)
    if last >= n:
        raise InputError(f"the file is truncated, or the matrix is not square: {n} rows reach column {last}")
    return sparse.coo_array((np.array(values), (np.repeat(np.arange(n), lengths), np.array(columns, np.int64))), (n, n))
