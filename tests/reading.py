"""What the readers make of a file's content."""

from pcg.base.arrays import as_csr
from pcg.files.formats import parse
from pcg.files.formats.request import Hints, Request


def matrix_in(data, **hints):
    return as_csr(parse(data.encode() if isinstance(data, str) else data, Request(Hints(**hints)))).toarray()


def vector_in(data, n=3, **hints):
    (vector,) = parse(data.encode() if isinstance(data, str) else data, Request(Hints(**hints), n, columns=True))
    return vector.tolist()
