"""The Matrix Market format. SciPy reads a file fast, but only one that is proven to be spelled plainly."""

import io
import mmap
import re
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.files.formats.archives import require_room
from pcg.files.formats.numbers import Rows, TextLine, parse_number
from pcg.files.formats.odd_lines import TAIL_BYTES, require_whole_last_number
from pcg.files.formats.plainness import is_plain
from pcg.files.formats.request import Request
from pcg.files.formats.scipy_readers import mmread
from pcg.files.formats.text import excerpt
from pcg.files.formats.triplets import from_pairs, from_triplets, mirrored, values_in

if TYPE_CHECKING:
    from typing_extensions import Buffer

_BANNER = re.compile(
    rb'(?:[ \t\r]*+(?:%[^\n]*+)?\n)*?[ \t"]*+%*+[ \t]*+Matrix ?Market[ \t]+(?:matrix|vector)\b([^\n]*)', re.IGNORECASE
)
_HEAD_BYTES = 1 << 16
_WORDS = {
    "format": ("coordinate", "array"),
    "field": ("real", "double", "integer", "unsigned-integer", "complex", "pattern"),
    "symmetry": ("general", "symmetric", "hermitian", "skew-symmetric"),
}


class Header(NamedTuple):
    indices_per_line: int
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    end: int
    # Lis lets these follow the entries: b, and then x.
    vectors: tuple[str, ...] = ()

    @property
    def coordinate(self) -> bool:
        return self.indices_per_line > 0

    @property
    def values_per_line(self) -> int:
        return 2 if self.field == "complex" else 1


def recognises(text: bytes, request: Request) -> bool:
    return bool(_BANNER.match(text[:_HEAD_BYTES]))


def read_mapped(path: Path, request: Request) -> Array | None:
    """Read a large, plain file straight from the disk's cache, without a copy. Returns None for any other file."""
    with suppress(OSError, InputError):
        if path.is_file() and path.stat().st_size > _HEAD_BYTES:
            require_room(path.stat().st_size)
            with path.open("rb") as file:
                mapped = _mapped(file.fileno())
            head = mapped[: mapped.rfind(b"\n", 0, _HEAD_BYTES) + 1]
            if not recognises(head, request):
                return None
            header = parse_header(head, len(mapped))
            if "integer" not in header.field and not header.vectors:
                matrix = read_plain(mapped, header, request)
                require_whole_last_number(mapped[-TAIL_BYTES:])
                return None if matrix is None else _assembled(matrix, header)
    return None


def _mapped(descriptor: int) -> mmap.mmap:
    if hasattr(mmap, "MAP_POPULATE"):
        # Linux can map all pages at once, which is faster than a fault for each.
        return mmap.mmap(descriptor, 0, mmap.MAP_SHARED | mmap.MAP_POPULATE, mmap.PROT_READ)
    return mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)


def read(text: bytes, request: Request) -> Array:
    header = parse_header(text, len(text))
    if header.vectors:
        text, vectors = _split_off_vectors(text, header)
        if request.length is not None:
            return request.pick_vector(*({name: vectors[name]} if name in vectors else {} for name in "bx"))
    rows, matrix = Rows(text, header.end), read_plain(text, header, request)
    if matrix is None:
        table = rows.claimed(header.entries, request.hints.decimal, header.indices_per_line + header.values_per_line)
        matrix = entries_in(table, rows, header, request)
    require_integers(matrix, rows, header)
    return _assembled(matrix, header)


def entries_in(table: np.ndarray, rows: Rows, header: Header, request: Request) -> Array:
    """Turn the numbers of some `rows` into a COO array, or into a list of values."""
    if header.indices_per_line == 2:
        return from_triplets(table, rows, header.shape, _base(request))
    return from_pairs(table, rows, header.shape[0], 1) if header.coordinate else values_in(table)


def _split_off_vectors(text: bytes, header: Header) -> tuple[bytes, dict[str, Array]]:
    n, vectors = header.shape[0], {}
    for name in reversed(header.vectors):
        before = text.rstrip().rsplit(b"\n", n)[0]
        rows = Rows(excerpt(text, len(before), len(text)))
        try:
            vectors[name] = from_pairs(rows.claimed(n, None, 1 + header.values_per_line), rows, n, 1)
        except InputError as error:
            raise InputError(f"it may be truncated, since {name} does not follow the entries: {error}") from None
        text = before
    return text, vectors


def require_integers(entries: Array, rows: Rows, header: Header) -> None:
    if "integer" not in header.field:
        return
    values = entries if isinstance(entries, np.ndarray) else entries.data
    fractions = np.flatnonzero(np.floor(values.real) < values.real)
    if fractions.size:
        raise InputError(
            f"line {rows.line_of(int(fractions[0]))}: the header says integer, but {values[fractions[0]]} is not one; "
            "change the header to real"
        )


def _base(request: Request) -> int:
    return 1 if request.hints.index_base is None or request.length else request.hints.index_base


