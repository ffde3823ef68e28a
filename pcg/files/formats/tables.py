"""Plain text and CSV: a dense table, triplets of row, column and value, or a vector."""

import re
from itertools import islice

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError, note
from pcg.files.formats import abaqus
from pcg.files.formats.columns import Table, separator_of, table_in
from pcg.files.formats.load_columns import named_columns, question
from pcg.files.formats.numbers import Rows
from pcg.files.formats.odd_lines import require_no_lost_value
from pcg.files.formats.request import Request, by_name
from pcg.files.formats.text import excerpt
from pcg.files.formats.triplets import (
    are_indices,
    base_of,
    from_pairs,
    is_index_column,
    is_index_in_any_order,
    of_unknown_order,
)

_LIS_NUMBER = re.compile(r"\d\.\d{20}e[+-]\d+")
_NUMPY_SCALAR = re.compile(rb"\b(?:np|numpy)\.(?:float|complex|u?int)\d+\(([^()\n]*)\)")
_PRINTED_LIST = re.compile(rb"\s*+\[([^\[\];]*+)\]\s*+")
_COMPLEX_PAIR = re.compile(rb"\(([+-]?[\d.][\w.+-]*),([+-]?)([\d.][\w.+-]*)\)")
_SAMPLED_LINES = 50


def read(text: bytes, request: Request) -> Array:
    if request.length and not (request.nodes or request.several) and (printed := _PRINTED_LIST.fullmatch(text)):
        # NumPy wraps the lines of a long one.
        text = b" ".join(printed[1].split()) + b"\n"
    text = _respelled(text)
    if request.length and not request.nodes:
        text = _without_length_above_row(text, request.length)
    separator = separator_of(text)
    if request.length is None:
        return _matrix(table_in(text, separator, request.hints), request)
    abaqus.refuse_loads(text)

    # In one column, 59,25 is a number; in two it is a pair.
    is_in_doubt = separator == "," and request.hints.decimal != "point" and re.search(rb",\d", text)
    separators = [separator, None] if is_in_doubt else [separator]
    readings, errors = [], []
    for separator in separators:
        try:
            table = table_in(text, separator, request.hints)
            # A header such as node,load shows that commas separate.
            if separator or len(separators) == 1 or not table.starts_with_index_header():
                readings.append(_vector(table, request))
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


def _respelled(text: bytes) -> bytes:
    """Write NumPy's np.float64(2.0) as 2.0, and the (1,2) of C++ and Fortran as 1+2j."""
    if b"(" not in text:
        return text
    text = _NUMPY_SCALAR.sub(rb"\1", text)
    real_parts = [match[1] for match in islice(_COMPLEX_PAIR.finditer(text), _SAMPLED_LINES)]
    if len(real_parts) > 2 and any(
        real_parts == [b"%d" % (base + k) for k in range(len(real_parts))] for base in (0, 1)
    ):
        raise InputError(
            "its pairs could be complex numbers, or an index and a value; write them as 1+2j, or without brackets"
        )
    return _COMPLEX_PAIR.sub(lambda match: b"%b%b%bj" % (match[1], match[2] or b"+", match[3]), text)


def _without_length_above_row(text: bytes, n: int) -> bytes:
    """Blank the first line out if it holds the vector's length, and one row follows, as ViennaCL writes them."""
    lines = list(islice(Rows(text).lines(), 3))
    if len(lines) == 2 and lines[0].whole_numbers() == [n] and len(lines[1].fields) > 1:
        return excerpt(text, lines[1].start, len(text))
    return text


def _require_labels_in_order(table: Table) -> None:
    """Rows whose labels are out of order may stand in their places, or belong where their labels say."""
    labels = table.labels()
    if labels is None or (np.diff(labels) >= 0).all() or table.headed("index"):
        return
    is_index = table.numbers.shape[1] == 1 and is_index_in_any_order(labels)
    cure = "head that column 'index'" if is_index else "sort the rows by them"
    raise InputError(
        f"the labels in its first column are out of order; if they give the rows' places, {cure}, and otherwise "
        "save it without them, as with index=False"
    )


