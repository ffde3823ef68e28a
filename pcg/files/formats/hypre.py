"""hypre's IJ files. Each rank writes a part, NAME.00000 and so on, whose first line gives its range of rows."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from itertools import count, islice, takewhile
from operator import or_
from pathlib import Path

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.files.formats.numbers import Rows, require_count
from pcg.files.formats.request import Request
from pcg.files.formats.shares import Bytes, Chunk, Entries, Faults, Share, chunks_of, on_lower_ranks
from pcg.files.formats.triplets import are_indices, count_in_triangles, mirrored
from pcg.parallel.comm import ALONE, Comm, together

_SAMPLED_LINES, _HEAD_BYTES = 50, 1 << 16
# The checks of a part, in the order in which they are made.
_HEAD, _NUMBERS, _COUNT, _INDICES, _LAST_ROW, _SEQUENCE = range(6)


def parts_of(path: Path) -> list[Path]:
    """List the files that belong together by their names. `path` is one of them, or the name that they share."""
    if not re.fullmatch(r"\.\d{5}", path.suffix) and path.exists():
        return []
    name = re.sub(r"\.\d{5}$", "", str(path))
    parts = list(takewhile(Path.is_file, (Path(f"{name}.{rank:05}") for rank in count())))
    return parts if path in parts or (not path.exists() and name == str(path)) else []


def recognises(text: bytes, request: Request) -> bool:
    lines = list(islice(Rows(text[:_HEAD_BYTES].rpartition(b"\n")[0]).lines(), _SAMPLED_LINES))
    ranges, entries = lines[0].whole_numbers() if lines else [], lines[1:]
    if len(ranges) != (4 if request.length is None else 2) or request.nodes or ranges[0] < 0:
        return False
    if not entries:
        return ranges[1] == ranges[0] - 1
    if request.length is None:
        return ranges[:2] == ranges[2:] and len(entries[0].fields) == 3
    indices = [[str(index)] for index in range(ranges[0], ranges[1] + 1)[: len(entries)]]
    return [line.fields[:-1] for line in entries] == indices


def read(text: bytes, request: Request) -> Array:
    return read_parts({"the file": text}, request)


def read_parts(parts: Mapping[str, bytes], request: Request) -> Array:
    share = read_share(parts, request, ALONE)
    rows, columns, values = Entries.joined(share.pieces, share.shape[0])
    if request.length is not None:
        return values
    matrix = sparse.coo_array((values, (rows, columns)), share.shape)
    return mirrored(matrix, conjugate=True) if share.is_mirrored else matrix


def read_share(parts: Mapping[str, Bytes], request: Request, comm: Comm) -> Share:
    """Read this rank's share of the parts' lines, however many parts there are. Collective."""
    checks, texts = _Checks(list(parts)), list(parts.values())
    spans, starts = comm.bcast(_heads(texts, request, checks) if comm.rank == 0 else ([], []))
    if not spans:
        checks.raise_first(comm)
    chunks = chunks_of(comm, texts[: len(spans)], starts)
    read = _matrix_share if request.length is None else _vector_share
    return read(chunks, spans, checks, comm)


class _Checks(Faults):
    def __init__(self, names: list[str]) -> None:
        super().__init__()
        self.names = names

    def of_part(self, number: int, check: int) -> AbstractContextManager[None]:
        return self.at(number, check, prefix=f"{self.names[number]}, a part of hypre's: ")


def _heads(texts: list[Bytes], request: Request, checks: _Checks) -> tuple[list[range], list[int]]:
    """Return the parts' rows, and where their entries start. The lists end before the first part without a head."""
    spans: list[range] = []
    starts = []
    for number, text in enumerate(texts):
        with checks.of_part(number, _HEAD):
            if not recognises(head := text[:_HEAD_BYTES] + b"\n", request):
                raise InputError("it must start with its range of rows, and then list them")
            first, last = next(Rows(head).lines()).whole_numbers()[:2]
            starts.append(min(Rows(head).after_first_line().start, len(text)))
        if len(starts) == number:
            break
        with checks.at(number, _SEQUENCE):
            if first not in ([spans[-1].stop] if spans else [0, 1]):
                name = checks.names[number]
                raise InputError(f"{name} starts at row {first}, so a part of hypre's is missing or from another run")
        spans.append(range(first, last + 1))
    return spans, starts


