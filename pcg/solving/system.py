"""One system A x = b, laid out for a variant to work on."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pcg.parallel.operator import DistributedMatrix, Operator
from pcg.space.formulas import Dots, Map, Vector
from pcg.space.space import Space
from pcg.space.workspace import Execution, Workspace

# None, "jacobi", or a function of local parts that applies the inverse.
Preconditioner = None | str | Callable[[np.ndarray], Any]


class System(Workspace):
    """Vectors are kept in multiples of `unit`, a power of two.

    That changes no rounding, and keeps inner products in range when A or b is near 1e150 or 1e-150.
    """

    def __init__(
        self,
        operator: Operator,
        b: np.ndarray,
        x0: np.ndarray | None = None,
        preconditioner: Preconditioner = None,
        execution: Execution | None = None,
    ) -> None:
        super().__init__(operator, execution)
        self.preconditioner = preconditioner
        self.space = space = Space(self, self._preconditioner_map(preconditioner), self._stable_shift)
        size = self.largest(b)
        self.unit = self._unit(size)
        self.b = self.in_units(b)
        # The solution of A x = 0 is known, and no relative tolerance could be met on the way to it.
        if x0 is not None and size:
            space.x.local[:] = self.in_units(x0).local

        @self.sweep
        def first_residual() -> Dots:
            space.r[:] = self.A @ space.x
            space.r[:] = self.b - space.r
            return self.b @ self.b

        self.b_norm = math.sqrt(first_residual().reduce())

    def __enter__(self) -> "System":
        return self

    def in_units(self, values: np.ndarray) -> Vector:
        vector = self.vector()
        with np.errstate(all="ignore"):
            np.multiply(values, 1 / self.unit, out=vector.local)
        return vector

    def out_of_units(self, vector: Vector) -> np.ndarray:
        with np.errstate(all="ignore"):
            return vector.local * self.unit

    def largest(self, values: np.ndarray) -> float:
        """The largest magnitude on any rank."""
        return self.operator._comm.allreduce(float(np.abs(values).max(initial=0)), op=max)

    def _preconditioner_map(self, preconditioner: Preconditioner) -> Map | None:
        if callable(preconditioner):
            return self.function(preconditioner, "M")
        if preconditioner is None:
            return None
        assert isinstance(self.operator, DistributedMatrix)
        with np.errstate(over="ignore"):
            return self.diagonal(1 / self.operator._diagonal)

    def _stable_shift(self) -> float:
        # The estimate is itself a solve.
        from pcg.solving.spectrum import stable_shift

        # A function may change from one solve to the next.
        lasting = isinstance(self.operator, DistributedMatrix) and not callable(self.preconditioner)
        known = self.operator._shifts if lasting else {}
        key = str(self.preconditioner)
        if key not in known:
            known[key] = stable_shift(self.operator, self.preconditioner)
        return known[key]

    def _unit(self, size: float) -> float:
        exponent = math.frexp(size)[1]
        if self.preconditioner is None and isinstance(self.operator, DistributedMatrix):
            # This makes <p, A p> about 1, halfway between the extremes <r, r> and <A r, A r>.
            exponent += math.frexp(self.largest(self.operator._diagonal))[1] // 2
        return 2.0 ** min(max(exponent, -1000), 1000)
