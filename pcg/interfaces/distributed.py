"""The matrices that users build. Each only wraps a reduced system, whose inner names so stay private."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from pcg.base.arrays import as_numbers, working_type
from pcg.base.errors import InputError
from pcg.interfaces.columns import Columns
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, private_comm, require_alive, require_same, together
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import function_operator


class Distributed:
    """A symmetric operator whose rows are spread over ranks.

    Attributes
    ----------
    rows : range
        This rank's rows. Vectors are passed and returned as these parts.
    shape : tuple
        (n, n).
    dtype : numpy.dtype
        float64, or complex128.
    """

    def __init__(self, reduced: ReducedSystem) -> None:
        domain = reduced.domain
        self.rows, self.shape, self.dtype = domain.rows, (domain.n, domain.n), domain.dtype
        self._reduced = reduced

    def __matmul__(self, x: Any) -> np.ndarray:
        """Return this rank's part of A x. Collective.

        Parameters
        ----------
        x : array_like
            This rank's part of the vector, or of several as an array's columns. Those share each pass over A.
        """
        reduced = reduced_of(self)
        with together(reduced.domain.comm) as settings:
            values = as_numbers(x, "x")
            is_block = values.ndim == 2
            values = Columns(values, "x", reduced.domain).whole() if is_block else reduced.domain.as_part(values, "x")
            settings["the number of columns of x"] = values.shape[1] if is_block else 1
        return reduced.given_product(values)


def reduced_of(matrix: Distributed) -> ReducedSystem:
    reduced = matrix._reduced  # noqa: SLF001 (private to users, not to this module)
    require_alive(reduced.domain.comm)
    return reduced


class DistributedMatrix(Distributed):
    """A symmetric (or Hermitian) definite matrix in contiguous row blocks, one a rank.

    Build it with `from_root` or `from_local_rows`. Both are collective, check the matrix, and keep
    no reference to their argument. One matrix serves any number of solves.

    Attributes
    ----------
    nnz : int
        Stored entries, on all ranks together.
    """

    def __init__(self, block: RowBlock, *others: object, **options: object) -> None:
        if not isinstance(block, RowBlock):
            raise InputError(
                "build a DistributedMatrix with DistributedMatrix.from_root(matrix, comm) if rank 0 holds all of it, "
                "or with DistributedMatrix.from_local_rows(rows, comm) if each rank holds its rows"
            )
        reduced = ReducedSystem.of_rows(block)
        super().__init__(reduced)
        self.nnz = block.comm.allreduce(int(block.csr.nnz)) if reduced.fixed else reduced.operator.stored.nnz

    @classmethod
    def from_root(cls, matrix: Any, comm: Comm | None = None, *, partition: str = "rows") -> "DistributedMatrix":
        """Spread rank 0's matrix over the ranks, balanced by nonzeros.

        Parameters
        ----------
        matrix : sparse or dense matrix, or None
            Ignored on all ranks but 0.
        comm : mpi4py.MPI.Comm, optional
            COMM_WORLD by default.
        partition : "rows" or "compact"
            With "compact", METIS chooses the rows that each rank works on, so that many ranks exchange fewer values.
            `rows` and all vectors still keep your order. It needs the package pymetis.
        """
        return cls(RowBlock.from_root(matrix, private_comm(comm), partition=partition))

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
        return cls(RowBlock.from_local(csr_rows, private_comm(comm)))


class DistributedOperator(Distributed):
    """A symmetric (or Hermitian) definite operator that is given as a function. Collective.

    Parameters
    ----------
    apply : callable
        Takes this rank's part of x and returns its part of A x. All ranks call it together.
    local_rows : int
        The length of this rank's part.
    comm : mpi4py.MPI.Comm, optional
        COMM_WORLD by default.
    dtype : float or complex
        The type of the vectors.
    """

    def __init__(
        self, apply: Callable[[np.ndarray], object], local_rows: int, comm: Comm | None = None, dtype: Any = float
    ):
        comm = private_comm(comm)
        with together(comm):
            if not callable(apply) or not isinstance(local_rows, Integral) or local_rows < 0:
                raise InputError("DistributedOperator takes a function and this rank's number of rows")
            dtype = working_type(dtype)
        require_same(comm, {"dtype": dtype})
        super().__init__(ReducedSystem(function_operator(apply, int(local_rows), comm, dtype)))
