"""`multigrid`, and the preconditioner that it gives to users."""

import weakref
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from pcg.base.arrays import as_numbers
from pcg.base.errors import InputError
from pcg.interfaces import petsc_objects
from pcg.interfaces.distributed import Distributed, DistributedMatrix, operator_of
from pcg.interfaces.vectors import as_vectors
from pcg.parallel.comm import ALONE, require_alive, together
from pcg.parallel.domain import Domain
from pcg.preconditioners.multigrid import Hierarchy
from pcg.preconditioners.near_null import NearNull, checked_block_size, rigid_motions
from pcg.space.formulas import Map
from pcg.space.operators import Operator
from pcg.space.probes import Probes
from pcg.space.workspace import Workspace


def multigrid(A: Any, coordinates: Any = None, near_null: Any = None, block_size: int | None = None) -> "Multigrid":
    """Set up smoothed-aggregation multigrid, as the `M` of any number of solves. See docs/preconditioners.md.

    Parameters
    ----------
    A : DistributedMatrix or PETSc Mat; or a sparse or dense matrix
        The first two make the call collective. With the others it runs on this process, and serves SciPy's solvers too.
    coordinates : array_like of shape (this rank's nodes, 2 or 3), optional
        For elasticity, whose rigid motions they give. A node's unknowns follow each other.
    near_null : this rank's part of one or several vectors, optional
        In place of coordinates: what A nearly maps to zero, but for its boundary conditions. Several are a list, or an
        array's columns. By default they are a Mat's near null space, or else constant in each unknown of a node.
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
            operator = operator_of(A)
        elif petsc_objects.is_a(A, "Mat"):
            operator = petsc_objects.as_operator(A, scope)
        elif hasattr(A, "matvec"):
            raise InputError(
                "multigrid is built from the matrix's entries, so it needs a stored matrix and not an operator"
            )
        else:
            operator = operator_of(DistributedMatrix.from_root(A, ALONE))
    return Multigrid(operator, as_modes(A, operator.domain, coordinates, near_null, block_size))


def as_modes(
    A: Any, domain: Domain, coordinates: Any = None, near_null: Any = None, block_size: Any = None
) -> NearNull:
    """Collective."""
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
        That of this rank's rows and their vectors, as for any `M`.
    dtype : numpy.dtype
    """

    def __init__(self, operator: Operator, modes: NearNull) -> None:
        self._operator, self._hierarchy = operator, Hierarchy(operator, modes)
        self.shape, self.dtype = (len(operator.domain.rows),) * 2, operator.domain.dtype

    def __repr__(self) -> str:
        return str(self._hierarchy.summary)

    def matvec(self, r: Any) -> np.ndarray:
        """This rank's part of M r, from its part of r. Collective."""
        domain = self._operator.domain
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
        (probes, cycle), domain, fixed = self._work, self._operator.domain, self._operator.fixed
        if fixed is None:
            return domain.outward(probes.image(cycle, domain.inward(values)))
        # The levels are those of the system that remains; see pcg/systems/fixed_unknowns.py.
        image = fixed.factors * domain.outward(probes.image(cycle, domain.inward(fixed.factors * values)))
        return np.where(fixed.factors > 0, image, values / np.where(fixed.rows.empty, np.inf, fixed.diagonal))

    @cached_property
    def _work(self) -> tuple[Probes, Map]:
        work = Workspace(self._operator.domain)
        weakref.finalize(self, work.free_requests)
        return Probes(work), self._hierarchy.map_in(work)


def hierarchy_for(M: Any, operator: Operator) -> Hierarchy | None:
    """If M is a multigrid of this very operator, its cycle can be part of the variant's own sweeps."""
    if isinstance(M, Multigrid) and M._operator is operator:  # noqa: SLF001 (private to users, not to this module)
        return M._hierarchy  # noqa: SLF001
    return None
