"""One system A x = b, laid out for a variant to work on."""

import math
from collections.abc import Callable

import numpy as np

from pcg.preconditioners.interface import Preconditioner
from pcg.space.formulas import Vector
from pcg.space.lines import Dots
from pcg.space.operators import Operator
from pcg.space.space import Space
from pcg.space.workspace import Workspace


class System:
    """Vectors are kept in multiples of `unit`, a power of two.

    That changes no rounding, and keeps inner products in range when A or b is near 1e150 or 1e-150.
    """

    def __init__(
        self,
        work: Workspace,
        operator: Operator,
        preconditioner: Preconditioner | None,
        b: np.ndarray,
        x0: np.ndarray | None,
        stable_shift: Callable[[], float],
    ) -> None:
        self.domain, self.alarm = operator.domain, work.alarm
        M = preconditioner.map_in(work) if preconditioner else None
        self.space = space = Space(work, operator.map, M, stable_shift)

        size = self.domain.largest(b)
        exponent = math.frexp(size)[1]
        if preconditioner is None and operator.diagonal is not None:
            # This makes <p, A p> about 1, halfway between the extremes <r, r> and <A r, A r>.
            exponent += math.frexp(self.domain.largest(operator.diagonal))[1] // 2
        self.unit = 2.0 ** min(max(exponent, -1000), 1000)

        self.b = self.in_units(b)
        # The solution of A x = 0 is known, and no relative tolerance could be met on the way to it.
        if x0 is not None and size:
            space.x.local[:] = self.in_units(x0).local

        @space.sweep
        def first_residual() -> Dots:
            space.r[:] = space.A @ space.x
            space.r[:] = self.b - space.r
            return self.b @ self.b

        self.b_norm = math.sqrt(first_residual().reduce())

    def in_units(self, values: np.ndarray) -> Vector:
        vector = self.space.vector()
        with np.errstate(all="ignore"):
            np.multiply(values, 1 / self.unit, out=vector.local)
        return vector

    def out_of_units(self, vector: Vector) -> np.ndarray:
        with np.errstate(all="ignore"):
            return vector.local * self.unit
