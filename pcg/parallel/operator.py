"""A symmetric operator whose rows are spread over ranks: stored, or given as a function."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from pcg.base.arrays import as_vector, working_type
from pcg.base.errors import InputError
from pcg.kernels import chosen_kernels
from pcg.kernels.layout import Layout
from pcg.parallel.checks import checked
from pcg.parallel.comm import Comm, private_comm, require_same, together
from pcg.parallel.partition import starts_from_counts
from pcg.parallel.rows import RowBlock
from pcg.parallel.schedule import Schedule


class Operator:
    """What the solver needs of any A.

    Attributes
    ----------
    rows : range
        This rank's rows. Vectors are passed and returned as these parts.
    shape : tuple
        (n, n).
    dtype : numpy.dtype
        float64, or complex128.
    """

    # Of an operator that is not stored.
    _apply: Callable[[np.ndarray], Any]

    def __init__(self, comm: Comm, starts: np.ndarray, dtype: Any, layout: Layout) -> None:
        self.rows = range(*starts[comm.rank : comm.rank + 2].tolist())
        self.shape = (int(starts[-1]),) * 2
        self.dtype = np.dtype(dtype)
        self._comm = comm
        self._layout = layout
        self._shifts: dict[str, float] = {}
        with together(comm):
            self._kernels = chosen_kernels()

    def _local_vector(self, values: Any, name: str) -> np.ndarray:
        with together(self._comm):
            return as_vector(values, name, len(self.rows), self.dtype, self._comm.size > 1)

    def __matmul__(self, x: Any) -> np.ndarray:
        """This rank's part of A x, from its part of x. Collective."""
        from pcg.space.workspace import Workspace

        with Workspace(self) as work:
            source, product = work.vector(self._local_vector(x, "x")), work.vector()

            @work.sweep
            def multiply() -> None:
                product[:] = work.A @ source

            multiply()
            work.alarm.raise_held_error()
            return product.local


class DistributedMatrix(Operator):
    """A symmetric (or Hermitian) positive definite matrix in contiguous row blocks, one a rank.

    Build it with `from_root` or `from_local_rows`. Both are collective, check the matrix, and keep
    no reference to their argument. One matrix serves any number of solves.

    Attributes
    ----------
    nnz : int
        Stored entries, on all ranks together.
    """

    def __init__(self, block: RowBlock) -> None:
        real = block.as_real()
        super().__init__(block.comm, block.starts, block.csr.dtype, real.halo.layout)
        self.nnz = block.comm.allreduce(int(block.csr.nnz))
        rows = real.local_rows()
        self._halo = real.halo
        with together(block.comm):
            self._storage = self._kernels.store(rows, self._layout)
            self._schedule = Schedule.around_product(rows, real.halo)
            self._diagonal = real.diagonal()

    @classmethod
    def from_root(cls, matrix: Any, comm: Comm | None = None) -> "DistributedMatrix":
        """Spread rank 0's matrix over the ranks, balanced by nonzeros.

        Parameters
        ----------
        matrix : sparse or dense matrix, or None
            Ignored on all ranks but 0.
        comm : mpi4py.MPI.Comm, optional
            COMM_WORLD by default.
        """
        return cls(checked(RowBlock.from_root(matrix, private_comm(comm))))

    @classmethod
    def from_local_rows(cls, csr_rows: Any, comm: Comm | None = None) -> "DistributedMatrix":
        """Join the rows that the ranks hold, in the order of the ranks.

        Parameters
        ----------
        csr_rows : sparse matrix of shape (this rank's rows, n)
            With global column numbers. It may have no rows.
        comm : mpi4py.MPI.Comm, optional
            COMM_WORLD by default.
        """
        return cls(checked(RowBlock.from_local(csr_rows, private_comm(comm))))


class DistributedOperator(Operator):
    """A symmetric (or Hermitian) positive definite operator that is given as a function. Collective.

    Parameters
    ----------
    apply : callable
        Takes this rank's part of x and returns its part of A x. All ranks call it together.
    local_rows : int
        The length of this rank's part.
    comm : mpi4py.MPI.Comm, optional
        COMM_WORLD by default.
    dtype : float or complex
    """

    def __init__(
        self, apply: Callable[[np.ndarray], Any], local_rows: int, comm: Comm | None = None, dtype: Any = float
    ):
        comm = private_comm(comm)
        with together(comm):
            if not callable(apply) or not isinstance(local_rows, Integral) or local_rows < 0:
                raise InputError("DistributedOperator takes a function and this rank's number of rows")
            dtype = working_type(dtype)
        require_same(comm, {"dtype": dtype})
        layout = Layout(int(local_rows) * dtype.itemsize // 8)
        super().__init__(comm, starts_from_counts(comm, int(local_rows)), dtype, layout)
        self._apply = apply
