"""What the residual proves of the largest error in x, where the matrix's rows differ in scale.

Since r = A e, no |r_i| exceeds the largest error times the sum of row i's magnitudes. So max |r_i| / Σ|a_ij| is a
lower bound on that error. It can prove x wrong, and it raises no false alarm.
"""

import numpy as np

from pcg.solving.system import System
from pcg.systems.row_scales import RowScales

# Of x's size. Rounding in x and in the residual itself can feign an error of so many unit roundoffs.
_FEIGNED = 128
# How many times the tolerance is far above it. With a preconditioner, the paper's matrices stay under the first.
_FAR, _FAR_WITH_SPRINGS, _FAR_ON_ERROR = 1000, 10, 4
# Of x's size. An error of this much is far above all but the loosest tolerances.
_GROSS = 0.03
# With multigrid, M A's least eigenvalue is about this on the hardest of the paper's matrices.
_POOR = 3e-5


class ErrorBound:
    """Measures the error of the system's x over its largest entry, in the user's units.

    Its methods are collective, and read the true residual of the last check.
    """

    def __init__(self, system: System, scales: RowScales) -> None:
        self._system, self.scales, inward = system, scales, system.domain.inward
        self._sums, self._springs = inward(scales.sums), inward(scales.springs.astype(float)) > 0
        self.rounding = _FEIGNED * system.space.roundoff
        self._factors = 1.0 if scales.factors is None else inward(scales.factors)

    def far_above(self, tolerance: float, stop: str = "residual") -> float:
        """Return the bound from which an x that meets this relative tolerance counts as wrong."""
        factor = _FAR_ON_ERROR if stop == "error" else _FAR_WITH_SPRINGS if self._loads_springs() else _FAR
        return min(factor * max(tolerance, self.rounding), max(_GROSS, _FAR_WITH_SPRINGS * tolerance))

    def size(self) -> float:
        """Return the largest entry of x, or what b proves of the solution's if that is more. It is never zero."""
        system = self._system
        return max(self._largest_unknown(system.space.x.local), self._over(system.rhs.local, self._sums)) or 1.0

    def proved(self, size: float) -> float:
        """Return the lower bound on the largest error."""
        return self._over(self._system.true_residual.local, self._sums) / size

    def estimated(self, size: float) -> float:
        """Return the largest entry of M r if M is close to A's inverse, and else zero.

        It shows the error of a group of unknowns that are bound more to each other than to the rest.
        """
        M = self._system.preconditioner
        return self._largest_unknown(self._system.space.z.local) / size if M and M.estimates_error else 0.0

    def is_doubted_by_m(self, estimated: float, tolerance: float) -> bool:
        """Tell whether that estimate is far above the tolerance.

        M r falls short of the error by up to M A's least eigenvalue, which counts if M is very poor.
        """
        if estimated <= tolerance:
            return False
        return estimated > _FAR * tolerance * min(1, self._system.history.ritz_ends()[0] / _POOR)

    def imbalance(self, residual: np.ndarray, size: float, tolerance: float) -> float:
        """Return the bound, but with no row counted as larger than a typical one, as far as its rounding allows.

        A penalty that ties two unknowns makes their rows' sums huge, though they move together with little force.
        """
        sums = np.minimum(self._sums, np.maximum(self.scales.typical, self._sums * (self.rounding / tolerance)))
        return self._over(residual, sums) / size

    def _loads_springs(self) -> bool:
        """Tell whether b is mostly a load on stiff springs. That raises the residual that all other rows may have."""
        rhs, largest = self._system.rhs.local / self._factors, self._system.work.largest
        return largest(rhs[self._springs]) > _FAR_WITH_SPRINGS * largest(rhs[~self._springs])

    def _largest_unknown(self, values: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return self._system.work.largest(values * self._factors)

    def _over(self, residual: np.ndarray, sums: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return self._system.work.largest(np.abs(residual) / sums * (self.scales.norm / self._factors))
