"""Moving unknowns between the order that the user gave and the order that is solved in.

A rank holds the same range of numbers in both, so its parts have the same length.

The better order lives only in the stored matrix and the solver's vectors. The checks and the run file see the given
one.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pcg.base.arrays import inverse
from pcg.kernels import fastest_kernels
from pcg.parallel.comm import Comm
from pcg.parallel.neighbours import deliver


class Renumbering:
    """A permutation of distributed rows.

    `numbers` holds the new number of each of this rank's rows. Its methods are collective.
    """

    def __init__(self, comm: Comm, starts: np.ndarray, numbers: np.ndarray) -> None:
        self.numbers, self._comm = numbers, comm
        owners = np.searchsorted(starts, numbers, "right") - 1
        # The given rows as they are sent, rank by rank; and the new rows as they arrive.
        self._sent = np.argsort(owners, kind="stable")
        self._sent_counts = np.bincount(owners, minlength=comm.size)
        self._arrived_counts = np.array(comm.alltoall(self._sent_counts.tolist()))
        self._arrived = self._forward(numbers[self._sent]) - starts[comm.rank]

    def inward(self, given: np.ndarray) -> np.ndarray:
        return self._forward(given.take(self._sent, axis=0)).take(self._places_among_arrived, axis=0)

    def outward(self, values: np.ndarray) -> np.ndarray:
        back = deliver(self._comm, values.take(self._arrived, axis=0), self._arrived_counts, self._sent_counts.tolist())
        return back.take(self._places_among_sent, axis=0)

    # Taking an array's rows from their places is far faster than putting them there.
    @cached_property
    def _places_among_sent(self) -> np.ndarray:
        return inverse(self._sent)

    @cached_property
    def _places_among_arrived(self) -> np.ndarray:
        return inverse(self._arrived)

    def moved_rows(self, csr: sparse.csr_array) -> sparse.csr_array:
        """Exchange the rows, so that each rank has its rows in the new order. Their columns are sorted."""
        if self._comm.size > 1:
            csr = csr[self._sent]
            sent = np.diff(csr.indptr[np.append(0, np.cumsum(self._sent_counts))])
            # SciPy may have given the ranks different types of index.
            index = np.int32 if csr.shape[1] < 2**31 else np.int64
            starts = np.append(0, np.cumsum(self._forward(np.diff(csr.indptr).astype(index))))
            values, columns, shape = csr.data, csr.indices.astype(index, copy=False), csr.shape
            # Each array is freed as soon as it has been sent.
            del csr
            values = deliver(self._comm, values, sent)
            columns = deliver(self._comm, columns, sent)
            csr = sparse.csr_array((values, columns, starts.astype(index)), shape)
        return fastest_kernels().sorted_rows(csr, self._places_among_arrived)

    def _forward(self, values: np.ndarray) -> np.ndarray:
        return deliver(self._comm, values, self._sent_counts, self._arrived_counts.tolist())
