"""Sharing a set-up's loop over rows among threads. Each row's result is the same in whichever part it lies."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from pcg.kernels.local_rows import LocalRows
from pcg.kernels.memory import release
from pcg.kernels.threads import on_threads, thread_count

T = TypeVar("T")

# Handing a part over takes about a tenth of the time that a loop needs for so many values.
LEAST_VALUES_PER_THREAD = 400_000
_PLACES_AT_ONCE = 1 << 16


class Part(NamedTuple):
    """A run of a matrix's rows, and where those rows and their blocks lie in the whole."""

    matrix: LocalRows
    rows: slice
    blocks: slice

    @classmethod
    def of(cls, whole: LocalRows, first: int, last: int) -> "Part":
        return cls(whole.between(first, last), slice(first, last), slice(*whole.starts[[first, last]].tolist()))

    def in_room(self, room: LocalRows) -> LocalRows:
        """Return empty rows for this part's result, at its place in arrays that are as long as the whole matrix's."""
        return LocalRows(
            np.zeros_like(self.matrix.starts), room.columns[self.blocks], room.values[self.blocks], room.width
        )


def part_count(values: int) -> int:
    """Return the number of threads that a loop over so many values can use."""
    most = values // LEAST_VALUES_PER_THREAD
    return min(most, thread_count()) if most > 1 else 1


def by_spans(length: int, values: int, function: Callable[[slice], T]) -> list[T]:
    """Call a function for even spans of a range, side by side. The work on all of it is that on so many `values`."""
    if (count := part_count(values)) == 1:
        return [function(slice(0, length))]
    return on_threads(function, [slice(length * i // count, length * (i + 1) // count) for i in range(count)])


def looked_up(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return table[places]. NumPy makes a wider copy of the places, so this takes few at a time."""
    found = np.empty((len(places), *table.shape[1:]), table.dtype)

    def look_up(span: slice) -> None:
        for first in range(span.start, span.stop, _PLACES_AT_ONCE):
            some = slice(first, min(first + _PLACES_AT_ONCE, span.stop))
            table.take(places[some], 0, found[some], "clip")

    by_spans(len(places), found.size, look_up)
    return found


def reduced_runs(function: np.ufunc, values: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Return function.reduceat(values, firsts), for runs that are not empty."""

    def of_runs(span: slice) -> np.ndarray:
        return function.reduceat(values[: firsts[span.stop] if span.stop < len(firsts) else None], firsts[span])

    return joined(by_spans(len(firsts), len(values), of_runs))


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def by_rows(matrix: LocalRows, function: Callable[[Part], T], count: int = 0, together: int = 1) -> list[T]:
    """Call a function for parts with about as many blocks, side by side. `together` divides their heights.

    Unless their `count` is given, it suits a loop over the matrix's values.
    """
    blocks = len(matrix.columns)
    if (count := count or part_count(max(matrix.values.size, blocks))) == 1:
        return [function(Part(matrix, slice(0, len(matrix.starts) - 1), slice(0, blocks)))]
    cuts = matrix.starts.searchsorted((blocks * np.arange(count) // count).astype(np.int32)) // together * together
    spans = list(pairwise([*cuts.tolist(), matrix.height]))
    return on_threads(lambda span: function(Part.of(matrix, *span)), spans)


def filled_by_rows(matrix: LocalRows, room: LocalRows, fill: Callable[[Part, LocalRows], object]) -> LocalRows:
    """Make a matrix in which no row has more blocks than in this one. `fill` writes a part's rows.

    `room` has arrays as long as this matrix's, and may be the matrix itself.
    """

    def filled(part: Part) -> LocalRows:
        fill(part, rows := part.in_room(room))
        return rows.without_room()

    return stacked(by_rows(matrix, filled), room)


def stacked(parts: Sequence[LocalRows], room: LocalRows | None = None) -> LocalRows:
    """Join parts whose rows follow each other. If they lie in that order in a `room`, they close up there."""
    result = parts[0] if len(parts) == 1 else _copied_together(parts, room)
    if room:
        release(room.columns[len(result.columns) :])
        release(room.values[len(result.columns) :])
    return result


def _copied_together(parts: Sequence[LocalRows], room: LocalRows | None) -> LocalRows:
    places = list(accumulate((len(part.columns) for part in parts), initial=0))
    starts = [parts[0].starts, *(part.starts[1:] + place for part, place in zip(parts[1:], places[1:], strict=False))]
    result = (room or parts[0].with_room(0, places[-1]))._replace(starts=np.concatenate(starts)).without_room()

    def copy(number: int) -> None:
        span = slice(places[number], places[number + 1])
        # NumPy moves overlapping arrays without a copy only if they have one dimension.
        result.columns[span], result.values[span].ravel()[:] = parts[number].columns, parts[number].values.ravel()

    if room:
        # A part may move to where the one before it lay.
        for number in range(len(parts)):
            copy(number)
    else:
        on_threads(copy, range(len(parts)))
    return result
