"""What the readers have in common when each rank reads only its share of a file."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise, starmap
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from pcg.base.errors import InputError
from pcg.files.formats.numbers import Rows
from pcg.parallel.comm import Comm, together

# Text is parsed in chunks of about this size. Only those with an unusual spelling are read line by line.
CHUNK_BYTES = 1 << 22
_BYTES_PER_LOOK = 1 << 12


@dataclass(frozen=True)
class FileBytes:
    """A file's bytes, which are read only when a slice of them is taken."""

    path: Path
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice) -> bytes:
        start, stop, _ = span.indices(self.size)
        try:
            with self.path.open("rb") as file:
                file.seek(start)
                return file.read(max(stop - start, 0))
        except OSError as error:
            raise InputError(f"cannot be read by every rank: {error.strerror}") from None


Bytes: TypeAlias = bytes | FileBytes


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> "Entries":
        """Keep indices below `size` in the least memory, and no table that the values were cut from."""
        index = np.int32 if size < 2**31 else np.int64
        return cls(rows.astype(index, copy=False), columns.astype(index, copy=False), np.ascontiguousarray(values))

    @classmethod
    def of_column(cls, values: np.ndarray, first: int, length: int) -> "Entries":
        return cls.of(np.arange(first, first + len(values)), np.zeros(len(values), np.int32), values, length)

    @classmethod
    def joined(cls, pieces: "list[Entries]", size: int) -> "Entries":
        """Join the pieces, and empty their list."""
        parts = list(zip(*pieces or [cls.of_column(np.zeros(0), 0, size)], strict=True))
        pieces.clear()
        return cls(*(np.concatenate(parts.pop(0)) for _ in cls._fields))


class Share(NamedTuple):
    """The entries that this rank has read. Those of all ranks, in turn, are in the order of the file."""

    shape: tuple[int, ...]
    pieces: list[Entries]
    # Whether an entry stands for its mirror image too, and whether that one is conjugated.
    is_mirrored: bool = False
    conjugate: bool = False


class Chunk(NamedTuple):
    """Some whole lines of one of several texts."""

    text_number: int
    text: Bytes
    span: slice
    first_line: int
    has_comma: bool

    def rows(self) -> Rows:
        return Rows(self.text[self.span], first_line=self.first_line)


def chunks_of(comm: Comm, texts: Sequence[Bytes], starts: Sequence[int]) -> list[Chunk]:
    """Give each rank an equal share of the texts' bytes, each from its start on, and number the lines. Collective."""
    ends = list(accumulate(len(text) - start for text, start in zip(texts, starts, strict=True)))
    first, last = (ends[-1] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    chunks, lines = [], Counter[int]()
    with together(comm):
        for number, (text, start, end) in enumerate(zip(texts, starts, ends, strict=True)):
            low, high = max(first - end + len(text), start), min(last - end + len(text), len(text))
            if low >= high:
                continue
            lines[number] = text[:start].count(b"\n") if low == start else 0
            cuts = {_next_line(text, place) for place in [*range(low, high, CHUNK_BYTES), high]}
            for span in starmap(slice, pairwise(sorted(cuts))):
                piece = text[span]
                chunks.append(Chunk(number, text, span, lines[number] + 1, b"," in piece))
                lines[number] += piece.count(b"\n")
    before = on_lower_ranks(comm, lines)
    return [chunk._replace(first_line=chunk.first_line + before[chunk.text_number]) for chunk in chunks]


def on_lower_ranks(comm: Comm, counts: Counter[int]) -> Counter[int]:
    """Add up the counts of all ranks below this one. Collective."""
    before = Counter[int]()
    for each in comm.allgather(counts)[: comm.rank]:
        before.update(each)
    return before


def _next_line(text: Bytes, place: int) -> int:
    """Return where the first line starts that does not start before this place."""
    for start in range(place - 1, len(text), _BYTES_PER_LOOK):
        if (end := text[start : start + _BYTES_PER_LOOK].find(b"\n")) >= 0:
            return start + end + 1
    return len(text)


class Faults:
    """Collects the ranks' errors, so that all raise the one that a single reader would have met first."""

    def __init__(self) -> None:
        self._found: dict[tuple[int, ...], str] = {}

    @contextmanager
    def at(self, *turn: int, prefix: str = "") -> Iterator[None]:
        """Hold back an error of the block. `turn` says when a single reader makes this check, for the whole file."""
        try:
            yield
        except InputError as error:
            self._found.setdefault(turn, f"{prefix}{error}")

    def raise_first(self, comm: Comm) -> None:
        """Collective."""
        found = [(turn, comm.rank, message) for turn, message in sorted(self._found.items())[:1]]
        if found := comm.allreduce(found):
            raise InputError(min(found)[2])
