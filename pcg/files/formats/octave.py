"""The text that Octave's `save` writes: variables, each under a header with its name, type and counts."""

import math
import re
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.files.formats.archives import require_room
from pcg.files.formats.numbers import Rows, joined_parts
from pcg.files.formats.request import Request, by_name
from pcg.files.formats.text import excerpt, without
from pcg.files.formats.triplets import completed, from_triplets

_VARIABLE = re.compile(
    rb"^[#%] name: ([^\n]*)\n[#%] type: (?:global )?([^\n]*)\n((?:[#%] (?!name:)[^\n]*\n)*)", re.MULTILINE
)
_NUMERIC = re.compile(r"(?:(?:sparse|float|complex|diagonal|u?int\d+) )*(?:matrix|scalar)|(?:double_)?range")


class _Variable(NamedTuple):
    kind: str
    counts: dict[str, int]
    text: bytes
    start: int
    end: int

    @property
    def rows(self) -> Rows:
        return Rows(without(excerpt(self.text, self.start, self.end), b"(,)"))

    def count(self, name: str) -> int:
        if name not in self.counts:
            raise InputError(f"the header of a {self.kind} lacks its {name}; the file may be truncated")
        return self.counts[name]


def recognises(text: bytes, request: Request) -> bool:
    """Tell whether the text is Octave's.

    A name and a type alone are not enough, since they could be a person's comments.
    """
    headers = list(_VARIABLE.finditer(text[:4096]))
    is_signed = bool(headers) and b"Created by Octave" in text[: headers[0].start()]
    return is_signed or any({"rows", "columns"} <= set(_counts(header)) for header in headers)


def read(text: bytes, request: Request) -> Array:
    """Read the variable that is asked for. A struct's fields count as variables."""
    headers = list(_VARIABLE.finditer(text))
    ends = [*(header.start() for header in headers[1:]), len(text)]
    variables = by_name(
        (header[1].decode(errors="replace").strip(), _Variable(_kind(header), _counts(header), text, header.end(), end))
        for header, end in zip(headers, ends, strict=True)
        if _NUMERIC.fullmatch(_kind(header))
    )
    shapes = {name: _shape(variable) for name, variable in variables.items()}
    name = request.choose(shapes)
    if not math.prod(shapes[name]):
        raise InputError(f"{name} is empty")
    return _values(variables[name], shapes[name])


def _kind(header: re.Match[bytes]) -> str:
    return header[2].decode(errors="replace").strip()


def _counts(header: re.Match[bytes]) -> dict[str, int]:
    return {name.decode(): int(count) for name, count in re.findall(rb"(\w+): (\d{1,15})\s", header[3])}


def _shape(variable: _Variable) -> tuple[int, ...]:
    if variable.kind.endswith("scalar"):
        return 1, 1
    if variable.kind.endswith("range"):
        return 1, _range(variable)[2]
    if "ndims" not in variable.counts:
        return variable.count("rows"), variable.count("columns")
    line = next(variable.rows.lines(), None)
    sizes = line.whole_numbers() if line else []
    if not 2 <= len(sizes) == variable.counts["ndims"] <= 32 or min(sizes) < 0:
        raise InputError("an array lacks the line with its sizes; the file may be truncated")
    return tuple(sizes)


def _range(variable: _Variable) -> tuple[float, float, int]:
    """Return a range's first value, its step and its length."""
    first, last, step = variable.rows.claimed(1, "point", 3)[0].real.tolist()
    steps = (last - first) / step if step else math.inf
    return first, step, max(math.floor(steps * (1 + 1e-15)) + 1, 0) if abs(steps) < 2**53 else 0


def _values(variable: _Variable, shape: tuple[int, ...]) -> Array:
    words, rows = variable.kind.split(), variable.rows
    parts = 2 if "complex" in words else 1

    def numbers(lines: int, a_line: int) -> np.ndarray:
        table = rows.claimed(lines, "point", a_line * parts)
        return joined_parts(table[:, ::2].real, table[:, 1::2].real) if parts == 2 else table

    if variable.kind.endswith("range"):
        first, step, length = _range(variable)
        require_room(8 * length)
        return first + step * np.arange(length)
    if "ndims" in variable.counts:
        rows = rows.after_first_line()
        return numbers(math.prod(shape), 1).reshape(shape, order="F")
    if "sparse" in words:
        table = rows.claimed(variable.count("nnz"), "point", 2 + parts)
        return completed(from_triplets(table, rows, (shape[0], shape[1]), 1))
    if "diagonal" in words:
        diagonal = numbers(min(shape), 1)[:, 0]
        return sparse.coo_array((diagonal, (np.arange(len(diagonal)),) * 2), shape)
    return numbers(*shape)
