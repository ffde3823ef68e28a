"""The norm in which a KSP measures residuals."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pcg.solving.system import System

_NORMS = PETSc.KSP.NormType


class KspNorm:
    """Measures the residuals of one solve as `kind` says, in the user's units. Its methods are collective."""

    def __init__(self, kind: int, system: System) -> None:
        self.kind, self._system = kind, system
        # Whether it is ‖r‖ itself.
        self.is_plain = system.preconditioner is None or kind not in (_NORMS.PRECONDITIONED, _NORMS.NATURAL)

    def at_step(self, a: float, nu: float, rho: float) -> float:
        """Return the norm of the updated residual, from the sums that the variant has just reduced."""
        space, unit = self._system.space, self._system.unit
        if self.is_plain:
            return math.sqrt(rho) * unit
        if self.kind == _NORMS.NATURAL:
            return math.sqrt(abs(nu)) * unit
        assert space.z_norm
        # Without a coefficient, the variant may have stopped in the middle of its step.
        return self.of(space.r.local) if math.isnan(a) else space.z_norm.value * unit

    def of(self, residual: np.ndarray) -> float:
        probes = self._system.probes
        image = residual if self.is_plain else probes.image(self._system.space.M, residual)
        square = probes.dot(residual if self.kind == _NORMS.NATURAL else image, image)
        return math.sqrt(abs(square)) * self._system.unit

    @cached_property
    def of_rhs(self) -> float:
        system = self._system
        return system.rhs_norm * system.unit if self.is_plain else self.of(system.rhs.local)
