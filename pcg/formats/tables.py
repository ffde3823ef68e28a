"""Plain text and CSV: a dense table, triplets of row, column and value, or a vector."""

import re
from itertools import islice

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.formats.numbers import Line, Rows, is_number, parse_number
from pcg.formats.request import Request
from pcg.formats.triplets import are_indices, from_triplets, is_one_triangle, mirrored

_SAMPLED_LINES = 50
_SAMPLED_CHARACTERS = 300


def read(text: bytes, request: Request) -> Array:
    sample = list(islice(Rows(text).lines(), _SAMPLED_LINES))
    starts = [_start_of(line) for line in sample]
    numeric = [start for start in starts if _is_mostly_numbers(re.findall(r'[^\s,;|"]+', start))]
    if not numeric:
        raise InputError("it holds no rows of numbers" if sample else "the file is empty but for blanks and comments")
    separator = _separator(numeric[len(numeric) // 2 :])
    if request.length is None:
        return _matrix(*_table(text, separator, request), request)

    # In one column, 59,25 is a number; in two it is a pair.
    separators = [separator, None] if separator == "," and request.hints.decimal != "point" else [separator]
    readings, errors = [], []
    for separator in separators:
        try:
            readings.append(_vector(*_table(text, separator, request), request))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    fitting = [vector for vector in readings if request.fits(vector.shape)]
    if len(fitting) == 2 and request.hints.decimal is None and b'"' not in text:
        raise InputError(
            "its commas could separate columns or set off decimals; say which with --decimal point or comma"
        )
    return (fitting or readings)[-1]


def _start_of(line: Line) -> str:
    """As evidence for the separator, so without the commas that cannot be one."""
    fields = ("0" if _has_two_decimal_commas(field) else field for field in line.fields[:_SAMPLED_CHARACTERS])
    return " ".join(fields)[:_SAMPLED_CHARACTERS]


def _has_two_decimal_commas(field: str) -> bool:
    """As in 1,5+2,5j. With one comma, 1,5+2j could also be an index and a value."""
    return field.count(",") == 2 and isinstance(parse_number(field, "comma"), complex)


def _separator(lines: list[str]) -> str | None:
    sample = "\n".join(lines)
    for separator in ";|":
        if separator in sample:
            return separator
    # A comma inside a field that blanks set off is a decimal comma, unless there are several.
    blanks_separate = " " in sample and not re.search(r"(^|\s),|,(\s|$)|,\S*,", sample)
    return "," if "," in sample and not blanks_separate else None


def _is_mostly_numbers(fields: list[str]) -> bool:
    filled = [field for field in fields if field]
    return 0 < len(filled) <= 2 * sum(map(is_number, filled))


def _table(text: bytes, separator: str | None, request: Request) -> tuple[np.ndarray, Rows]:
    """The numbers, without titles, column headers and row labels."""
    rows = Rows(text, 0, separator)
    sample = list(islice(rows.lines(), _SAMPLED_LINES))
    numeric = [line for line in sample if _is_mostly_numbers(line.fields)] or sample
    if not numeric:
        raise InputError("it holds no rows of numbers")
    typical = numeric[len(numeric) // 2].fields
    width = len(typical)
    labels = next((column for column, field in enumerate(typical) if is_number(field)), 0)
    if any(is_number(line.fields[0]) for line in numeric):
        labels = 0

    def is_data(line: Line) -> bool:
        """A damaged first row must be reported, not taken for a title."""
        fields = line.fields[labels:]
        resembles = len(line.fields) == width and 2 * sum(
            bool(re.match(r"[+-]?\.?\d", field)) for field in fields
        ) >= len(fields)
        return resembles or (bool(fields) and all(map(is_number, fields)))

    first = next((index for index, line in enumerate(sample) if is_data(line)), 0)
    if first + 1 < len(sample) and _is_header_of_numbers(sample[first].fields, typical):
        first += 1
    # An empty corner above a filled column marks that column as the rows' labels, as pandas writes them.
    if first and not labels and len(sample[first - 1].fields) == width > 1 and not sample[first - 1].fields[0]:
        labels = 1
    rows = Rows(text, sample[first].start, separator, labels)
    return rows.numbers(request.hints.decimal, width - labels), rows


def _is_header_of_numbers(fields: list[str], typical: list[str]) -> bool:
    """Such as ",0,1,2"."""
    numbered = ([str(base + column) for column in range(len(fields) - 1)] for base in (0, 1))
    return not fields[0] and bool(typical[0]) and fields[1:] in numbered


def _is_index_column(column: np.ndarray) -> bool:
    return any(np.array_equal(column, base + np.arange(len(column))) for base in (0, 1))


def _matrix(table: np.ndarray, rows: Rows, request: Request) -> Array:
    count, width = table.shape
    layout = request.hints.layout
    indices = table[:, :2].real
    could_be_triplets = width in (3, 4) and are_indices(table[:, :2]).all() and indices.min() >= 0
    if layout is None and could_be_triplets and count == width:
        diagonal = np.unique(indices[indices[:, 0] == indices[:, 1], 0])
        if _is_index_column(diagonal) and len(diagonal) and diagonal[-1] == indices.max():
            raise InputError(
                f"its {width} columns could be triplets or a table; say which with --layout triplets or table"
            )
    if layout != "triplets":
        if count == width + 1 > 2 and _is_index_column(table[0]) and not could_be_triplets:
            return table[1:]
        if width == count + 1 > 2 and _is_index_column(table[:, 0]) and not could_be_triplets:
            return table[:, 1:]
        if layout == "table" or count == width or width not in (3, 4):
            return table
    if width not in (3, 4):
        raise InputError(f"triplets have 3 columns, or 4 if they are complex, and it has {width}")
    return _triplets(table, rows, request)


def _triplets(table: np.ndarray, rows: Rows, request: Request) -> sparse.coo_array:
    indices = np.where(are_indices(table[:, :2]), table[:, :2].real, 1)
    # A positive definite matrix has its first diagonal entry, so the least index is the base.
    base = int(indices.min() != 0) if request.hints.index_base is None else request.hints.index_base
    n = max(int(indices[1:].max(initial=base)) + 1 - base, 1)
    repeated = base == 0 or (indices[1:] == n).all(axis=1).any()
    if len(table) > 1 and (indices[0] == n).all() and repeated and are_indices(table[0, 2]):
        if table[0, 2] == len(table) - 1:
            table, rows = table[1:], rows._replace(start=list(islice(rows.lines(), 2))[1].start)
        elif request.hints.layout is None:
            raise InputError(
                f"line {rows.line_of(0)} looks like sizes, but {len(table) - 1} entries follow, so the file may be "
                "truncated; if that line is an entry, add --layout triplets"
            )
    n = max(int(indices[-len(table) :].max()) + 1 - base, 1)
    matrix = from_triplets(table, rows, (n, n), base)
    return mirrored(matrix, conjugate=True) if is_one_triangle(matrix) else matrix


def _vector(table: np.ndarray, rows: Rows, request: Request) -> Array:
    """One row or column; or an index before each value, as pairs or as triplets of one column."""
    n, base = request.length or 0, request.hints.index_base
    if request.nodes:
        return table
    if request.several and len(table) == n and table.shape[1] > 1:
        if not _is_index_column(table[:, 0]):
            return table
        raise InputError(
            "its first column could be an index or a vector; drop it if it is an index, and else move it to the end"
        )
    if table.shape[1] == 3 and len(table) > 1 and (table[:, 1] == table[0, 1]).all() and table[0, 1] in (0, 1):
        table, base = table[:, ::2], int(table[0, 1].real)
    if request.fits(table.shape) or table.shape[1] != 2 or len(table) > n:
        return table
    if len(table) == n and _is_index_column(table[:, 0]):
        return table[:, 1]
    if base is None and are_indices(table[:, 0]).all() and len(table) < n and rows.separator != ",":
        raise InputError("if it lists an index and a value for some rows only, add --index-base 0 or --index-base 1")
    if base is None:
        return table
    return from_triplets(np.insert(table, 1, base, axis=1), rows, (n, 1), base)
