"""Cools and others' running estimate of GVCG's gap ‖b - A x - r‖, by which gvcg_replaced.py times its replacements."""

import math
from collections.abc import Sequence
from typing import NamedTuple

# The bound for a product's rounding has the length of a row. Like PETSc's pipecgrr, we take a plane grid's.
_ENTRIES_PER_ROW = 5


class Norms(NamedTuple):
    """The norms of GVCG's vectors after a step."""

    r: float
    x: float
    z: float
    p: float
    s: float
    q: float
    u: float
    w: float
    m: float

    @classmethod
    def of(cls, squares: Sequence[float]) -> "Norms":
        return cls._make(map(math.sqrt, squares))


class GapEstimate:
    """Follows how far r, s, w and u are from b - A x, A p, A z and A q.

    The authors take ε times the root of a bound for each new error, which depends on the units of A, b and M. Here the
    units are those in which ‖M A‖ and the root mean square of b are 1.
    """

    def __init__(self, rhs_norm: float, n: int, roundoff: float) -> None:
        self._rhs_norm, self._in_product, self._epsilon = rhs_norm, _ENTRIES_PER_ROW * math.sqrt(n), 2 * roundoff
        self._unit = rhs_norm / math.sqrt(n)
        # Estimates from below of ‖A‖ and of ‖M A‖.
        self._norm = self._preconditioned_norm = 0.0
        self._of_r = self._of_s = self._of_w = self._of_u = 0.0
        self.start_again()

    def start_again(self) -> None:
        """Take note that the vectors have been computed from their definitions."""
        self._is_fresh, self._is_small = True, False
        # Whether the latest step has taken the gap past √ε ‖r‖.
        self.has_just_passed = False

    def follow(self, a: float, b: float, norms: Norms) -> None:
        """Take in a step with these coefficients."""
        r, x, z, p, s, q, u, w, m = norms
        a, b, product, epsilon = abs(a), abs(b), self._in_product, self._epsilon
        A = self._norm = max(self._norm, s / p, u / q)
        MA = self._preconditioned_norm = max(self._preconditioned_norm, 1 / a)
        unit_of_r, unit_of_s, unit_of_u = self._unit, MA * self._unit, MA * (MA * self._unit)

        def error(bound: float, unit: float) -> float:
            return epsilon * unit * math.sqrt(bound / unit)

        if self._is_fresh:
            self._of_r = error((product + 1) * A * x + self._rhs_norm, unit_of_r)
            self._of_s, self._of_w = error(product * A * p, unit_of_s), error(product * A * z, unit_of_s)
            self._of_u = error(product * A * q, unit_of_u)
        else:
            self._of_s = b * self._of_s + self._of_w + error(A * z + w + 2 * (A * p + s), unit_of_s)
            self._of_u = b * self._of_u + error((product + 2) * A * m + 2 * (A * q + u), unit_of_u)
            self._of_r += a * self._of_s + error(A * x + r + 2 * a * (A * p + s), unit_of_r)
            self._of_w += a * self._of_u + error(A * z + w + 2 * a * (A * q + u), unit_of_s)
        was_small, self._is_small = self._is_small, self._of_r <= math.sqrt(epsilon) * r
        self._is_fresh, self.has_just_passed = False, was_small and not self._is_small