def _tables(chunks: list[Chunk], width: int, checks: _Checks) -> Iterator[tuple[Chunk, np.ndarray]]:
    for chunk in chunks:
        table = np.zeros((0, width))
        with checks.of_part(chunk.text_number, _NUMBERS):
            table = chunk.rows().numbers("point", width)
        yield chunk, table


def _require_fit(is_sound: np.ndarray, chunk: Chunk, span: range) -> None:
    if not is_sound.all():
        line = chunk.rows().line_of(int(np.argmin(is_sound)))
        raise InputError(f"line {line}: an index does not fit rows {span.start} to {span.stop - 1}")


def _matrix_share(chunks: list[Chunk], spans: list[range], checks: _Checks, comm: Comm) -> Share:
    base, end = spans[0].start, spans[-1].stop
    pieces, complete, is_inside = [], set(), True
    with together(comm):
        for chunk, table in _tables(chunks, 3, checks):
            span, rows, columns = spans[chunk.text_number], table[:, 0].real, table[:, 1].real
            with checks.of_part(chunk.text_number, _INDICES):
                is_own = (span.start <= rows) & (rows < span.stop)
                _require_fit(are_indices(table[:, :2]).all(axis=1) & is_own, chunk, span)
                is_inside &= bool(((base <= columns) & (columns < end)).all())
                with np.errstate(invalid="ignore"):
                    pieces.append(Entries.of(rows - base, columns - base, table[:, 2], end - base))
            if span.stop - 1 in rows:
                complete.add(chunk.text_number)
    complete = comm.allreduce(complete, op=or_)
    for number, span in enumerate(spans):
        with checks.of_part(number, _LAST_ROW):
            if span and number not in complete:
                raise InputError(f"it is truncated: it lacks its last row, {span.stop - 1}")
    checks.raise_first(comm)
    if not complete or not comm.allreduce(is_inside, op=min):
        raise InputError(f"the rows end at {end - 1}, and the columns do not; a part of hypre's is missing")
    triangles = comm.allreduce(sum((count_in_triangles(*piece[:2]) for piece in pieces), np.zeros(2, int)))
    return Share((end - base,) * 2, pieces, is_mirrored=not triangles.all(), conjugate=True)


def _vector_share(chunks: list[Chunk], spans: list[range], checks: _Checks, comm: Comm) -> Share:
    base, end, counts = spans[0].start, spans[-1].stop, Counter[int]()
    with together(comm):
        tables = list(_tables(chunks, 2, checks))
    for chunk, table in tables:
        counts[chunk.text_number] += len(table)
    before, totals, pieces = on_lower_ranks(comm, counts), comm.allreduce(counts), []
    for chunk, table in tables:
        number, span = chunk.text_number, spans[chunk.text_number]
        first = span.start + before[number]
        if before[number] <= len(span) < before[number] + len(table):
            with checks.of_part(number, _COUNT):
                require_count(totals[number], len(span), chunk.rows(), before[number])
        with checks.of_part(number, _INDICES):
            _require_fit(table[:, 0] == first + np.arange(len(table)), chunk, span)
        pieces.append(Entries.of_column(table[:, 1], first - base, end - base))
        before[number] += len(table)
    for number, span in enumerate(spans):
        with checks.of_part(number, _COUNT):
            require_count(min(totals[number], len(span)), len(span), Rows(b""))
    checks.raise_first(comm)
    return Share((end - base,), pieces)
