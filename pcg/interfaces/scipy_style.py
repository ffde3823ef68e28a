"""`cg`, which stands in for scipy.sparse.linalg.cg."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from pcg.interfaces.matrix_argument import Workload
from pcg.interfaces.solve import engine_for, solve_with
from pcg.solving.engine import Engine
from pcg.space.space import Variant
from pcg.space.workspace import Workspace


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[np.ndarray], object] | None = None,
    *,
    variant: str | Variant = "hscg",
    null_space: Any = None,
) -> tuple[np.ndarray, int]:
    """Solve A x = b as `scipy.sparse.linalg.cg` does. docs/python.md lists the differences.

    It is `solve` with `refine` on, and with SciPy's defaults and return values.

    Parameters
    ----------
    A : sparse, dense or LinearOperator matrix
        It is symmetric or Hermitian, and definite. Any other A that `solve` takes works too.
    b : array_like
        The right-hand side.
    x0 : array_like or "Mb", optional
        The first guess. It is zero by default, and "Mb" means M applied to b.
    rtol, atol : float
        The solve has converged when ‖b - A x‖ <= max(rtol ‖b‖, atol).
    maxiter : int, optional
        The most steps to take. The default is 10 n, and as many again after a restart.
    M : optional
        The preconditioner, in any form that `solve` takes.
    callback : callable, optional
        It is called after every step with a copy of x.
    variant : str or generator function
        The variant of CG, as for `solve`.
    null_space : "constant", or one or several vectors, optional
        The null space of a singular A, as for `solve`.

    Returns
    -------
    x : ndarray
        The solution, of shape (n,). It has single precision only if A and b both do.
    info : int
        It is 0 if the solve converged, and otherwise the number of steps taken, but at least 1. In single precision it
        describes x before that is rounded, so the returned x may miss a tight tolerance.
    """
    single = all(getattr(part, "dtype", None) in (np.float32, np.complex64) for part in (A, b))
    M = getattr(A, "psolve", None) if M is None else M
    is_guessed = isinstance(x0, str) and x0 == "Mb"
    with ExitStack() as scope:
        workload = Workload(rtol, atol, maxiter, M)
        engine = engine_for(
            A, b, None if is_guessed else x0, variant, workload, scope, refine=True, null_space=null_space
        )
        result = solve_with(engine, A, b, _preconditioned(b, engine) if is_guessed else x0, callback, None)
    x = result.x
    if single:
        x = x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)
    return x, 0 if result.converged else max(result.iterations, 1)


def _preconditioned(b: Any, engine: Engine) -> np.ndarray:
    reduced, M = engine.set_up.reduced, engine.method.preconditioner
    domain = reduced.domain
    rhs = domain.checked(b, "b").copy()
    if M is None:
        return rhs
    if M.is_for_reduced_system:
        return domain.outward(M.image(Workspace(domain), domain.inward(reduced.scaled_rhs(rhs))))
    return M.image(Workspace(domain), rhs)
