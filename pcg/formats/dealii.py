"""What deal.II's `SparseMatrix::print` writes: a line such as (0,1) -1.5 for each entry."""

import re

from pcg.base.arrays import Array
from pcg.formats.numbers import Rows
from pcg.formats.request import Request
from pcg.formats.text import without
from pcg.formats.triplets import of_unknown_order


def recognises(text: bytes, request: Request) -> bool:
    return bool(re.match(rb"\s*\(\d+, ?\d+\)[ \t]+[^\s(]+[ \r]*\n", text[:4096] + b"\n"))


def read(text: bytes, request: Request) -> Array:
    # Only the indices lose their comma, so that a decimal comma is not taken for a separator.
    rows = Rows(without(re.sub(rb"(?m)^([ \t]*+\(\d++),", rb"\1 ", text), b"()"))
    return of_unknown_order(rows.numbers(request.hints.decimal, 3), rows, request.hints)
