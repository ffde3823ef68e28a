"""Sums of inner products over the ranks: blocking, or started now and finished later.

A started sum is always an MPI_Iallreduce, which sites tune, offload and profile, and never MPI 4's persistent form.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any, Protocol, TypeAlias

import numpy as np

from pcg.base.precision import rounded
from pcg.kernels.layout import BINS, Kernels
from pcg.parallel.alarm import Alarm
from pcg.parallel.comm import as_message, as_mpi
from pcg.space.lines import Dot, Dots
from pcg.space.stopwatch import Stopwatch
from pcg.space.tally import Tally
from pcg.space.tape import Tape

# A float, or a tuple or list of them, as the user's sweep returns its inner products.
Sums: TypeAlias = Any


class _Request(Protocol):
    def Test(self) -> bool: ...

    def Wait(self) -> object: ...


# A sum's three calls: blocking, starting, and waiting for what was started.
Calls = tuple[Callable[[], object], Callable[[], _Request], Callable[[_Request], object]]


class Reduction:
    """The inner products that one sweep returns.

    `reduce()` sums them over the ranks. `start()` begins the same sum, which progresses during
    later sweeps, and `finish()` waits for it. The result is a float, or a tuple or list of them, as in the sweep.
    """

    def __init__(self, reducer: "Reducer", count: int, wanted: Dots | None, exact: bool) -> None:
        width = BINS if exact else 1
        # The number after the sums is the alarm.
        local = np.zeros(count * width + 1, np.int64 if exact else float)
        total = local if reducer.alarm.comm.size == 1 else np.zeros_like(local)
        # The kernels leave this rank's share of each sum here.
        self.slots = local[:-1].reshape(count, width)
        self._pick = _picker(wanted)
        self._decode: Callable[[], list[float]]
        self._decode = partial(reducer.kernels.round_sums, total[:-1]) if exact else total.tolist
        self._alarm, self._in_flight, self._tally = reducer.alarm, reducer.in_flight, reducer.tally
        # Measured to pay: a memory view is indexed in two thirds of the time of an array.
        self._local, self._total = local.data, total.data
        self._sum, self._start, self._wait = reducer.calls(local, total)
        self._calls_matter = reducer.calls_matter

    def record_on(self, tape: Tape) -> None:
        """Put the sums on the tape from now on, or take them from it with no message."""
        tape.keep(self.slots)
        self._decode = tape.recorded(self._decode, len(self._decode()))
        self._sum, self._start = tape.unless_playing(self._sum, None), tape.unless_playing(self._start, _FINISHED)

    def round_to(self, bits: int) -> None:
        """Round the sums to that many bits from now on."""
        decode = self._decode
        self._decode = lambda: [rounded(value, bits) for value in decode()]

    # Measured to pay: reduce and finish repeat their last lines, since a call costs a fiftieth of a tiny step.
    def reduce(self) -> Sums:
        """Sum the inner products over all ranks, and return them."""
        self._tally.reductions += 1
        if self._calls_matter:
            self._local[-1] = self._alarm.raised
            self._sum()
            if self._total[-1]:
                self._alarm.seen = True
        return self._pick(self._decode())

    def sum_in(self, slot: int) -> float:
        """Return an inner product that the sweep need not have returned, once the sums have arrived."""
        return self._decode()[slot]

    def start(self) -> "Reduction":
        """Start the sum over all ranks without waiting, and return this reduction."""
        self._tally.reductions += 1
        self._local[-1] = self._alarm.raised
        self._in_flight[self] = self._start()
        return self

    def finish(self) -> Sums:
        """Wait for the sum that `start` began, and return the inner products."""
        self._wait(self._in_flight.pop(self))
        if self._total[-1]:
            self._alarm.seen = True
        return self._pick(self._decode())


def _picker(wanted: Dots | None) -> Callable[[list[float]], Sums]:
    """Return the function that puts sums into the form in which the sweep has returned its inner products."""
    if wanted is None:
        return lambda sums: None
    if isinstance(wanted, Dot):
        return itemgetter(wanted.slot)
    slots, form = [dot.slot for dot in wanted], list if isinstance(wanted, list) else tuple
    # Measured to pay: most steps of a small solve pick a tuple, and this takes a fifth of the time.
    if form is tuple and len(slots) > 1:
        return itemgetter(*slots)
    return lambda sums: form([sums[slot] for slot in slots])


class Reducer:
    """What the reductions of one solve share."""

    def __init__(self, alarm: Alarm, kernels: Kernels, stopwatch: Stopwatch) -> None:
        self.alarm = alarm
        self.kernels = kernels
        # By whatever has started them, and holds their buffers.
        self.in_flight: dict[object, _Request] = {}
        self.stopwatch, self.tally = stopwatch, Tally()
        # One rank has nothing to sum, but a profile counts its reductions too.
        self.calls_matter = alarm.comm.size > 1 or stopwatch.running

    def calls(self, local: np.ndarray, total: np.ndarray) -> Calls:
        """Prepare the calls that sum `local` over the ranks into `total`."""
        at_once, start, wait = _ON_ONE_RANK if self.alarm.comm.size == 1 else self._mpi_calls(local, total)
        timed = self.stopwatch.timed
        return timed("reduction", at_once), timed("reduction", start), timed("reduction wait", wait)

    def poll(self) -> bool:
        """Call MPI, since a started reduction moves only then. Returns True once all have arrived."""
        for reduction, request in self.in_flight.items():
            if request.Test():
                self.in_flight[reduction] = _FINISHED
        return self.all_arrived()

    def all_arrived(self) -> bool:
        """Tell whether polling has shown that all started reductions have arrived."""
        return all(request is _FINISHED for request in self.in_flight.values())

    def start_again(self) -> None:
        """Start anew the reductions that a tape has left in flight."""
        with self.tally.paused():
            for reduction in list(self.in_flight):
                assert isinstance(reduction, Reduction)
                reduction.start()

    def finish(self) -> None:
        """Wait for every reduction that is still in flight. Collective."""
        for request in self.in_flight.values():
            request.Wait()
        self.in_flight.clear()

    def _mpi_calls(self, local: np.ndarray, total: np.ndarray) -> Calls:
        comm, buffers = as_mpi(self.alarm.comm), (as_message(local), as_message(total))
        return partial(comm.Allreduce, *buffers), partial(comm.Iallreduce, *buffers), methodcaller("Wait")


class _Finished:
    """The request of a sum that has arrived, or has no other rank to wait for."""

    def Test(self) -> bool:
        return True

    def Wait(self) -> None:
        pass


_FINISHED = _Finished()
_ON_ONE_RANK: Calls = (lambda: None, lambda: _FINISHED, lambda request: None)
