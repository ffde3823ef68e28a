"""hypre's IJ files. Each rank writes a part, NAME.00000 and so on, whose first line gives its range of rows."""

import re
from collections.abc import Mapping
from itertools import count, islice, takewhile
from pathlib import Path

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.formats.numbers import Rows
from pcg.formats.request import Request
from pcg.formats.triplets import are_indices, completed

_SAMPLED_LINES = 50


def parts_of(path: Path) -> list[Path]:
    """List the files that belong together by their names. `path` is one of them, or the name that they share."""
    if not re.fullmatch(r"\.\d{5}", path.suffix) and path.exists():
        return []
    name = re.sub(r"\.\d{5}$", "", str(path))
    parts = list(takewhile(Path.is_file, (Path(f"{name}.{rank:05}") for rank in count())))
    return parts if path in parts or (not path.exists() and name == str(path)) else []


def recognises(text: bytes, request: Request) -> bool:
    lines = list(islice(Rows(text[: 1 << 16].rpartition(b"\n")[0]).lines(), _SAMPLED_LINES))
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
    tables = []
    spans: list[range] = []
    for name, text in parts.items():
        try:
            span, table = _part(text, request)
        except InputError as error:
            raise InputError(f"{name}, a part of hypre's: {error}") from None
        if span.start not in ([spans[-1].stop] if spans else [0, 1]):
            raise InputError(f"{name} starts at row {span.start}, so a part of hypre's is missing or from another run")
        spans.append(span)
        tables.append(table)
    table, base, end = np.concatenate(tables), spans[0].start, spans[-1].stop
    if request.length is not None:
        return table[:, 1]
    indices = table[:, :2].real.astype(np.int64)
    if not len(table) or indices.min() < base or indices.max() >= end:
        raise InputError(f"the rows end at {end - 1}, and the columns do not; a part of hypre's is missing")
    return completed(sparse.coo_array((table[:, 2], tuple(indices.T - base)), (end - base,) * 2))


def _part(text: bytes, request: Request) -> tuple[range, np.ndarray]:
    if not recognises(text + b"\n", request):
        raise InputError("it must start with its range of rows, and then list them")
    first, last = next(Rows(text).lines()).whole_numbers()[:2]
    span, rows = range(first, last + 1), Rows(text).after_first_line()
    if request.length is not None:
        table = rows.claimed(len(span), "point", 2)
        sound = table[:, 0] == first + np.arange(len(table))
    else:
        table = rows.numbers("point", 3)
        sound = are_indices(table[:, :2]).all(axis=1) & (table[:, 0].real >= first) & (table[:, 0].real <= last)
    if not sound.all():
        raise InputError(f"line {rows.line_of(int(np.argmin(sound)))}: an index does not fit rows {first} to {last}")
    if span and last not in table[:, 0]:
        raise InputError(f"it is truncated: it lacks its last row, {last}")
    return span, table
