"""The tridiagonal matrix T that CG's coefficients define."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy

# The largest Ritz value is then within a few thousandths. A deep pipeline feels an error of 3%.
STEPS_FOR_ENDS = 40
# Once ν has fallen this far, a trial may meet a null space, or the underflow of M.
_LEAST_NU = 1e-16


def tridiagonal(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute α_1 to α_J and β_1 to β_(J-1) of T_J, from CG's a_k and b_k at steps 0 to J - 1."""
    return 1 / a + np.append(0, b[1:] / a[:-1]), b[1:] ** 0.5 / a[:-1]


def extreme_eigenvalues(alpha: np.ndarray, beta: np.ndarray) -> tuple[float, float]:
    """Find T's smallest and largest eigenvalue."""
    if len(alpha) == 1:
        return float(alpha[0]), float(alpha[0])
    smallest, largest = eigenvalues_at(alpha, beta, (0, len(alpha) - 1))
    return smallest, largest


def eigenvalues_at(alpha: np.ndarray, beta: np.ndarray, places: Sequence[int]) -> list[float]:
    """Find T's eigenvalues at these places from the smallest. Bisection gives the same bits on every processor."""
    # LAPACK squares β.
    size = 2.0 ** np.frexp(np.abs(alpha).max())[1]
    # SciPy loads scipy.linalg on first use, which most solves never come to.
    solve = partial(scipy.linalg.eigvalsh_tridiagonal, alpha / size, beta / size, "i")
    return [float(size * solve((place, place))[0]) for place in places]


def steps_before_breakdown(steps: int) -> int:
    """Tell how many steps to trust, of a variant that starts again by itself after so many.

    Its errors grow by about the same factor at each step, from 1e-16 to 1. Before the last sixth they are under 1e-2.
    """
    return max(5 * steps // 6, min(steps, 1))


def steps_before_lost_z(norms: np.ndarray) -> int:
    """Tell how many steps to trust, of a variant whose updated z has drifted from M r and stalled these residuals.

    The drift is about as large as the least of them, so three digits higher it is still small.
    """
    return max(int(np.argmax(norms <= 1000 * norms.min())), 1) if len(norms) else 0


def ritz_ends_of(coefficients: np.ndarray) -> tuple[float, float]:
    """Return T's smallest and largest eigenvalue for these rows (a_k, b_k). With no row, both are 1."""
    return extreme_eigenvalues(*tridiagonal(*coefficients.T)) if len(coefficients) else (1.0, 1.0)


def spectrum_ends(coefficients: np.ndarray) -> tuple[float, float]:
    """Do as `ritz_ends_of` does, for the first steps of a trial solve."""
    first = coefficients[:STEPS_FOR_ENDS]
    nu = np.cumprod([1, *first[1:, 1], 0])
    return ritz_ends_of(first[: np.argmax(nu < _LEAST_NU)])