def _matrix(table: Table, request: Request) -> Array:
    numbers, layout = table.numbers, request.hints.layout
    count, width = numbers.shape
    if layout != "table" and (named := _named_triplets(table, request)):
        return _triplets(named, request)
    indices = numbers[:, :2].real
    could_be_triplets = width in (3, 4) and are_indices(numbers[:, :2]).all() and indices.min() >= 0
    if layout is None and could_be_triplets and count == width:
        diagonal = np.unique(indices[indices[:, 0] == indices[:, 1], 0])
        if is_index_column(diagonal) and len(diagonal) and diagonal[-1] == indices.max():
            raise InputError(
                f"its {width} columns could be triplets or a table; say which with --layout triplets or table"
            )
    if layout != "table" and (count != width or layout) and abaqus.fits(numbers):
        return abaqus.matrix_of(numbers)
    if layout != "triplets":
        if count == width + 1 > 2 and is_index_column(numbers[0]) and (layout or not could_be_triplets):
            return numbers[1:]
        if width == count + 1 > 2 and is_index_column(numbers[:, 0]) and not could_be_triplets:
            return numbers[:, 1:]
        if layout == "table" or count == width or width not in (3, 4):
            return numbers
    if width not in (3, 4):
        raise InputError(f"triplets have 3 columns, or 4 if they are complex, and it has {width}")
    try:
        return _triplets(table, request)
    except InputError as error:
        if layout or could_be_triplets or count > 2 * width:
            raise
        raise InputError(
            f"as a table it is not square, with {count} rows and {width} columns; as triplets, {error}"
        ) from None


def _named_triplets(table: Table, request: Request) -> Table | None:
    """Put the columns in the order row, column, value, if the header says which is which."""
    row, column, value, imaginary = (table.headed(role) for role in ("row", "column", "value", "imaginary"))
    (count, width), names = table.numbers.shape, table.names
    # i, j, k could head a table.
    if len(row) != 1 or len(column) != 1 or (count == width and "k" in names):
        return None
    if len(names) > width and (width < 3 or max(row + column + value) >= width):
        raise InputError(f"line {table.rows.line_of(0)}: the values are missing; the column {names[width]!r} is empty")
    if len(names) < width:
        return None
    if width == 4 and row + column == [0, 1] and value in ([], [2]) and request.hints.variable not in names:
        # Whatever its header, a fourth column that is zero on the diagonal is an imaginary part.
        imaginary = imaginary or ([] if table.numbers[table.numbers[:, 0] == table.numbers[:, 1], 3].any() else [3])
    imaginary = [place for place in imaginary[:1] if place < width]
    others = [place for place in range(width) if place not in row + column + imaginary]
    if not others:
        raise InputError("the values are missing; it has only columns of indices")
    if len(value) != 1 or value == imaginary or request.hints.variable in names:
        candidates = by_name((names[place], place) for place in others)
        value = [candidates[request.choose(dict.fromkeys(candidates, (2, 2)))]]
    return table._replace(numbers=table.numbers[:, row + column + value + imaginary])


def _triplets(table: Table, request: Request) -> sparse.coo_array:
    numbers, hints = table.numbers, request.hints
    if table.starts_like_pandas():
        return _triplets(table.without_first_row(), request)
    if hints.layout is None and table.starts_like_pandas(slice(2, None)):
        raise InputError(f"line {table.rows.line_of(0)} looks like a header; delete it, or else add --layout triplets")
    indices, base = np.where(are_indices(numbers[:, :2]), numbers[:, :2].real, 1), base_of(numbers, hints)
    n = max(int(indices[1:].max(initial=base)) + 1 - base, 1)
    repeated = base == 0 or (indices[1:] == n).all(axis=1).any()
    # Sizes that go beyond the entries belong to a file that is cut, unless they are a last diagonal entry.
    beyond = indices[0, 0] == indices[0, 1] > n + 1 and numbers[0, 2].real >= max(len(numbers), indices[0, 0])
    if len(numbers) > 1 and (((indices[0] == n).all() and repeated) or beyond) and are_indices(numbers[0, 2]):
        if numbers[0, 2] == len(numbers) - 1:
            table = table.without_first_row()
        elif hints.layout is None:
            raise InputError(
                f"line {table.rows.line_of(0)} looks like sizes, but {len(numbers) - 1} entries follow, so the file "
                "may be truncated; if that line is an entry, add --layout triplets"
            )
    return of_unknown_order(table.numbers, table.rows, hints)


