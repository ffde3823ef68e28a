"""`multigrid`, and the preconditioner that it gives to users."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pcg.base.arrays import WITHOUT_GHOSTS, as_numbers
from pcg.base.errors import InputError
from pcg.interfaces import petsc_null_space, petsc_objects
from pcg.interfaces.distributed import Distributed, DistributedMatrix, reduced_of
from pcg.interfaces.vectors import as_vectors
from pcg.parallel.comm import ALONE, require_alive, together
from pcg.parallel.domain import Domain
from pcg.preconditioners.multigrid import Hierarchy
from pcg.preconditioners.near_null import NearNull, checked_block_size, rigid_motions
from pcg.space.formulas import Map
from pcg.space.probes import Probes
from pcg.space.workspace import Workspace
from pcg.systems.reduced import ReducedSystem


def multigrid(A: Any, coordinates: Any = None, near_null: Any = None, block_size: int | None = None) -> "Multigrid":
    """Set up smoothed-aggregation multigrid, as the `M` of any number of solves. See docs/preconditioners.md.

    Parameters
    ----------
    A : DistributedMatrix or PETSc Mat; or a sparse or dense matrix
        The first two make the call collective. With the others it runs on this process, and serves SciPy's solvers too.
    coordinates : array_like of shape (this rank's nodes, 2 or 3), optional
        They give the rigid motions, which elasticity needs. A node's unknowns follow each other.
    near_null : this rank's part of one or several vectors, optional
        Vectors that A nearly maps to zero, but for its boundary conditions. Give them in place of coordinates, as a
        list or an array's columns. The default is a Mat's near null space, or else a constant in each unknown of a
        node.
    block_size : int, optional
        The unknowns of a node. By default it follows from the coordinates, or from the pattern.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, pcg
    >>> A = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (5000, 5000))
    >>> pcg.solve(A, np.ones(5000), M=pcg.multigrid(A)).iterations < 40
    True
    """
    with ExitStack() as scope:
        if isinstance(A, Distributed):
            reduced = reduced_of(A)
        elif petsc_objects.is_a(A, "Mat"):
            reduced = petsc_objects.as_reduced(A, scope)
        elif hasattr(A, "matvec"):
            raise InputError(
                "multigrid is built from the matrix's entries, so it needs a stored matrix and not an operator"
            )
        else:
            reduced = reduced_of(DistributedMatrix.from_root(A, ALONE))
    return Multigrid(reduced, Hierarchy(reduced, as_near_null(A, reduced.domain, coordinates, near_null, block_size)))


def as_near_null(
    A: Any, domain: Domain, coordinates: Any = None, near_null: Any = None, block_size: Any = None
) -> NearNull:
    """Work out the near-null vectors and the block size from the arguments of `multigrid`. Collective."""
    size = checked_block_size(block_size, domain)
    vectors = as_vectors(near_null, "near_null", domain)
    if domain.comm.allreduce(coordinates is not None, op=max):
        if vectors:
            raise InputError("give coordinates or near_null, not both")
        return rigid_motions(petsc_objects.as_nodes(coordinates), size, domain)
    if not vectors and petsc_objects.is_a(A, "Mat") and A.getNearNullSpace():
        vectors = petsc_null_space.null_vectors(A.getNearNullSpace(), domain)
        size = size or (A.getBlockSize() if A.getBlockSize() > 1 else None)
    return NearNull(size, vectors, () if vectors else petsc_null_space.null_space_of(A, domain))


class Multigrid(LinearOperator):
    """One V-cycle: an approximate inverse of the matrix that it was made for. Printing it shows its levels.

    It is a SciPy `LinearOperator`. On one process it may be shared among threads, and pickled.

    Attributes
    ----------
    shape : tuple
        Both lengths are the number of this rank's rows, as for any `M`.
    dtype : numpy.dtype
    """

    def __init__(self, reduced: ReducedSystem, hierarchy: Hierarchy) -> None:
        super().__init__(reduced.domain.dtype, (len(reduced.domain.rows),) * 2)
        self._reduced, self._hierarchy = reduced, hierarchy
        # Each thread that applies M takes its vectors from here. A solver that runs the cycle itself has its own.
        self._idle_cycles: list[tuple[Probes, Map]] = []

    def __reduce__(self) -> tuple[object, ...]:
        return Multigrid, (self._reduced, self._hierarchy)

    def __repr__(self) -> str:
        return str(self._hierarchy.summary)

    def matvec(self, r: Any) -> np.ndarray:
        """Apply one V-cycle, and return this rank's part of M r. Collective.

        Parameters
        ----------
        r : array_like
            This rank's part of the vector, or of several as an array's columns. The result has the same shape.
        """
        domain, rows = self._reduced.domain, self.shape[0]
        require_alive(domain.comm)
        with together(domain.comm):
            values = as_numbers(r, "r")
            if values.ndim not in (1, 2) or len(values) != rows:
                cure = WITHOUT_GHOSTS if domain.comm.size > 1 and values.ndim and len(values) > rows else ""
                raise InputError(f"r has shape {values.shape}, but M acts on this rank's {rows} rows{cure}")
        columns = values.T if values.ndim == 2 else values[None]
        forms = domain.comm.allgather((len(columns), values.dtype.kind == "c"))
        if len({count for count, _ in forms}) > 1:
            raise InputError("the ranks disagree on the number of columns that M is applied to")
        in_parts = domain.dtype.kind != "c" and any(is_complex for _, is_complex in forms)
        images = np.empty(columns.shape, complex if in_parts else domain.dtype)
        with np.errstate(all="ignore"):
            for image, column in zip(images, columns, strict=True):
                image[:] = (
                    self._applied(column.real) + 1j * self._applied(column.imag) if in_parts else self._applied(column)
                )
        return images.T if values.ndim == 2 else images[0]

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

    def _adjoint(self) -> "Multigrid":
        return self

    def _applied(self, values: np.ndarray) -> np.ndarray:
        domain = self._reduced.domain
        try:
            probes, cycle = self._idle_cycles.pop()
        except IndexError:
            work = Workspace(domain)
            probes, cycle = Probes(work), self._hierarchy.map_in(work)
        image = self._reduced.given_inverse(lambda r: domain.outward(probes.image(cycle, domain.inward(r))), values)
        self._idle_cycles.append((probes, cycle))
        return image


def reduced_in(M: Any) -> ReducedSystem | None:
    """Return the system that M was made for, or None if M is not a multigrid."""
    return M._reduced if isinstance(M, Multigrid) else None  # noqa: SLF001 (private to users, not to this module)


def hierarchy_for(M: Any, reduced: ReducedSystem) -> Hierarchy | None:
    """Return M's levels if it is a multigrid of this system. Its cycle can then be part of the variant's own sweeps."""
    return M._hierarchy if reduced_in(M) is reduced else None  # noqa: SLF001
