"""The error and the condition number, from the coefficients. docs/stopping.md has the limits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcg.solving.history import History

# Meurant, Papež and Tichý, "Accurate error estimation in CG": the share of a squared error that its estimate may
# miss, and the fall in it over which the past is consulted. They take 1e-4 for that, which forgets an earlier
# plateau too soon where the error falls in stairs.
TAU = 0.25
_MEMORY = 1e-8


def delayed_estimate(gains: np.ndarray) -> float:
    """Estimate the squared A-norm of the error of a recent iterate, which also bounds that of the last.

    Step k lowers it by gains[k] = a_k ν_k, so the later gains add up to it once enough are known. They are
    enough if the last one, times the most by which a gain has lately fallen short of its error, is small beside them.
    """
    sums = np.cumsum(gains[::-1])[::-1]
    shortfalls = np.maximum.accumulate((sums / gains)[::-1])[::-1]
    remembered = np.maximum(np.searchsorted(-sums, -sums / _MEMORY, "right") - 1, 0)
    needed = shortfalls[remembered] * gains[-1] / TAU
    known = np.flatnonzero(needed <= sums - gains[-1])
    if not len(known):
        return float(max(sums[0], needed[0]))
    # After a sudden fall, as with an exact M, the iterate before the last says little of the last.
    return float(min(sums[known[-1]], 100 * needed[known[-1]]))


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of one solve.

    Each is computed when it is first asked for, since it would add much to a short solve.
    """

    history: History
    # Of the x in question: <x, 2 b - A x>, and whether it is the last iterate of one sound restart cycle.
    energy: float = 0.0
    follows_coefficients: bool = False
    # <v, M v> for what the coefficients do not know of: the gap if x follows them, and else its whole residual.
    unexplained: float = math.inf
    # The true residual's squared norm with weights 1 / a_ii. The squared error is never far below it, and it
    # shows an error in rows so small that the coefficients have not met them yet.
    squared_jacobi_norm: float = 0.0
    roundoff: float = 0.0

    @cached_property
    def condition(self) -> float:
        smallest, largest = self.history.ritz_ends()
        return math.nan if self.history.m_may_vary else largest / smallest

    @cached_property
    def explained_error(self) -> float:
        """The A-norm of the error that goes with the updated residual."""
        if not self.follows_coefficients:
            return 0.0
        with np.errstate(all="ignore"):
            return math.sqrt(delayed_estimate(self.history.gains()))

    @cached_property
    def unexplained_error(self) -> float:
        """A bound on the rest of the error.

        It holds as far as the smallest Ritz value has reached the smallest eigenvalue.
        """
        bound = math.sqrt(abs(self.unexplained) / self.history.ritz_ends()[0]) if self.unexplained else 0.0
        return math.inf if math.isnan(bound) else bound

    @property
    def absolute_error(self) -> float:
        error = self.explained_error + self.unexplained_error
        return max(error, math.sqrt(self.squared_jacobi_norm), 2 * self.roundoff * math.sqrt(self.energy))

    @property
    def error(self) -> float:
        """The error's A-norm over the solution's. It is 1 where nothing better can be said."""
        error = self.absolute_error
        if not error < math.inf:
            return 1.0
        return error and error / math.hypot(math.sqrt(self.energy), error)
