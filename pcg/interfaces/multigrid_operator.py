"""The multigrid that users hold, which is a SciPy LinearOperator."""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pcg.base.arrays import as_numbers, hint_of_ghosts
from pcg.base.errors import InputError
from pcg.interfaces.updates import next_system
from pcg.parallel.comm import require_alive, together
from pcg.preconditioners.base import Updatable
from pcg.solving.systems.sequence import MatrixSequence


class Multigrid(LinearOperator):
    """One V-cycle: an approximate inverse of the matrix that it was made or updated for.

    Printing it shows its levels. It is a SciPy `LinearOperator`. On one process it may be shared among threads,
    and pickled.

    Attributes
    ----------
    shape : tuple
        Both lengths are the number of this rank's rows, as for any `M`.
    dtype : numpy.dtype
    """

    def __init__(self, updatable: Updatable) -> None:
        if not isinstance(updatable, Updatable):
            raise InputError("build a Multigrid with pcg.multigrid(A)")
        domain = updatable.reduced.domain
        super().__init__(domain.dtype, (len(domain.rows),) * 2)
        self._updatable, self._sequence = updatable, MatrixSequence()

    def __reduce__(self) -> tuple[object, ...]:
        return Multigrid, (self._updatable,)

    def __repr__(self) -> str:
        return self._updatable.describe()

    def update(self, A: Any) -> None:
        """Become the multigrid of a matrix with the same rows and new values. Collective.

        It keeps as much as still serves; see docs/sequences.md. If the matrix is refused, M stays as it was.

        Parameters
        ----------
        A : any matrix that `pcg.multigrid` takes
            On several ranks it may also be this rank's rows as a sparse matrix, or the whole matrix on rank 0 and None
            on the others.
        """
        with ExitStack() as scope, self._sequence.borrowing():
            self._become(self._updatable.updated(next_system(A, self._updatable.reduced, self._sequence, scope)))

    def matvec(self, r: Any) -> np.ndarray:
        """Apply one V-cycle, and return this rank's part of M r. Collective.

        Parameters
        ----------
        r : array_like
            This rank's part of the vector, or of several as an array's columns, which share each pass over the
            levels. The result has the same shape.
        """
        domain, rows = self._updatable.reduced.domain, self.shape[0]
        require_alive(domain.comm)
        with together(domain.comm):
            values = as_numbers(r, "r")
            if values.ndim not in (1, 2) or len(values) != rows:
                cure = hint_of_ghosts(values, rows) if domain.comm.size > 1 else ""
                raise InputError(f"r has shape {values.shape}, but M acts on this rank's {rows} rows{cure}")
        forms = domain.comm.allgather((values.shape[1:], values.dtype.kind == "c"))
        if len({math.prod(columns) for columns, _ in forms}) > 1:
            raise InputError("the ranks disagree on the number of columns that M is applied to")
        apply = self._updatable.apply
        with np.errstate(all="ignore"):
            if domain.dtype.kind != "c" and any(is_complex for _, is_complex in forms):
                return apply(values.real) + 1j * apply(values.imag)
            return apply(values)

    rmatvec = matmat = rmatmat = _matvec = _matmat = matvec

    def dot(self, x: Any) -> Any:
        """Return M x. Collective, if x is an array.

        Parameters
        ----------
        x : array_like, LinearOperator or number
            An array is taken as by `matvec`. With the others the result is a `LinearOperator`.
        """
        # SciPy would refuse a wrong shape on one rank alone, and leave the others waiting.
        return super().dot(x) if isinstance(x, LinearOperator) or np.isscalar(x) else self.matvec(x)

    def _become(self, updatable: Updatable, follows_a_solver: bool = False) -> None:
        # One Solver's levels depend on its own solves, so no other Solver may take them. This is set first.
        self._follows_a_solver = follows_a_solver
        self._updatable, self.shape = updatable, (len(updatable.reduced.domain.rows),) * 2

    def _adjoint(self) -> "Multigrid":
        return self
