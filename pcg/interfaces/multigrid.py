"""`multigrid`, which sets the built-in multigrid up from what the user knows of the problem."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from pcg.base.errors import InputError
from pcg.interfaces import petsc_null_space, petsc_objects
from pcg.interfaces.distributed import DistributedMatrix, reduced_of
from pcg.interfaces.updates import is_spread, spread_system
from pcg.interfaces.vectors import as_vectors
from pcg.parallel.comm import ALONE, together
from pcg.parallel.domain import Domain
from pcg.preconditioners import updatable
from pcg.preconditioners.base import SetUpOptions, Updatable
from pcg.preconditioners.near_null import NearNull, checked_block_size, rigid_motions
from pcg.preconditioners.settings import Settings
from pcg.solving.systems.reduced import ReducedSystem

if TYPE_CHECKING:
    from pcg.interfaces.multigrid_operator import Multigrid


def multigrid(
    A: Any,
    coordinates: Any = None,
    near_null: Any = None,
    block_size: int | None = None,
    *,
    coarsening: str = "auto",
    threshold: float | None = None,
    sweeps: int | None = None,
) -> "Multigrid":
    """Set up algebraic multigrid, as the `M` of any number of solves. See docs/preconditioners.md.

    Parameters
    ----------
    A : DistributedMatrix or PETSc Mat; or a sparse or dense matrix
        The first two make the call collective. With the others it runs on this process, and serves SciPy's solvers too.
    coordinates : array_like of shape (this rank's nodes, 2 or 3), optional
        They give the rigid motions, which elasticity needs. The unknowns may be ordered by node or by component.
    near_null : this rank's part of one or several vectors, optional
        Vectors that A nearly maps to zero, but for its boundary conditions. Give them in place of coordinates, as a
        list or an array's columns. The default is a Mat's near null space, or else a constant in each unknown of a
        node.
    block_size : int, optional
        The unknowns of a node. By default it follows from the coordinates, or from the pattern.
    coarsening : "auto", "aggregation" or "classical"
        How the coarse unknowns are chosen. "auto" decides from the matrix, and printing the result shows how.
    threshold : float, optional
        A connection is strong from this share of its row's strongest on. It is between 0 and 1.
    sweeps : int, optional
        The smoothing steps on every level, both before and after the coarse correction.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, pcg
    >>> A = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (5000, 5000))
    >>> pcg.solve(A, np.ones(5000), M=pcg.multigrid(A)).iterations < 40
    True
    """
    with ExitStack() as scope:
        if is_spread(A):
            reduced = spread_system(A, scope)
        elif hasattr(A, "matvec"):
            raise InputError(
                "multigrid is built from the matrix's entries, so it needs a stored matrix and not an operator"
            )
        else:
            reduced = reduced_of(DistributedMatrix.from_root(A, ALONE))
    with together(reduced.domain.comm) as agreed:
        settings = Settings.checked(coarsening, threshold, sweeps)
        agreed.update(settings._asdict())
    return as_multigrid(
        reduced, SetUpOptions(as_near_null(A, reduced.domain, coordinates, near_null, block_size), settings)
    )


def as_near_null(
    A: Any,
    domain: Domain,
    coordinates: Any = None,
    near_null: Any = None,
    block_size: Any = None,
    null_vectors: Sequence[np.ndarray] = (),
) -> NearNull:
    """Work out the near-null vectors and the block size from the arguments of `multigrid`. Collective.

    Without `null_vectors`, those of a Mat are looked up.
    """
    size = checked_block_size(block_size, domain)
    vectors = as_vectors(near_null, "near_null", domain)
    if domain.comm.allreduce(coordinates is not None, op=max):
        if vectors:
            raise InputError("give coordinates or near_null, not both")
        return rigid_motions(petsc_objects.as_nodes(coordinates), size, domain)
    if not vectors and petsc_objects.is_a(A, "Mat") and A.getNearNullSpace():
        vectors = petsc_null_space.null_vectors(A.getNearNullSpace(), domain)
        size = size or (A.getBlockSize() if A.getBlockSize() > 1 else None)
    return NearNull(size, vectors, () if vectors else null_vectors or petsc_null_space.null_space_of(A, domain))


def as_multigrid(reduced: ReducedSystem, options: SetUpOptions) -> "Multigrid":
    # Its base class loads scipy.linalg, which would add a fifth to the time of `import pcg`.
    from pcg.interfaces.multigrid_operator import Multigrid

    return Multigrid(updatable("amg", reduced, options))


def updatable_in(M: Any) -> Updatable | None:
    """Return the multigrid inside a `Multigrid`, or inside a PETSc PC. Any other M has none. Collective."""
    if petsc_objects.is_a(M, "PC") and M.getType() == "python":
        M.setUp()
        M = M.getPythonContext()
    inside = getattr(M, "_updatable", None)
    return inside if isinstance(inside, Updatable) else None
