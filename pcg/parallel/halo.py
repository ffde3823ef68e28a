"""The non-blocking exchange that fills a vector's ghosts, its halo, during a product."""

import math
import sys
import weakref
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pcg.parallel.comm import as_mpi
from pcg.parallel.ghosts import GhostMap

if TYPE_CHECKING:
    from mpi4py import MPI

_HALO_TAG = 2
# MPIs send messages of up to some 4 kB at once; longer ones wait for an answer, and so for polling.
_EAGER_VALUES = 512
# From this latency on, the wait for a send costs more than an outbox's copies and calls do.
SLOW_SECONDS = 50e-6


class Outbox:
    """Sends that nobody waits for.

    A long send ends only when the receiver's answer has come back, which is a whole latency after its arrival.
    """

    def __init__(self) -> None:
        self.sends: list[MPI.Request] = []
        weakref.finalize(self, _wait_for, self.sends)

    def post(self, comm: "MPI.Intracomm", vector: np.ndarray, rows: np.ndarray, rank: int) -> None:
        """Send a copy of these rows of the vector, which may then change."""
        self.test()
        self.sends.append(comm.Isend(vector[rows], rank, _HALO_TAG))

    def test(self) -> bool:
        """Call MPI, since a long message may move only then. Returns True once all sends have ended."""
        self.sends[:] = [send for send in self.sends if not send.Test()]
        return not self.sends

    def finish(self) -> None:
        _wait_for(self.sends)


class HaloExchange:
    """Persistent requests that fill the halo of a vector or a panel in place. They are freed with this object.

    With an `outbox`, it leaves its sends to that, and waits only for what it receives.
    """

    def __init__(self, ghost_map: GhostMap, vector: np.ndarray, outbox: Outbox | None = None) -> None:
        from mpi4py import MPI

        comm, sends, whole = as_mpi(ghost_map.comm), ghost_map.sends, ghost_map.layout.with_ghosts(vector)
        self._requests: list[MPI.Prequest] = []
        weakref.finalize(self, _free, self._requests)
        self._starts: list[Callable[[], object]] = []
        if outbox:
            self._starts += [partial(outbox.post, comm, vector, rows, rank) for rank, rows in sends.items()]
        else:
            self._prepare_sends(comm, sends, vector)
        self._requests += [comm.Recv_init(whole[span], rank, _HALO_TAG) for rank, span in ghost_map.receives.items()]
        self._starts += [request.Start for request in self._requests]
        # A weight of zero would not hide a NaN that an earlier solve has left.
        self._starts += [partial(edge.fill, 0) for edge in ghost_map.layout.beyond_ghosts(vector)]
        most_rows = max(len(ghost_map.ghosts), sum(map(len, sends.values())))
        self.needs_polling = most_rows * math.prod(vector.shape[1:]) > _EAGER_VALUES
        self.test = partial(MPI.Request.Testall, self._requests)
        # These end it. Measured to pay: mpi4py's Waitall takes longer over its list than two or three calls do.
        self.waits = [request.Wait for request in self._requests]

    def _prepare_sends(self, comm: "MPI.Intracomm", sends: dict[int, np.ndarray], vector: np.ndarray) -> None:
        scattered = {rank: rows for rank, rows in sends.items() if rows[-1] - rows[0] >= len(rows)}
        packed = np.empty((sum(map(len, scattered.values())), *vector.shape[1:]))
        if scattered:
            # The rows are known to be in range, and the default mode would copy `packed` to check.
            self._starts.append(partial(vector.take, np.concatenate(list(scattered.values())), 0, packed, "clip"))
        for rank, rows in sends.items():
            outgoing = vector[rows[0] : rows[-1] + 1]
            if rank in scattered:
                outgoing, packed = packed[: len(rows)], packed[len(rows) :]
            self._requests.append(comm.Send_init(outgoing, rank, _HALO_TAG))

    def start(self) -> None:
        for call in self._starts:
            call()

    def at_once(self) -> None:
        self.start()
        for call in self.waits:
            call()


def _wait_for(sends: "list[MPI.Request]") -> None:
    while sends and not sys.modules["mpi4py.MPI"].Is_finalized():
        sends.pop().Wait()


def _free(requests: "list[MPI.Prequest]") -> None:
    from mpi4py import MPI

    # A program may end MPI before it lets go of a solver or a preconditioner.
    if not MPI.Is_finalized():
        for request in requests:
            request.Free()
