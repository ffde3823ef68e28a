"""What the benchmarks share: a matrix's rows on the ranks, and running on one rank and then on all."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from helpers.contenders import HAS_PETSC
from pcg.matrices.ordering import better_order
from pcg.parallel.comm import Comm, meet

# Every block size that PETSc is offered divides this.
_ROWS_TOGETHER = 12


def start_petsc() -> None:
    """On all ranks together, before any works alone."""
    if HAS_PETSC:
        from petsc4py import PETSc  # noqa: F401


def one_rank_then_all(label: str) -> Iterator[Comm]:
    """The communicators that this rank takes part in. While rank 0 works alone the others sleep."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    for comm in [MPI.COMM_SELF, world][: world.size]:
        if world.rank == 0:
            print(f"{label} on {comm.size} of {world.size} ranks", flush=True)
        if world.rank < comm.size:
            yield comm
        meet(world)


def whole_if_poorly_ordered(matrix: sparse.csr_array) -> sparse.csr_array | None:
    """pcg reorders only what one rank holds whole, so it gets such a matrix that way. PETSc gets it as it is."""
    return None if better_order(matrix) is None else matrix


def own_rows(matrix: sparse.csr_array, comm: Comm) -> slice:
    """Balanced by nonzeros."""
    cuts = np.searchsorted(matrix.indptr, np.arange(comm.size) * matrix.nnz / comm.size)
    starts = [*(cuts // _ROWS_TOGETHER * _ROWS_TOGETHER), matrix.shape[0]]
    return slice(starts[comm.rank], starts[comm.rank + 1])
