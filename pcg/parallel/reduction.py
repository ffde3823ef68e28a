"""Sums of inner products over the ranks: blocking, or started now and finished later."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from pcg.kernels.layout import BINS, Kernels
from pcg.parallel.alarm import Alarm
from pcg.parallel.comm import Comm, as_message, mpi
from pcg.parallel.stopwatch import Stopwatch


class Reduction:
    """The inner products that one sweep returns.

    `reduce()` sums them over the ranks. `start()` begins the same sum, which progresses during
    later sweeps, and `finish()` waits for it. The result is a float, or a tuple of them.
    """

    def __init__(self, reducer: "Reducer", count: int, wanted: Sequence[int]) -> None:
        width = BINS if reducer.exact else 1
        # The number after the sums is the alarm.
        local = np.zeros(count * width + 1, np.int64 if reducer.exact else float)
        self._slots = local[:-1].reshape(count, width)
        self._pick: Callable[[list[float]], Any] = itemgetter(*wanted) if wanted else lambda sums: None
        total = local if reducer.alarm.comm.size == 1 else np.zeros_like(local)
        self._decode = partial(reducer.kernels.round_sums, total[:-1]) if reducer.exact else total.tolist
        self._alarm, self._in_flight = reducer.alarm, reducer.in_flight
        # Memory views index several times faster than arrays.
        self._local: Any = local.data
        self._total: Any = total.data
        self._sum, self._start, self._wait = reducer.calls(local, total)

    def reduce(self) -> Any:
        self._local[-1] = self._alarm.raised
        self._sum()
        return self._read()

    def start(self) -> "Reduction":
        self._local[-1] = self._alarm.raised
        self._in_flight[id(self)] = self._start()
        return self

    def finish(self) -> Any:
        self._wait(self._in_flight.pop(id(self)))
        return self._read()

    def _read(self) -> Any:
        if self._total[-1]:
            self._alarm.seen = True
        return self._pick(self._decode())


class Reducer:
    """What the reductions of one solve share."""

    def __init__(self, alarm: Alarm, kernels: Kernels, exact: bool, stopwatch: Stopwatch) -> None:
        self.alarm = alarm
        self.kernels = kernels
        self.exact = exact
        self.in_flight: dict[int, Any] = {}
        self._timed = stopwatch.timed
        self._persistent: list[Any] = []

    def calls(self, local: np.ndarray, total: np.ndarray) -> list[Callable[..., Any]]:
        """To sum at once, to start a sum and return its request, and to wait for that request."""
        comm = self.alarm.comm
        # On one rank `tuple` does nothing, faster than any function written for it.
        calls: list[Any] = [tuple] * 3
        if comm.size > 1:
            buffers = as_message(local), as_message(total)
            persistent = _persistent_start(self._persistent, comm, buffers)
            start = persistent if mpi().Get_version() >= (4, 0) else partial(comm.Iallreduce, *buffers)
            calls = [partial(comm.Allreduce, *buffers), start, methodcaller("Wait")]
        return list(map(self._timed, ("reduction", "reduction", "reduction wait"), calls))

    def poll(self) -> bool:
        """A started reduction only moves while MPI is called. True once all have arrived."""
        arrived = True
        for request in self.in_flight.values():
            arrived &= request.Test()
        return arrived

    def free(self) -> None:
        """Collective."""
        for request in self.in_flight.values() if self.alarm.comm.size > 1 else ():
            request.Wait()
        for request in self._persistent:
            request.Free()


def _persistent_start(requests: list[Any], comm: Comm, buffers: tuple[Any, Any]) -> Callable[[], Any]:
    """MPI 4's form of MPI_Iallreduce, which plans the messages once."""
    request = None

    def start() -> Any:
        nonlocal request
        if request is None:
            requests.append(request := comm.Allreduce_init(*buffers))
        request.Start()
        return request

    return start
