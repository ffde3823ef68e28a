"""One message for the sums of all solves that run side by side."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from operator import methodcaller

import numpy as np

from pcg.parallel.comm import Comm, as_mpi, largest_of
from pcg.space.reduction import Calls, Reducer
from pcg.space.turns import Turns

# A seat's shares of some sums, and the array for their totals.
_Buffers = tuple[np.ndarray, np.ndarray]


class SeatReducer(Reducer):
    """A seat's reductions. They travel with those of the other seats, in flight in the `shared` reducer."""

    def __init__(self, shared: Reducer, turns: Turns) -> None:
        super().__init__(shared.alarm, shared.kernels, shared.stopwatch)
        self._shared, self._turns = shared, turns

    def largest_of(self, numbers: Sequence[float]) -> Sequence[float]:
        comm = self.alarm.comm
        return numbers if comm.size == 1 else self._turns.meet(_largest_of_each, (comm, numbers))

    def _mpi_calls(self, local: np.ndarray, total: np.ndarray) -> Calls:
        start = partial(self._turns.meet, _start_sums, (self._shared, (local, total)), local.dtype)
        return lambda: start().Wait(), start, methodcaller("Wait")


class _SharedRequest:
    """The sums of several seats. The first seat that waits for it hands all their totals out."""

    def __init__(self, shared: Reducer, buffers: list[_Buffers]) -> None:
        self._in_flight, self._buffers = shared.in_flight, buffers
        self._local = np.concatenate([local for local, _ in buffers])
        self._total = np.empty_like(self._local)
        self._request = self._in_flight[self] = as_mpi(shared.alarm.comm).Iallreduce(self._local, self._total)

    def Test(self) -> bool:
        if has_arrived := self._request.Test():
            self.Wait()
        return has_arrived

    def Wait(self) -> None:
        self._request.Wait()
        self._in_flight.pop(self, None)
        buffers, self._buffers, rest = self._buffers, [], self._total
        for _, total in buffers:
            total[:], rest = rest[: len(total)], rest[len(total) :]


def _start_sums(items: list[tuple[Reducer, _Buffers]]) -> list[_SharedRequest]:
    return [_SharedRequest(items[0][0], [buffers for _, buffers in items])] * len(items)


def _largest_of_each(items: list[tuple[Comm, Sequence[float]]]) -> list[Sequence[float]]:
    largest = iter(largest_of(items[0][0], *(number for _, numbers in items for number in numbers)))
    return [list(islice(largest, len(numbers))) for _, numbers in items]
