"""`multigrid`, which sets the built-in multigrid up from what the user knows of the problem."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from pcg.interfaces.matrix_argument import Workload, as_reduced
from pcg.interfaces.vector_arguments import as_near_null
from pcg.parallel.comm import together
from pcg.preconditioners import updatable
from pcg.preconditioners.base import SetUpOptions
from pcg.preconditioners.settings import Settings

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
        reduced = as_reduced(A, Workload(M="amg", is_lasting=True), scope)
    reduced.operator.require_entries("multigrid")
    with together(reduced.domain.comm) as agreed:
        settings = Settings.checked(coarsening, threshold, sweeps)
        agreed.update(settings._asdict())
    options = SetUpOptions(as_near_null(A, reduced.domain, coordinates, near_null, block_size), settings)
    # Its base class loads scipy.linalg, which would add a fifth to the time of `import pcg`.
    from pcg.interfaces.multigrid_operator import Multigrid

    return Multigrid(updatable("amg", reduced, options))
