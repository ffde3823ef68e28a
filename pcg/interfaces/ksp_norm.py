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
        space, unit = self._solve.space, self._solve.unit
        if self.is_plain:
            return math.sqrt(rho) * unit
        if self.kind == _NORMS.NATURAL:
            return math.sqrt(abs(nu)) * unit
        assert space.z_norm
        # Without a coefficient, the variant may have stopped in the middle of its step.
        return self.of(space.r.local) if math.isnan(a) else space.z_norm.value * unit

    def of(self, residual: np.ndarray) -> float:
        probes = self._solve.probes
        image = residual if self.is_plain else probes.image(self._solve.space.M, residual)
        square = probes.dot(residual if self.kind == _NORMS.NATURAL else image, image)
        return math.sqrt(abs(square)) * self._solve.unit

    @cached_property
    def of_rhs(self) -> float:
        solve = self._solve
        return solve.rhs_norm * solve.unit if self.is_plain else self.of(solve.rhs.local)
