"""What deal.II's `SparseMatrix::print` and SciPy's `print` write: a line such as (0,1) -1.5 for each entry."""

import re

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.files.formats.numbers import Rows
from pcg.files.formats.request import Request
from pcg.files.formats.text import excerpt, line_number, without
from pcg.files.formats.triplets import from_triplets, of_unknown_order

_HEAD_BYTES = 4096
_SCIPYS_HEADER = re.compile(
    rb"\s*<[^<>]*sparse[^<>]*with (\d{1,15}) stored elements[^<>]*shape \((\d{1,15}), (\d{1,15})\)>"
    rb"(?:\s*Coords\s+Values)?"
)


def recognises(text: bytes, request: Request) -> bool:
    head = text[:_HEAD_BYTES] + b"\n"
    return bool(_SCIPYS_HEADER.match(head) or re.match(rb"\s*\(\d+, ?\d+\)[ \t]+[^\s(]+[ \r]*\n", head))


def read(text: bytes, request: Request) -> Array:
    if gap := re.search(rb"(?m)^[ \t]*+:", text):
        raise InputError(
            f"line {line_number(text, gap.start())}: printing has left entries out; save the matrix with "
            "scipy.sparse.save_npz or scipy.io.mmwrite"
        )
    header = _SCIPYS_HEADER.match(text[:_HEAD_BYTES])
    body = excerpt(text, header.end(), len(text)) if header else text
    # Only the indices lose their comma, so that a decimal comma is not taken for a separator.
    rows = Rows(without(re.sub(rb"(?m)^([ \t]*+\(\d++),", rb"\1 ", body), b"()"))
    if not header:
        return of_unknown_order(rows.numbers(request.hints.decimal, 3), rows, request.hints)
    count, height, width = map(int, header.groups())
    return from_triplets(rows.claimed(count, request.hints.decimal, 3), rows, (height, width), 0)
