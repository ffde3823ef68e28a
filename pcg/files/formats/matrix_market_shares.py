"""A plain Matrix Market file, of which each rank reads its share. It makes the checks of matrix_market.py."""

import re
from itertools import takewhile

import numpy as np

from pcg.base.arrays import Array
from pcg.files.formats import matrix_market
from pcg.files.formats.matrix_market import Header
from pcg.files.formats.numbers import Marks, Rows, decimal_mark, note_marks, require_count
from pcg.files.formats.odd_lines import TAIL_BYTES, require_whole_last_number
from pcg.files.formats.request import Request
from pcg.files.formats.shares import Bytes, Chunk, Entries, Faults, Share, chunks_of
from pcg.files.formats.text import as_plain_text, as_utf8
from pcg.parallel.comm import Comm, together

_HEAD_BYTES = 1 << 20
_UNCOMMENTED = re.compile(rb"[\r\n][ \t\"]*+[\d+]")
# With a second one, the line of sizes is whole.
_LINES_PAST_COMMENTS = 2
# The checks, in the order in which a single reader makes them.
_COUNT, _INDICES, _INTEGERS = range(3)


def read_share(text: Bytes, request: Request, comm: Comm) -> Share | None:
    """Returns None for a file that cannot be cut into shares, such as one of a dense matrix. Collective."""
    head = _up_to_entries(text)
    if as_plain_text(head).count(b"\n") != head.count(b"\n"):
        return None
    header = matrix_market.parse_header(head, len(text))
    if header.vectors or not (header.coordinate or (request.length and header.symmetry == "general")):
        return None
    chunks = chunks_of(comm, [text], [header.end])
    decimal, faults = _decimal_mark(chunks, request.hints.decimal, comm), Faults()
    parsed: list[tuple[int, Entries | None]] = []
    with together(comm):
        for chunk in chunks:
            parsed.append(_parsed(chunk, header, request, decimal, faults))
    counts = comm.allgather(sum(count for count, _ in parsed))
    pieces, before = [], sum(counts[: comm.rank])
    for chunk, (count, entries) in zip(chunks, parsed, strict=True):
        if before <= header.entries < before + count:
            with faults.at(_COUNT):
                require_count(sum(counts), header.entries, _rows(chunk), before)
        if entries:
            pieces.append(entries if header.coordinate else Entries.of_column(entries.values, before, header.entries))
        before += count
    with faults.at(_COUNT):
        require_count(min(sum(counts), header.entries), header.entries, Rows(b""))
    faults.raise_first(comm)
    require_whole_last_number(text[-TAIL_BYTES:])
    return Share(header.shape, pieces, header.symmetry != "general", header.symmetry == "hermitian")


def _up_to_entries(text: Bytes) -> bytes:
    """Read the start of the file, with all its comments and the line of sizes."""
    length = _HEAD_BYTES
    while length < len(text) and len(_UNCOMMENTED.findall(text[:length])) < _LINES_PAST_COMMENTS:
        length *= 2
    return text[:length]


def _parsed(chunk: Chunk, header: Header, request: Request, decimal: str, faults: Faults) -> tuple[int, Entries | None]:
    """Return the number of a chunk's entries, and those entries unless they have a fault."""
    rows = _rows(chunk)
    count = rows.text.count(b"\n") + (not rows.text.endswith(b"\n"))
    found = matrix_market.read_plain(rows.text, header._replace(entries=count, end=0), request)
    if found is None:
        # No later check comes before this one, so its error is raised at once.
        table = rows.numbers(decimal, header.indices_per_line + header.values_per_line, is_settled=True)
        count = len(table)
        with faults.at(_INDICES):
            found = matrix_market.entries_in(table, rows, header, request)
    if found is None:
        return count, None
    with faults.at(_INTEGERS):
        matrix_market.require_integers(found, rows, header)
    return count, _as_entries(found, max(header.shape))


def _as_entries(found: Array, size: int) -> Entries:
    if isinstance(found, np.ndarray):
        return Entries.of_column(found, 0, size)
    return Entries.of(found.row, found.col, found.data, size)


def _rows(chunk: Chunk) -> Rows:
    rows = chunk.rows()
    text = rows.text.removesuffix(b"\x1a") if chunk.span.stop == len(chunk.text) else rows.text
    return rows._replace(text=text if text.isascii() else as_utf8(text))


def _decimal_mark(chunks: list[Chunk], hint: str | None, comm: Comm) -> str:
    if hint != "comma" and not comm.allreduce(any(chunk.has_comma for chunk in chunks), op=max):
        return "point"
    seen: Marks = {}
    with together(comm):
        for chunk in chunks:
            if chunk.has_comma:
                note_marks(seen, _rows(chunk).lines(), None)
            elif "point" not in seen and b"." in (rows := _rows(chunk)).text:
                note_marks(seen, takewhile(lambda _: "point" not in seen, rows.lines()), None)
    return decimal_mark(comm.allreduce(seen, op=lambda lower, higher: higher | lower), hint)
