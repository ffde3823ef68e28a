"""What the residual proves of the largest error in x.

Since r = A e, the sum of r over any set of rows is at most the largest error times the magnitudes in the sum of those
rows. So their quotient is a lower bound on that error. It can prove x wrong, and it raises no false alarm.
"""

import numpy as np

from pcg.solving.one_solve import Solve
from pcg.solving.systems.row_groups import PRODUCT_ROUNDING
from pcg.solving.systems.row_scales import RowScales


class ErrorBound:
    """Measures residuals against the system's present x, whose largest entry is the unit. It is collective."""

    def __init__(self, solve: Solve, scales: RowScales) -> None:
        self._solve, self._scales = solve, scales
        x = self._magnitudes(solve.space.x.values)
        with np.errstate(all="ignore"):
            # While x is still far too small, b proves more of the solution's size.
            proved_size = np.abs(self._as_given(solve.rhs.values)) / scales.sums
        self._size = solve.work.largest(np.fmax(x, proved_size)) or 1.0

    def proved(self, residual: np.ndarray) -> float:
        """Return the greatest lower bound on the largest error that single rows and the groups give."""
        scales, residual = self._scales, self._as_given(residual)
        with np.errstate(all="ignore"):
            bounds = [groups.bounds(residual, self._size) for groups in scales.groups]
            return self._largest([np.abs(residual) / scales.sums, *bounds])

    def suspected(self, residual: np.ndarray) -> float:
        """Return the bound that the rows of ties would give if they were of the typical size. It proves nothing.

        A penalty that ties unknowns together makes their rows huge, though they move together with little force.
        """
        scales, ties = self._scales, self._scales.ties
        with np.errstate(all="ignore"):
            rounding = 2 * PRODUCT_ROUNDING * self._size * scales.sums[ties]
            return self._largest([(np.abs(self._as_given(residual)[ties]) - rounding) / scales.typical])

    def estimated(self) -> float:
        """Return the largest entry of M r if M is close to A's inverse, and else zero. It proves nothing.

        It shows what no sum of rows does, such as a loosely held body that is turned.
        """
        solve, M = self._solve, self._solve.preconditioner
        return self._largest([self._magnitudes(solve.space.z.values)]) if M and M.estimates_error else 0.0

    def in_typical_row(self, residual: float) -> float:
        """Return the error that such a residual stands for in a row of the typical size."""
        return residual * self._scales.norm / self._scales.typical / self._size

    def _magnitudes(self, unknowns: np.ndarray) -> np.ndarray:
        factors, unknowns = self._scales.factors, self._solve.domain.outward(unknowns)
        with np.errstate(all="ignore"):
            return np.abs((unknowns if factors is None else unknowns * factors).view(float))

    def _as_given(self, residual: np.ndarray) -> np.ndarray:
        """Undo the order and the scaling that the steps work in."""
        scales, residual = self._scales, self._solve.domain.outward(residual)
        with np.errstate(all="ignore"):
            residual = residual if scales.factors is None else residual / scales.factors
            return (residual if scales.norm == 1 else residual * scales.norm).view(float)

    def _largest(self, bounds: list[np.ndarray]) -> float:
        largest = max(np.fmax.reduce(each, initial=0) for each in bounds) / self._size
        # The last bits of a group's sum depend on the partition, and the verdict must not.
        return self._solve.work.largest(np.array([np.float32(min(largest, 1e30))], float))
