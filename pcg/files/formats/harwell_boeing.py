"""The Harwell-Boeing and Rutherford-Boeing formats. SciPy reads neither symmetric nor complex ones, nor vectors."""

import io
import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.files.formats.fortran import Format, Lines, formats_in, section
from pcg.files.formats.request import Request
from pcg.files.formats.triplets import mirrored

_SIZES_AND_FORMATS = rb"[ \t]+(?P<sizes>\d[\d \t]*)\r?\n\s*(?P<formats>\([^\n]*)\n"
_MATRIX = re.compile(
    rb"\s*?[^\n]*\n\s*(?P<cards>\d[\d \t]*)\r?\n\s*(?P<type>[rcipq][suhzr][ae])" + _SIZES_AND_FORMATS, re.IGNORECASE
)
# Rutherford-Boeing keeps vectors in files of their own.
_VECTORS = re.compile(
    rb"\s*?[^\n]*\n\s*(?P<use>[a-z]{3})[lrs ](?P<storage>[sde ]) [^\n]{0,10} (?P<field>[rcip])" + _SIZES_AND_FORMATS,
    re.IGNORECASE,
)
_HEAD_BYTES = 1000


def recognises(text: bytes, request: Request) -> bool:
    return bool(_MATRIX.match(text[:_HEAD_BYTES]) or _VECTORS.match(text[:_HEAD_BYTES]))


def read(text: bytes, request: Request) -> Array:
    header = _MATRIX.match(text[:_HEAD_BYTES]) or _VECTORS.match(text[:_HEAD_BYTES])
    assert header
    sizes = [int(size) for size in header["sizes"].split()[:3]]
    if len(sizes) < 3 or not 0 < min(sizes[:2]) <= max(sizes[:2]) < 2**53:
        raise InputError("the header must give three sizes: the rows, the columns and the entries")
    if sizes[1] + 2 * sizes[2] > len(text):
        raise InputError(f"the header claims {sizes[2]:,} entries in {sizes[1]:,} columns, more than the file can hold")
    stream = io.BytesIO(text)
    stream.seek(header.end())
    numbered = enumerate(stream, header[0].count(b"\n") + 1)
    lines = ((number, line.decode(errors="replace").rstrip()) for number, line in numbered if line.strip())
    return (_matrix_file if header.re is _MATRIX else _vectors_file)(header, sizes, lines, request)


def _matrix_file(header: re.Match[bytes], sizes: list[int], lines: Lines, request: Request) -> Array:
    formats = formats_in(header["formats"])
    field, symmetry, storage = list(header["type"].decode().lower())
    if field in "pq":
        raise InputError("it is a pattern file: it says where the entries are, but has no values")
    if storage == "e" or symmetry == "z":
        raise InputError(f"the matrix is {'in unassembled elements' if storage == 'e' else 'skew-symmetric'}")
    has_vectors = any(int(cards) for cards in header["cards"].split()[4:5])
    description = next(lines, (0, ""))[1] if has_vectors else ""
    matrix = _by_columns(lines, formats, sizes, field)
    if request.length is None or sizes[0] != sizes[1] or (sizes[0] == 1 and not has_vectors):
        return mirrored(matrix, symmetry == "h") if symmetry in "sh" else matrix
    if not has_vectors:
        raise InputError("it holds a matrix, and no vector")

    described = re.fullmatch(r"\s*([FM])([GN ]?)([XN ]?)\s+([1-9]\d{0,3})(?:\s+(\d{1,15}))?", description.upper())
    if not described:
        raise InputError(f"line 5 must give the vectors' kind, F or M, and their number, but is {description[:60]!r}")
    # With no format of their own, the vectors have the matrix's.
    shape, form = (sizes[0], int(described[4])), formats[:4][-1]
    if described[1] == "F":
        right_sides = _named("b", _full(lines, form, shape, field))
    else:
        right_sides = _named("b", _by_columns(lines, [*formats[:2], form], [*shape, int(described[5] or 0)], field))
    solutions: dict[str, Array] = {}
    for name, is_there in (("guess", described[2] == "G"), ("x", described[3] == "X")):
        if is_there:
            solutions |= _named(name, _full(lines, form, shape, field))
    return request.pick_vector(right_sides, solutions)


def _vectors_file(header: re.Match[bytes], sizes: list[int], lines: Lines, request: Request) -> Array:
    formats = formats_in(header["formats"])
    use, storage, field = (header[name].decode().lower() for name in ("use", "storage", "field"))
    if use not in ("rhs", "sln", "est", "evc", "geo") or storage == "e" or field == "p":
        raise InputError(f"it is a Rutherford-Boeing file of the kind {use!r} or in elements, not of whole vectors")
    if storage == "s":
        vectors = _by_columns(lines, formats, sizes, field)
    else:
        vectors = _full(lines, formats[0], (sizes[0], sizes[1]), field)
    return vectors if request.fits(vectors.shape) or request.length is None else request.pick(_named("b", vectors))


def _named(name: str, vectors: Array) -> dict[str, Array]:
    """Name a single vector b, and several b1, b2 and so on."""
    count = vectors.shape[1]
    columns = sparse.csc_array(vectors) if sparse.issparse(vectors) else vectors
    return {f"{name}{column + 1 if count > 1 else ''}": columns[:, [column]] for column in range(count)}


def _values(lines: Lines, form: Format, count: int, field: str) -> np.ndarray:
    return section(lines, form, 2 * count).view(complex) if field == "c" else section(lines, form, count)


def _full(lines: Lines, form: Format, shape: tuple[int, int], field: str) -> np.ndarray:
    return _values(lines, form, shape[0] * shape[1], field).reshape(shape, order="F")


def _by_columns(lines: Lines, formats: Sequence[Format], sizes: Sequence[int], field: str) -> sparse.coo_array:
    rows, columns, entries = sizes
    if len(formats) < 3:
        raise InputError("the header must give three Fortran formats such as (4E20.12)")
    starts = section(lines, formats[0], columns + 1, entries + 1)
    indices = section(lines, formats[1], entries, rows)
    values = _values(lines, formats[2], entries, field)
    if starts[0] != 1 or starts[-1] != entries + 1 or (np.diff(starts) < 0).any():
        raise InputError(f"the column pointers must rise from 1 to {entries + 1}")
    return sparse.coo_array((values, (indices - 1, np.repeat(np.arange(columns), np.diff(starts)))), (rows, columns))
