"""The Harwell-Boeing and Rutherford-Boeing formats. SciPy reads neither symmetric nor complex ones."""

import io
import re
from array import array
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.formats.numbers import parse_number
from pcg.formats.request import Request
from pcg.formats.triplets import are_indices, mirrored

_HEADER = re.compile(
    rb"\s*?[^\n]*\n\s*(?P<cards>\d[\d \t]*)\r?\n\s*(?P<type>[rcipq][suhzr][ae])[ \t]+(?P<sizes>\d[\d \t]*)\r?\n"
    rb"\s*(?P<formats>\([^\n]*)\n",
    re.IGNORECASE,
)
_FORMAT = re.compile(
    r"\((?:(?P<scale>-?\d{1,2})P,?)?(?P<repeat>[1-9]\d{0,3})?\(?(?:I|ES?|D|F|G)(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d+))?"
)
_Lines = Iterator[tuple[int, str]]


def recognises(text: bytes) -> bool:
    return bool(_HEADER.match(text[:1000]))


def read(text: bytes, request: Request) -> Array:
    header = _HEADER.match(text[:1000])
    assert header
    field, symmetry, storage = list(header["type"].decode().lower())
    if field in "pq":
        raise InputError("it is a pattern file: it says where the entries are, but has no values")
    if storage == "e" or symmetry == "z":
        raise InputError(f"the matrix is {'in unassembled elements' if storage == 'e' else 'skew-symmetric'}")
    sizes, cards = ([int(size) for size in header[name].split()] for name in ("sizes", "cards"))
    formats = list(_FORMAT.finditer(header["formats"].decode(errors="replace").upper().replace(" ", "")))
    if len(sizes) < 3 or len(formats) < 3 or not 0 < min(sizes[:2]) <= max(sizes[:2]) < 2**53:
        raise InputError("lines 3 and 4 must give the three sizes and three Fortran formats such as (4E20.12)")
    rows, columns, entries = sizes[:3]
    if columns + 2 * entries > len(text):
        raise InputError(f"the header claims {entries:,} entries in {columns:,} columns, more than the file can hold")

    stream = io.BytesIO(text)
    stream.seek(header.end())
    numbered = enumerate(stream, header[0].count(b"\n") + 1)
    lines = ((number, line.decode(errors="replace").rstrip()) for number, line in numbered if line.strip())
    if any(cards[4:5]):
        next(lines, None)  # it describes right-hand sides
    starts = _section(lines, formats[0], columns + 1, entries + 1)
    indices = _section(lines, formats[1], entries, rows)
    values = _section(lines, formats[2], entries * (2 if field == "c" else 1))
    if starts[0] != 1 or starts[-1] != entries + 1 or (np.diff(starts) < 0).any():
        raise InputError(f"the column pointers must rise from 1 to {entries + 1}")
    places = indices.astype(np.int64) - 1, np.repeat(np.arange(columns), np.diff(starts).astype(np.int64))
    matrix = sparse.coo_array((values.view(complex) if field == "c" else values, places), (rows, columns))
    return mirrored(matrix, symmetry == "h") if symmetry in "sh" else matrix


def _section(lines: _Lines, form: re.Match[str], count: int, largest_index: int | None = None) -> np.ndarray:
    repeat, width = int(form["repeat"] or 1), int(form["width"])
    numbers, line_numbers = array("d"), []
    while len(numbers) < count:
        expected = min(repeat, count - len(numbers))
        number, line = next(lines, (0, ""))
        if not number:
            raise InputError(f"the file is truncated: a section of {count} numbers ends after {len(numbers)}")
        fields = line.split()
        # Fields may touch, and then only their columns tell them apart. A short last one has been cut.
        if len(fields) != expected:
            if not expected * width <= len(line) or line[expected * width : repeat * width].strip():
                raise InputError(f"line {number}: it is truncated, or does not hold {expected} fields of width {width}")
            fields = [line[start : start + width].replace(" ", "") for start in range(0, expected * width, width)]
        numbers.extend(_value(field, form, number) for field in fields)
        line_numbers.append(number)
    values = np.array(numbers)
    if largest_index is None:
        return values
    sound = are_indices(values) & (values >= 1) & (values <= largest_index)
    if not sound.all():
        bad = int(np.argmin(sound))
        raise InputError(f"line {line_numbers[bad // repeat]}: the index {values[bad]:g} is out of range")
    return values


def _value(field: str, form: re.Match[str], line: int) -> float:
    value = parse_number(field) if "," not in field else None
    if not isinstance(value, float):
        raise InputError(f"line {line}: {field[:40]!r} is not a number")
    if value and "." not in field and (form["decimals"] or "").strip("0"):
        raise InputError(f"line {line}: {field!r} has no decimal point, and Fortran would put one inside it; add it")
    # A scale factor such as 1P acts only on a number that has no exponent.
    return value / 10.0 ** int(form["scale"]) if form["scale"] and not re.search(r".[-+eEdD]", field) else value