def _assembled(matrix: Array, header: Header) -> Array:
    if header.symmetry == "general":
        return matrix if header.coordinate else matrix.reshape(header.shape, order="F")
    if not header.coordinate:
        matrix = sparse.coo_array((matrix, np.triu_indices(header.shape[0])[::-1]), header.shape)
    return mirrored(matrix, header.symmetry == "hermitian")


def parse_header(text: bytes, length: int) -> Header:
    banner = _BANNER.match(text[:_HEAD_BYTES])
    assert banner
    words = re.findall(r"[\w-]+", banner[1].decode(errors="replace").lower())
    for (name, choices), word in zip(_WORDS.items(), [*words, "", "", ""], strict=False):
        if word not in choices:
            raise InputError(f"the banner's {name} is {word[:40]!r}, not one of {', '.join(choices)}")
    coordinate, field, symmetry = words[0] == "coordinate", words[1], words[2]
    if field == "pattern":
        raise InputError("it is a pattern file: it says where the entries are, but has no values")
    if symmetry == "skew-symmetric":
        raise InputError("the matrix is skew-symmetric, so it is not symmetric positive definite")

    line = next(Rows(text, banner.end()).lines(), None)
    if line is None:
        raise InputError("the file is truncated: it ends before the line with the sizes")
    is_vector = b"vector" in banner[0][-len(banner[1]) - 6 :].lower()
    sizes, indices_per_line, vectors = _sizes(line, coordinate, is_vector)
    if symmetry != "general" and sizes[0] != sizes[1]:
        raise InputError(f"line {line.number}: the matrix is not square, or its sizes do not fit the banner")
    if coordinate:
        entries = sizes[2]
    elif symmetry == "general":
        entries = sizes[0] * sizes[1]
    else:
        entries = sizes[0] * (sizes[0] + 1) // 2
    end = text.find(b"\n", line.start) + 1 or len(text)
    if 2 * entries > length - end + 1:
        raise InputError(
            f"line {line.number}: the header claims {entries:,} entries, more than the {length - end:,} bytes "
            "after it can hold; the file is truncated, or the header is wrong"
        )
    if not sizes[0] * sizes[1]:
        raise InputError("the matrix is empty")
    return Header(indices_per_line, field, symmetry, (sizes[0], sizes[1]), entries, end, vectors)


def _sizes(line: TextLine, coordinate: bool, is_vector: bool) -> tuple[list[int], int, tuple[str, ...]]:
    """Parse the line of sizes.

    Returns them as a matrix would give them, the number of indices in an entry, and the vectors that follow the
    entries.
    """
    numbers, count = [parse_number(size) for size in line.fields], 3 if coordinate else 2
    sizes = [int(size) for size in numbers if isinstance(size, float) and 0 <= size < 2**53 and size.is_integer()]
    if len(sizes) == len(numbers):
        if len(sizes) == count:
            return sizes, 2 if coordinate else 0, ()
        if (is_vector or not coordinate) and len(sizes) < count:
            return [sizes[0], 1, sizes[-1]], int(coordinate), ()
        if coordinate and len(sizes) == 5 and max(sizes[3:]) <= 1:
            return sizes, 2, tuple(compress("bx", sizes[3:]))
    raise InputError(f"line {line.number}: the sizes must be {count} whole numbers")


def read_plain(text: bytes | mmap.mmap, header: Header, request: Request) -> Array | None:
    """Read the entries by SciPy, as a COO array or a list of values. Returns None if they need the careful reader."""
    body, is_complex = memoryview(text)[header.end :], header.field == "complex"
    if (
        _base(request) != 1
        or not header.entries
        or header.indices_per_line == 1
        or not is_plain(body, header.indices_per_line, header.values_per_line)
    ):
        return None
    # SciPy must neither mirror entries nor cut them to integers.
    sizes = "{} {} {}".format(*header.shape, header.entries) if header.coordinate else f"{header.entries} 1"
    kind = f"{'coordinate' if header.coordinate else 'array'} {'complex' if is_complex else 'real'}"
    try:
        stream = _Joined(f"%%MatrixMarket matrix {kind} general\n{sizes}\n".encode(), body, b"\n")
        matrix = mmread(io.BufferedReader(stream, 1 << 17))
    except (ValueError, OverflowError):
        return None
    return matrix if header.coordinate else matrix.ravel()


class _Joined(io.RawIOBase):
    """Several buffers as one stream, without copying them first."""

    def __init__(self, *parts: bytes | memoryview) -> None:
        self._parts = [memoryview(part) for part in parts]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "Buffer") -> int:
        target = memoryview(buffer)
        while self._parts and not self._parts[0]:
            self._parts.pop(0)
        if not self._parts:
            return 0
        piece, self._parts[0] = self._parts[0][: len(target)], self._parts[0][len(target) :]
        target[: len(piece)] = piece
        return len(piece)
