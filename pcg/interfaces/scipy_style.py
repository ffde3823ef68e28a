"""`cg`, which stands in for scipy.sparse.linalg.cg."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pcg.interfaces.arguments import as_operator, as_preconditioner
from pcg.solving.loop import solve
from pcg.space.space import Variant


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[np.ndarray], Any] | None = None,
    *,
    variant: str | Variant = "hscg",
) -> tuple[np.ndarray, int]:
    """Solve A x = b as `scipy.sparse.linalg.cg` does. docs/python.md lists the differences.

    The arguments are those of `solve`; x0 may also be "Mb", for M applied to b.

    Returns
    -------
    x : ndarray
        Of shape (n,). It has single precision only if A and b both do.
    info : int
        0 if ‖b - A x‖ <= max(rtol ‖b‖, atol); otherwise the number of steps taken, and at least 1.
    """
    single = all(getattr(part, "dtype", None) in (np.float32, np.complex64) for part in (A, b))
    M = getattr(A, "psolve", None) if M is None else M
    if isinstance(x0, str) and x0 == "Mb":
        A = as_operator(A, b, None)
        x0, apply = A._local_vector(b, "b").copy(), as_preconditioner(M, A)
        if apply:
            x0 = apply(x0) if callable(apply) else (x0.view(float) / A._diagonal).view(A.dtype)
    result = solve(A, b, variant, x0, rtol, atol, maxiter, M, callback)
    x = result.x.astype(np.complex64 if result.x.dtype.kind == "c" else np.float32) if single else result.x
    return x, 0 if result.converged else max(result.iterations, 1)
