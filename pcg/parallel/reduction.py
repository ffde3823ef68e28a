"""Sums of inner products over the ranks: blocking, or started now and finished later."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from pcg.kernels.layout import BINS, Kernels
from pcg.parallel.alarm import Alarm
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
        comm, timed = reducer.alarm.comm, reducer.stopwatch.timed
        total = local if comm.size == 1 else np.zeros_like(local)
        self._decode = partial(reducer.kernels.round_sums, total[:-1]) if reducer.exact else total.tolist
        self._alarm, self._in_flight = reducer.alarm, reducer.in_flight
        # Memory views index several times faster than arrays.
        self._local: Any = local.data
        self._total: Any = total.data
        alone = comm.size == 1
        nothing: Any = tuple  # the cheapest call that takes no argument, or its own result
        self._allreduce = timed("reduction", nothing if alone else partial(comm.Allreduce, local, total))
        self._iallreduce = timed("reduction", nothing if alone else partial(comm.Iallreduce, local, total))
        self._wait = timed("reduction wait", nothing if alone else methodcaller("Wait"))

    def reduce(self) -> Any:
        self._local[-1] = self._alarm.raised
        self._allreduce()
        return self._read()

    def start(self) -> "Reduction":
        self._local[-1] = self._alarm.raised
        self._in_flight[self] = self._iallreduce()
        return self

    def finish(self) -> Any:
        self._wait(self._in_flight.pop(self))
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
        self.stopwatch = stopwatch
        self.in_flight: dict[Reduction, Any] = {}
        self.poll = stopwatch.timed("reduction poll", self._poll)

    def _poll(self) -> bool:
        """A started reduction only moves while MPI is called. True once all have arrived."""
        arrived = True
        for request in self.in_flight.values():
            arrived &= request.Test()
        return arrived

    def drain(self) -> None:
        for reduction in list(self.in_flight):
            reduction.finish()
