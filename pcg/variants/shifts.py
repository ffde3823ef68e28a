"""Choosing shifts from a trial solve, which gives a row (a_k, b_k) for each step.

The rounding errors of a recurrence with a shift σ grow as CG's residual polynomial does at σ. In a gap of the spectrum
that is fast.
"""

import math

import numpy as np

from pcg.base.coefficients import ritz_ends_of

_MOST_GROWTH = 2
# Of the trial. Narrow gaps show late.
STEPS_FOR_GAPS = 320


def stable_shift(coefficients: np.ndarray) -> float:
    """Choose σ for the shifted GVCG. It is half of ‖M A‖, or less if that falls in a gap."""
    shifts = np.cumprod([abs(ritz_ends_of(coefficients)[1]) / 2, *[0.9] * 100])
    return float(shifts[_growth(coefficients, shifts) <= _MOST_GROWTH].max(initial=0))


def chebyshev_shifts(smallest: float, largest: float, depth: int) -> list[float]:
    """Return the shifts of p(l)-CG, which are the roots of Chebyshev's polynomial for this interval."""
    # The cosine's last bit depends on the C library.
    cosines = [round(math.cos(math.pi * (j + 0.5) / depth), 8) for j in range(depth)]
    return [(largest + smallest) / 2 + (largest - smallest) / 2 * cosine for cosine in cosines]


def scale_for(size: float) -> float:
    """Return a power of two that takes this size to about 1. It keeps high powers of M A in range."""
    return 2.0 ** -max(math.frexp(size)[1], -1000)


def _growth(coefficients: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return the largest magnitude that the residual polynomial has had at each shift."""
    residual, direction, largest = np.ones_like(shifts), np.zeros_like(shifts), np.ones_like(shifts)
    with np.errstate(all="ignore"):
        for a, beta in coefficients:
            direction = residual + beta * direction
            residual = residual - a * shifts * direction
            largest = np.fmax(largest, np.abs(residual))
    return largest
