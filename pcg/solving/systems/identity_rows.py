"""Rows that hold only their diagonal entry, in a column that holds nothing else, as FEniCSx writes boundary values.

They are coupled to nothing, so they can stay in the matrix. A solve sets them first by giving them a zero in b and in
x0, and one for a fixed number of steps can still iterate on them.
"""

from typing import NamedTuple

import numpy as np

from pcg.parallel.comm import Comm


class IdentityRows(NamedTuple):
    rows: np.ndarray  # this rank's, in local numbers
    diagonal: np.ndarray  # their entries, with the sign of the given matrix

    def values_for(self, rhs: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return rhs[self.rows] / self.diagonal

    def filled(self, vector: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Return a copy of the vector with these values in the identity rows."""
        copy = vector.copy()
        copy[self.rows] = values
        return copy


def find_identity_rows(comm: Comm, diagonal: np.ndarray, off_diagonal: np.ndarray) -> IdentityRows | None:
    """Find them in a symmetric matrix. A diagonal one has none, since people study CG on those. Collective."""
    rows = np.flatnonzero(off_diagonal == 0)
    count, n = comm.allreduce(np.array([len(rows), len(diagonal)]))
    return IdentityRows(rows, diagonal[rows].real) if 0 < count < n else None
