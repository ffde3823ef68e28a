"""How slow the network between a communicator's ranks is. It decides how messages travel, and never a result."""

import math
import timeit
from collections.abc import Callable
from functools import cache, partial
from statistics import median
from time import perf_counter

import numpy as np

from pcg.parallel.comm import Comm, as_message, as_mpi, largest_of

_PROBE_TAG = 6
_LONG_BYTES = 1 << 16
# The first tries open connections, and widen TCP's window.
_TRIES = 4


def latency(comm: Comm) -> float:
    """Return the seconds that a short message takes. Collective, the first time."""
    return _message_seconds(comm, 8)


def seconds_per_byte(comm: Comm) -> float:
    """Return what each byte adds to the time of a message. Collective, the first time."""
    return max(_message_seconds(comm, _LONG_BYTES) - latency(comm), 0) / _LONG_BYTES


def _message_seconds(comm: Comm, length: int) -> float:
    """All ranks get the same answer, which is measured once and kept with the communicator."""
    if comm.size == 1:
        return 0.0
    mpi = as_mpi(comm)
    if mpi.Get_attr(_timings_key()) is None:
        mpi.Set_attr(_timings_key(), {})
    timings = mpi.Get_attr(_timings_key())
    assert isinstance(timings, dict)
    if length not in timings:
        (timings[length],) = largest_of(comm, _best_time(comm, length))
    return timings[length]


@cache
def _timings_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


def _best_time(comm: Comm, length: int) -> float:
    """Time messages to the rank that is half the communicator away, and so most likely on another node."""
    mpi, away = as_mpi(comm), comm.size // 2
    outgoing, incoming = np.zeros((2, length), np.uint8)
    sends, best = [], math.inf
    for _ in range(_TRIES):
        started = perf_counter()
        # Ranks that have drifted apart wait in turns, so messages are timed in pairs.
        for shift in (away, -away):
            sends.append(mpi.Isend(outgoing, (comm.rank + shift) % comm.size, _PROBE_TAG))
            mpi.Recv(incoming, (comm.rank - shift) % comm.size, _PROBE_TAG)
        best = min(best, (perf_counter() - started) / 2)
    for send in sends:
        send.Wait()
    return best


def reduction_seconds(comm: Comm) -> float:
    """Time a sum of two numbers over the ranks, with nothing to hide it behind. Collective."""
    if comm.size == 1:
        return 0.0
    mpi = as_mpi(comm)
    buffers = as_message(np.zeros(2)), as_message(np.zeros(2))
    # An MPI may use two algorithms, and the slower one would flatter the share that is hidden.
    calls = partial(mpi.Allreduce, *buffers), lambda: mpi.Iallreduce(*buffers).Wait()
    return min(median_seconds(comm, call) for call in calls)


def median_seconds(comm: Comm, call: Callable[[], object]) -> float:
    """Time a collective call. It is timed in pairs, since ranks that drift apart wait in turns."""
    return comm.allreduce(median(timeit.repeat(call, number=2, repeat=15)) / 2) / comm.size
