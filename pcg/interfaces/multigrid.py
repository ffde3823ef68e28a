"""`multigrid`, and the preconditioner that it gives to users."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from pcg.base.arrays import as_numbers
from pcg.base.errors import InputError
from pcg.interfaces import petsc_objects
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
    return Multigrid(reduced, as_near_null(A, reduced.domain, coordinates, near_null, block_size))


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
        vectors = petsc_objects.null_vectors(A.getNearNullSpace(), domain)
        size = size or (A.getBlockSize() if A.getBlockSize() > 1 else None)
    return NearNull(size, vectors)


class Multigrid:
    """One V-cycle: an approximate inverse of the matrix that it was made for. Printing it shows its levels.

    Attributes
    ----------
    shape : tuple
        Both lengths are the number of this rank's rows, as for any `M`.
    dtype : numpy.dtype
    """

    def __init__(self, reduced: ReducedSystem, near_null: NearNull) -> None:
        self._reduced, self._hierarchy = reduced, Hierarchy(reduced, near_null)
        self.shape, self.dtype = (len(reduced.domain.rows),) * 2, reduced.domain.dtype

    def __repr__(self) -> str:
        return str(self._hierarchy.summary)

    def matvec(self, r: Any) -> np.ndarray:
        """Apply one V-cycle, and return this rank's part of M r. Collective.

        Parameters
        ----------
        r : array_like
            This rank's part of the vector.
        """
        domain = self._reduced.domain
        require_alive(domain.comm)
        with together(domain.comm):
            values = as_numbers(r, "r")
            if values.shape not in ((len(domain.rows),), (len(domain.rows), 1)):
                raise InputError(f"r has shape {values.shape}, but M acts on this rank's {len(domain.rows)} rows")
        with np.errstate(all="ignore"):
            if domain.dtype.kind != "c" and domain.comm.allreduce(values.dtype.kind == "c", op=max):
                return self._applied(values.real.ravel()) + 1j * self._applied(values.imag.ravel())
            return self._applied(values.ravel())

    __matmul__ = rmatvec = matvec

    def _applied(self, values: np.ndarray) -> np.ndarray:
        (probes, cycle), domain = self._work, self._reduced.domain
        return self._reduced.given_inverse(lambda r: domain.outward(probes.image(cycle, domain.inward(r))), values)

    @cached_property
    def _work(self) -> tuple[Probes, Map]:
        """The vectors of `matvec`. A solver that runs the cycle itself has its own."""
        work = Workspace(self._reduced.domain)
        return Probes(work), self._hierarchy.map_in(work)


def reduced_in(M: Any) -> ReducedSystem | None:
    """Return the system that M was made for, or None if M is not a multigrid."""
    return M._reduced if isinstance(M, Multigrid) else None  # noqa: SLF001 (private to users, not to this module)


def hierarchy_for(M: Any, reduced: ReducedSystem) -> Hierarchy | None:
    """Return M's levels if it is a multigrid of this system. Its cycle can then be part of the variant's own sweeps."""
    return M._hierarchy if reduced_in(M) is reduced else None  # noqa: SLF001
