"""The norm in which a KSP measures residuals."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pcg.solving.one_solve import Solve

_NORMS = PETSc.KSP.NormType


class KspNorm:
    """Measures the residuals of one solve as `kind` says, in the user's units. Its methods are collective."""

    def __init__(self, kind: int, solve: Solve) -> None:
        self.kind, self._solve = kind, solve
        # Whether it is ‖r‖ itself.
        self.is_plain = solve.preconditioner is None or kind not in (_NORMS.PRECONDITIONED, _NORMS.NATURAL)

    def at_step(self, a: float, nu: float, rho: float) -> float:
        """Return the norm of the updated residual, from the sums that the variant has just reduced."""
        space = self._solve.space
        if self.is_plain:
            return self._norm(rho)
        if self.kind == _NORMS.NATURAL:
            return self._norm(nu)
        assert space.z_norm
        # Without a coefficient, the variant may have stopped in the middle of its step.
        if math.isnan(a):
            return self.of(space.r.local)
        square = space.z_norm.square
        return self._norm(self._solve.probes.dot(space.z.values, space.z.values) if square is None else square)

    def of(self, residual: np.ndarray) -> float:
        probes = self._solve.probes
        image = residual if self.is_plain else probes.image(self._solve.space.M, residual)
        return self._norm(probes.dot(residual if self.kind == _NORMS.NATURAL else image, image))

    @cached_property
    def of_rhs(self) -> float:
        solve = self._solve
        return solve.rhs_norm * solve.unit if self.is_plain else self.of(solve.rhs.local)

    def _norm(self, square: float) -> float:
        # PETSc refuses a norm that is NaN.
        return math.inf if math.isnan(square) else math.sqrt(abs(square)) * self._solve.unit
