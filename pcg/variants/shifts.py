"""Choosing shifts from a trial solve, which gives a row (a_k, b_k) for each step.

The rounding errors of a recurrence with a shift σ grow as CG's residual polynomial does at σ. In a gap of the spectrum
that is fast.
"""

import math

import numpy as np

from pcg.base.coefficients import ritz_ends_of, spectrum_ends

_MOST_GROWTH = 2


def stable_shift(coefficients: np.ndarray) -> float:
    """Choose σ for the shifted GVCG. It is half of ‖M A‖, or less if that falls in a gap."""
    shifts = np.cumprod([abs(ritz_ends_of(coefficients)[1]) / 2, *[0.9] * 100])
    return float(shifts[_growth(coefficients, shifts) <= _MOST_GROWTH].max(initial=0))


def pipeline_shifts(coefficients: np.ndarray, depth: int) -> tuple[float, list[float]]:
    """Return a power of two that scales M A to a norm of about 1, and the shifts of p(l)-CG for that scaled matrix.

    They are Chebyshev's roots for the spectrum, lowered by up to half to get out of its gaps. Any lower, and the
    basis would lose more than that gains.
    """
    smallest, largest = spectrum_ends(coefficients)
    # The cosine's last bit depends on the C library.
    cosines = np.array([round(math.cos(math.pi * (j + 0.5) / depth), 8) for j in range(depth)])
    candidates = np.outer(np.linspace(1, 0.5, 51), (largest + smallest) / 2 + (largest - smallest) / 2 * cosines)
    growth = np.maximum(_growth(coefficients, candidates).max(axis=1), _MOST_GROWTH)
    scale = 2.0 ** -max(math.frexp(largest)[1], -1000)
    return scale, (scale * candidates[growth.argmin()]).tolist()


def _growth(coefficients: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return the largest magnitude that the residual polynomial has had at each shift."""
    residual, direction, largest = np.ones_like(shifts), np.zeros_like(shifts), np.ones_like(shifts)
    with np.errstate(all="ignore"):
        for a, beta in coefficients:
            direction = residual + beta * direction
            residual = residual - a * shifts * direction
            largest = np.fmax(largest, np.abs(residual))
    return largest
