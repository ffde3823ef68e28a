"""CHOLMOD's triplets, whose first line gives the rows, the columns, the entries and which triangle is stored."""

from itertools import islice

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.files.formats.numbers import Rows
from pcg.files.formats.request import Request
from pcg.files.formats.triplets import base_of, from_triplets, is_one_triangle, mirrored


def recognises(text: bytes, request: Request) -> bool:
    """Tell whether the text is CHOLMOD's.

    Complex triplets have four numbers too, and are left to the reader of tables.
    """
    lines = list(islice(Rows(text[: 1 << 16]).lines(), 2))
    header = lines[0].whole_numbers() if len(lines) == 2 and len(lines[1].fields) == 3 else []
    return len(header) == 4 and min(header[:3]) > 0 and header[3] in (-1, 0, 1)


def read(text: bytes, request: Request) -> Array:
    height, width, entries, triangle = next(Rows(text).lines()).whole_numbers()
    rows = Rows(text).after_first_line()
    table = rows.claimed(entries, request.hints.decimal, 3)
    matrix = from_triplets(table, rows, (height, width), base_of(table, request.hints))
    if triangle and not is_one_triangle(matrix):
        raise InputError(f"the first line ends in {triangle} for one triangle, but both have entries; make it 0")
    return mirrored(matrix, conjugate=True) if triangle else matrix
