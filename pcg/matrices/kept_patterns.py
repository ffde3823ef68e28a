"""What a set-up finds out from a matrix's pattern alone, kept so that a set-up with new values need not find it again.

Most steps of a set-up only move values: they transpose, fetch rows, group blocks or pack a storage. Such a step is run
once on a matrix whose values are its entries' own numbers. The result then shows where each of its values comes from,
and from then on the step is one gather.

So an update runs the set-up's own code, and no second set-up must be kept equal to it. The recording waits for the
first update, since most matrices get none.
"""

from collections.abc import Callable
from itertools import count
from types import CodeType
from typing import TypeVar, cast

import numpy as np

from pcg.kernels import fastest_kernels
from pcg.kernels.layout import aligned_zeros
from pcg.parallel.comm import Comm
from pcg.parallel.ghosts import GhostMap
from pcg.parallel.neighbours import swap_joined
from pcg.parallel.partition import starts_from_counts

T = TypeVar("T")
_Findings = list[tuple[CodeType, object]]


class KeptPatterns:
    """The findings of one piece of set-up, in the order in which it asked for them.

    It copies the arrays of a pattern, since a set-up may use them up. Those that cannot be written must never change.
    """

    def __init__(self) -> None:
        self._pattern: tuple[np.ndarray, ...] = ()
        self._findings: _Findings = []

    def replay(self, comm: Comm, *pattern: np.ndarray) -> "Replay":
        """Begin a run for the pattern that these arrays describe. Another pattern's findings go. Collective."""
        is_same = len(pattern) == len(self._pattern) and all(map(_are_equal, pattern, self._pattern))
        if not comm.allreduce(is_same, op=min):
            self._pattern, self._findings = tuple(each.copy() if each.flags.writeable else each for each in pattern), []
        return Replay(self._findings)


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return first.__array_interface__ == second.__array_interface__ or np.array_equal(first, second)


class Replay:
    """One run of a set-up. All runs on one pattern must ask for the same things in the same order."""

    def __init__(self, findings: _Findings) -> None:
        self._findings, self._requests = findings, count()

    def kept(self, find: Callable[[], T]) -> T:
        """Return what `find` gave in the first run. It must depend on patterns alone."""
        request = next(self._requests)
        if request == len(self._findings):
            self._findings.append((find.__code__, find()))
        code, found = self._findings[request]
        assert code is find.__code__, "the set-up has taken another path than in its first run"
        return cast(T, found)


class ValueNumbers:
    """Numbers the values of a distributed array from 1, since a step may pad its result with zeros. Collective."""

    def __init__(self, comm: Comm, values: np.ndarray) -> None:
        self.comm, self.starts = comm, starts_from_counts(comm, values.size)
        self.numbers = np.arange(*self.starts[comm.rank : comm.rank + 2] + 1.0).reshape(values.shape)


class Sources:
    """Where each value of a step's result comes from, as read from the result for a `ValueNumbers`. It is collective.

    If the step moves no value, its result is the same memory, unless it `must_copy`.
    """

    def __init__(self, numbering: ValueNumbers, result: np.ndarray, must_copy: bool = False) -> None:
        comm, starts, self._shape = numbering.comm, numbering.starts, result.shape
        first, last = starts[comm.rank : comm.rank + 2].tolist()
        positions: np.ndarray = result.ravel().astype(np.int32 if starts[-1] < 2**31 else np.int64)
        positions -= first + 1
        self._remote = np.zeros(0, np.intp)
        if comm.size > 1:
            self._remote = np.flatnonzero((positions >= last - first) | ((positions < 0) & (positions >= -first)))
        wanted = positions[self._remote] + first
        ghost_map = GhostMap(comm, starts, wanted)
        self._comm, self._sends, self._senders = comm, ghost_map.sends, list(ghost_map.receives)
        self._among_arrived = np.searchsorted(ghost_map.ghosts, wanted)
        self._positions: np.ndarray | None = None
        if must_copy or not np.array_equal(result.ravel(), numbering.numbers.ravel()):
            positions[self._remote] = -1
            self._positions = np.maximum(positions, -1, out=positions).astype(np.int32, copy=False)

    def of(self, values: np.ndarray) -> np.ndarray:
        """Return the step's result for these values."""
        values = result = np.ascontiguousarray(values).ravel()
        if self._positions is not None:
            # It may become a storage's array, which starts on a cache line and is read a little too far.
            result = aligned_zeros(len(self._positions), after=2)
            fastest_kernels().gather(values, self._positions, result)
        if self._sends or self._senders:
            outgoing = {rank: values[positions] for rank, positions in self._sends.items()}
            arrived = swap_joined(self._comm, outgoing, self._senders, values)
            result[self._remote] = arrived[self._among_arrived]
        return result.reshape(self._shape)
