"""A Solver as a SciPy LinearOperator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pcg.parallel.domain import Domain
from pcg.solving.result import Result


class Inverse(LinearOperator):
    """Multiplying by it is a `solve`. The caller sees only x, so a solve that fails raises an error."""

    def __init__(
        self, solve: Callable[[Any], Result], solve_many: Callable[[Any], list[Result]], domain: Domain
    ) -> None:
        super().__init__(domain.dtype, (len(domain.rows),) * 2)
        self._solve, self._solve_many = solve, solve_many

    def _matvec(self, b: Any) -> np.ndarray:
        b = np.asarray(b).ravel()
        if b.dtype.kind == "c" != self.dtype.kind:
            return self._matvec(b.real) + 1j * self._matvec(b.imag)
        return _answer(self._solve(b))

    def _matmat(self, B: Any) -> np.ndarray:
        if B.dtype.kind == "c" != self.dtype.kind:
            return self._matmat(B.real) + 1j * self._matmat(B.imag)
        return np.array([*map(_answer, self._solve_many(B))], self.dtype).reshape(B.shape[::-1]).T

    def _adjoint(self) -> "Inverse":
        return self


def _answer(result: Result) -> np.ndarray:
    if not result.converged:
        raise RuntimeError(
            f"a solve of solver.inverse has not converged: it ended with {str(result.reason)!r} after "
            f"{result.iterations} steps, at a relative residual of {result.relative_residual:.1e}"
        )
    return result.x