def _vector(table: Table, request: Request) -> Array:
    """Read a vector from one row or column, from pairs of index and value, or from triplets of one column."""
    n, base, count = request.length or 0, request.hints.index_base, len(table.numbers)
    has_one_more = count > 1 and n % count != 0 and n % (count - 1) == 0 if request.nodes else count == n + 1
    if has_one_more and table.starts_like_pandas():
        note("a file of vectors has one row too many; its first, which counts from 0, is read as pandas' header")
        names = [str(number) for number in range(table.numbers.shape[1])] if request.columns else []
        table = table.without_first_row()._replace(names=table.names or names)
    if request.columns and len(table.numbers) == n:
        return _columns(table, request)
    numbers, request = table.numbers, request._replace(columns=False)
    if request.nodes or request.several or numbers.shape[1] != 3:
        _require_labels_in_order(table)
    if request.nodes:
        return numbers
    _require_values(table)
    if numbers.shape == (n, 1) and not table.names:
        first, *others = islice(table.rows.lines(), _SAMPLED_LINES)
        require_no_lost_value(first, others, n)
    if numbers.shape == (n + 1, 1) and next(table.rows.lines()).whole_numbers() == [n]:
        # FASP and HAZmath write the length first.
        return numbers[1:]
    if request.several and len(numbers) == n and numbers.shape[1] > 1:
        if not is_index_in_any_order(numbers[:, 0]):
            return numbers
        raise InputError(
            "its first column could be an index or a vector; drop it if it is an index, and else move it to the end"
        )
    if len(table.names) == numbers.shape[1] == 2 and table.headed("index") == [1]:
        numbers = numbers[:, ::-1]
    if numbers.shape[1] == 3 and len(numbers) > 1 and not request.fits(numbers.shape):
        return _column_of_triplets(table, request)
    if request.fits(numbers.shape) or numbers.shape[1] != 2 or len(numbers) > n:
        return numbers
    if len(numbers) == n and is_index_in_any_order(numbers[:, 0]):
        if base is None and _LIS_NUMBER.fullmatch(next(table.rows.lines()).fields[0]):
            raise InputError(
                "its two columns could be an index and a value, or a real and an imaginary part as Lis writes them; "
                f"add --index-base {numbers[0, 0].real:.0f} for the first, or save it in Matrix Market form"
            )
        return numbers[np.argsort(numbers[:, 0]), 1]
    if base is None and are_indices(numbers[:, 0]).all() and len(numbers) < n and table.rows.separator != ",":
        raise InputError("if it lists an index and a value for some rows only, add --index-base 0 or --index-base 1")
    return numbers if base is None else from_pairs(numbers, table.rows, n, base)


def _columns(table: Table, request: Request) -> Array:
    """Read the columns that the user has named. Without names, the table must hold a single vector."""
    if (named := named_columns(table, request)) is not None:
        _require_labels_in_order(table)
        return named
    single = request._replace(columns=False)
    if not single.fits((vector := _vector(table, single)).shape):
        raise question(table, request.hints)
    return vector


def _require_values(table: Table) -> None:
    """Refuse a vector whose header shows that its one column holds only the rows' numbers."""
    numbers, names, is_headed_index = table.numbers, table.names, table.headed("index") == [0]
    if numbers.shape[1] > 1 or not are_indices(numbers).all():
        return
    # The values may be whole numbers too, and the empty column one for remarks.
    is_spelled_whole = all(line.whole_numbers() for line in islice(table.rows.lines(), _SAMPLED_LINES))
    counts = is_spelled_whole and (is_index_in_any_order(numbers[:, 0]) or (np.diff(numbers[:, 0].real) > 0).all())
    if len(names) > 1 and ((table.rows.separator and counts) or is_headed_index):
        raise InputError(f"line {table.rows.line_of(0)}: the values are missing; the column {names[1]!r} is empty")
    if is_headed_index and is_index_in_any_order(numbers[:, 0]):
        raise InputError(f"line {table.rows.line_of(0)}: the values are missing; it has only the column {names[0]!r}")


def _column_of_triplets(table: Table, request: Request) -> Array:
    n, numbers = request.length or 0, table.numbers
    if numbers[0, 1] not in (0, 1) or (numbers[:, 1] != numbers[0, 1]).any():
        return numbers
    if request.hints.layout != "triplets":
        if numbers[0].tolist() == [n, 1, len(numbers) - 1]:
            if len(numbers) == n:
                raise InputError("its first row looks like sizes; if it is an entry, add --layout triplets")
            table = table.without_first_row()
        if len(np.unique(table.numbers[:, 0])) < len(table.numbers):
            raise InputError(
                "it has three columns, but a vector has one; if they are triplets whose repeated rows add up, "
                "add --layout triplets"
            )
    return from_pairs(table.numbers[:, ::2], table.rows, n, int(numbers[0, 1].real))
