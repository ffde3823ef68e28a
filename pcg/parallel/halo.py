"""The non-blocking exchange that fills a vector's ghosts, its halo, during a product."""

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


class HaloExchange:
    """Persistent requests that fill one vector's halo in place. They are freed when this object is dropped."""

    def __init__(self, ghost_map: GhostMap, vector: np.ndarray) -> None:
        from mpi4py import MPI

        comm, sends, whole = as_mpi(ghost_map.comm), ghost_map.sends, ghost_map.layout.with_ghosts(vector)
        self._requests: list[MPI.Prequest] = []
        weakref.finalize(self, _free, self._requests)
        # These calls, in order, start the exchange.
        self.starts: list[Callable[[], object]] = []
        scattered = {rank: rows for rank, rows in sends.items() if rows[-1] - rows[0] >= len(rows)}
        packed = np.empty(sum(map(len, scattered.values())))
        if scattered:
            # The rows are known to be in range, and the default mode would copy `packed` to check.
            self.starts.append(partial(vector.take, np.concatenate(list(scattered.values())), None, packed, "clip"))
        for rank, rows in sends.items():
            outgoing = vector[rows[0] : rows[-1] + 1]
            if rank in scattered:
                outgoing, packed = packed[: len(rows)], packed[len(rows) :]
            self._requests.append(comm.Send_init(outgoing, rank, _HALO_TAG))
        self._requests += [comm.Recv_init(whole[span], rank, _HALO_TAG) for rank, span in ghost_map.receives.items()]
        self.starts += [request.Start for request in self._requests]
        self.needs_polling = max(len(ghost_map.ghosts), sum(map(len, sends.values()))) > _EAGER_VALUES
        self.test = partial(MPI.Request.Testall, self._requests)
        # These end it. Measured to pay: mpi4py's Waitall takes longer over its list than two or three calls do.
        self.waits = [request.Wait for request in self._requests]

    def at_once(self) -> None:
        for call in self.starts + self.waits:
            call()


def _free(requests: "list[MPI.Prequest]") -> None:
    from mpi4py import MPI

    # A program may end MPI before it lets go of a solver or a preconditioner.
    if not MPI.Is_finalized():
        for request in requests:
            request.Free()
