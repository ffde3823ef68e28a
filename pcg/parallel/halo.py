"""The values that a rank's rows need from its neighbours, and their non-blocking exchange."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from pcg.kernels.layout import Layout
from pcg.parallel.comm import Comm, as_mpi
from pcg.parallel.neighbours import ask

_HALO_TAG = 2
# MPIs send messages of up to some 4 kB at once; longer ones wait for an answer, and so for polling.
_EAGER_VALUES = 512


class Halo:
    """Who sends what to whom. `columns` are the sorted remote columns that this rank's rows use."""

    def __init__(self, comm: Comm, starts: np.ndarray, columns: np.ndarray) -> None:
        first, last = starts[comm.rank : comm.rank + 2].tolist()
        self.comm = comm
        self.columns = columns
        below = int(np.searchsorted(columns, first))
        self.layout = Layout(last - first, below, len(columns) - below)
        cuts = np.searchsorted(columns, starts).tolist()
        self.receives = {rank: slice(*cut) for rank, cut in enumerate(pairwise(cuts)) if cut[0] < cut[1]}
        wanted = ask(comm, {rank: columns[span] for rank, span in self.receives.items()})
        self.sends = {rank: (rows - first).astype(np.intp) for rank, rows in wanted.items()}
        self.sent_rows = np.concatenate([np.zeros(0, np.intp), *self.sends.values()])

    def place(self, index: np.ndarray) -> np.ndarray:
        """Where columns[index] lie in a vector, counted from the first own row."""
        layout = self.layout
        return index + np.where(index < layout.below, layout.below_start, layout.above_start - layout.below)

    def places_of(self, columns: np.ndarray) -> np.ndarray:
        """Where these remote columns lie in a vector."""
        if not len(columns) or self.columns[-1] > len(columns):
            return self.place(np.searchsorted(self.columns, columns))
        # In a poor order most entries are remote, and a table is both small beside them and far faster.
        table = np.zeros(self.columns[-1] + 1, np.int32)
        table[self.columns] = self.place(np.arange(len(self.columns)))
        return table[columns]

    def spread(self, own: np.ndarray) -> np.ndarray:
        """`own` with its halo filled in, as `Layout.with_halo` gives it. Collective."""
        vector = self.layout.vector()
        vector[: len(own)] = own
        if self.sends or self.receives:
            exchange = HaloExchange(self, vector)
            exchange.at_once()
            exchange.free()
        return self.layout.with_halo(vector)


class HaloExchange:
    """Persistent requests that fill one vector's halo in place."""

    def __init__(self, halo: Halo, vector: np.ndarray) -> None:
        from mpi4py import MPI

        comm, layout = as_mpi(halo.comm), halo.layout
        whole = layout.with_halo(vector)
        self._requests = []
        # These calls, in order, start the exchange.
        self.starts: list[Callable[[], object]] = []
        scattered = {rank: rows for rank, rows in halo.sends.items() if rows[-1] - rows[0] >= len(rows)}
        packed = np.empty(sum(map(len, scattered.values())))
        if scattered:
            # The rows are known to be in range, and the default mode would copy `packed` to check.
            self.starts.append(partial(vector.take, np.concatenate(list(scattered.values())), None, packed, "clip"))
        for rank, rows in halo.sends.items():
            outgoing = vector[rows[0] : rows[-1] + 1]
            if rank in scattered:
                outgoing, packed = packed[: len(rows)], packed[len(rows) :]
            self._requests.append(comm.Send_init(outgoing, rank, _HALO_TAG))
        for rank, span in halo.receives.items():
            start = int(halo.place(np.array(span.start))) - layout.below_start
            self._requests.append(comm.Recv_init(whole[start : start + span.stop - span.start], rank, _HALO_TAG))
        self.starts += [request.Start for request in self._requests]
        self.needs_polling = max(len(halo.columns), len(halo.sent_rows)) > _EAGER_VALUES
        self.test = partial(MPI.Request.Testall, self._requests)
        # These end it. Measured to pay: mpi4py's Waitall takes longer over its list than two or three calls do.
        self.waits = [request.Wait for request in self._requests]

    def at_once(self) -> None:
        for call in self.starts + self.waits:
            call()

    def free(self) -> None:
        from mpi4py import MPI

        # A program may end MPI before it lets go of a preconditioner.
        if not MPI.Is_finalized():
            for request in self._requests:
                request.Free()
