"""The sizes of a matrix's rows, where they differ so much that a small residual may hide a wrong x."""

from typing import NamedTuple

import numpy as np

from pcg.parallel.comm import Comm
from pcg.systems.identity_rows import IdentityRows

# Of the largest diagonal entry to the smallest. Below it, the norm of the residual weighs all rows about alike.
BADLY_SCALED = 100
_SPRING = 30


class RowScales(NamedTuple):
    """All arrays are this rank's parts, in the user's order."""

    # Of the magnitudes of each row's entries. It is infinite in an identity row, whose unknown is set exactly.
    sums: np.ndarray
    # The largest diagonal entry over the smallest.
    spread: float
    # The sums' geometric mean, to a factor of two.
    typical: float
    # The largest sum of a row's other entries, over the typical sum.
    strongest_tie: float
    # The rows whose diagonal entry dwarfs their others, as under a stiff spring or a penalty.
    springs: np.ndarray
    # All of the above is of A, but the steps may be on F A F / norm, with these on the diagonal of F.
    factors: np.ndarray | None = None
    norm: float = 1.0


def find_row_scales(
    comm: Comm, diagonal: np.ndarray, off_diagonal: np.ndarray, identity: IdentityRows | None
) -> RowScales | None:
    """Return the scales of a badly scaled matrix, and None for any other. Collective."""
    sizes = np.abs(diagonal)
    counted = np.delete(sizes, identity.rows) if identity else sizes
    least = comm.allreduce(float(counted.min(initial=np.inf)), op=min)
    most = comm.allreduce(float(counted.max(initial=0)), op=max)
    if most < BADLY_SCALED * least:
        return None
    with np.errstate(over="ignore"):
        sums = sizes + off_diagonal
    sums = identity.filled(sums, np.inf) if identity else sums
    # Exponents are whole numbers, so their sum does not depend on the partition.
    exponents = np.frexp(sums[sums < np.inf])[1]
    total, count = comm.allreduce(np.array([exponents.sum(dtype=np.int64), len(exponents)])).tolist()
    typical = 2.0 ** (total // max(count, 1) - 1)
    strongest_tie = comm.allreduce(float(off_diagonal.max(initial=0)), op=max) / typical
    return RowScales(sums, most / least, typical, strongest_tie, sizes / _SPRING > off_diagonal)
