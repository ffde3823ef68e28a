"""The minimax polynomial with p(0) = 1 on a union of intervals, by Remez's exchange.

A polynomial is held by its roots, so its values have no cancellation. Between two roots log|p| is
concave, so the largest value on the intervals is at the one critical point or at the interval end
next to it; no grid is needed.

An interval may be narrower than the spacing of doubles, so a point is a sum of two doubles. It is
stored as a complex number, which NumPy sorts and searches in the right order. The bounds
themselves are evaluated in mpmath.
"""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import NamedTuple

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from pcg.base.arrays import as_numbers
from pcg.base.errors import InputError
from pcg.base.extended import two_sum
from pcg.base.progress import progress

# The lower and the upper bound agree to this, relatively.
TOLERANCE = 1e-8
_DIGITS = 50
_MOST_EXCHANGES = 500


class Certificate(NamedTuple):
    """The minimax value lies between these. A polynomial attains `upper`; none gets below `lower`."""

    lower: np.ndarray
    upper: np.ndarray


def minimax_bound(eigenvalues: ArrayLike, delta: float, degree: int) -> np.ndarray:
    """Return the least maximum of |p| on the intervals [λ - delta, λ + delta], over p with p(0) = 1.

    It bounds the relative A-norm error of exact CG for every matrix with its spectrum there.

    Parameters
    ----------
    eigenvalues : array_like
        They are positive, and may be in any order.
    delta : float
        The half-width of the intervals.
    degree : int
        The highest degree of p.

    Returns
    -------
    ndarray
        degree + 1 values, for the degrees from 0, each at most a factor 1 + 1e-8 too large.
    """
    if not isinstance(degree, Integral) or degree < 0:
        raise InputError(f"the degree must be a whole number that is not negative, not {degree!r}")
    return minimax_certificate(eigenvalues, delta, range(degree + 1)).upper


def minimax_certificate(eigenvalues: ArrayLike, delta: float, degrees: Sequence[int]) -> Certificate:
    """Return a lower and an upper bound on `minimax_bound`, which agree to 1e-8.

    Parameters
    ----------
    eigenvalues : array_like
        They are positive, and may be in any order.
    delta : float
        The half-width of the interval about each eigenvalue.
    degrees : sequence of int
        The result's `lower` and `upper` have a value for each of these degrees.
    """
    intervals = _Intervals(eigenvalues, delta)
    bounds = {0: (1.0, 1.0)}
    last = max(degrees, default=0)
    with mpmath.workdps(_DIGITS), progress(range(1, last + 1), desc="minimax", unit=" degrees") as shown:
        for degree, (roots, peaks) in zip(shown, _polynomials(intervals), strict=False):
            if degree in degrees:
                bounds[degree] = _certify(roots, peaks)
    # On finitely many points the polynomials end with one that vanishes on all.
    lower, upper = np.reshape([bounds.get(degree, (0.0, 0.0)) for degree in degrees], (-1, 2)).T
    return Certificate(lower, upper)


class _Intervals:
    def __init__(self, eigenvalues: ArrayLike, delta: float) -> None:
        centres = np.unique(as_numbers(eigenvalues, "the eigenvalues"))
        if centres.dtype.kind == "c" or not centres.size or not np.isfinite(centres).all():
            raise InputError("the eigenvalues must be real and finite, and there must be at least one")
        if not 0 <= delta < np.inf:
            raise InputError(f"delta must be finite and not negative, not {delta}")
        if centres[0] <= delta:
            raise InputError(
                f"the interval about the eigenvalue {centres[0]:g} with delta = {delta:g} reaches 0, where every "
                "polynomial is 1; the eigenvalues must be positive and delta smaller than the least"
            )
        # The bound does not change with scale, and this keeps the small offsets from underflowing.
        unit = 2.0 ** np.frexp(float(centres[-1]))[1]
        centres, delta = centres.astype(float) / unit, delta / unit
        apart = np.diff(centres) > 2 * delta
        self.starts = _moved(centres[np.append(True, apart)] + 0j, -delta)
        self.ends = _moved(centres[np.append(apart, True)] + 0j, delta)

    def peaks(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find where on the intervals Π|x - root| peaks before, between and after the roots, and its log there."""
        critical = _secular_roots(roots, np.ones(len(roots)))
        below = np.searchsorted(self.starts, critical, "right") - 1
        inside = critical <= self.ends[below]
        above = np.minimum(below + 1, len(self.starts) - 1)
        left, right = np.where(inside, critical, self.ends[below]), np.where(inside, critical, self.starts[above])
        has_left, has_right = left > roots[:-1], right < roots[1:]
        left_size = np.where(has_left, _log_size(left, roots), -np.inf)
        right_size = np.where(has_right, _log_size(right, roots), -np.inf)
        inner = np.where(left_size >= right_size, left, right)
        outer = np.array([self.starts[0], self.ends[-1]])
        sizes = np.insert(_log_size(outer, roots), 1, np.maximum(left_size, right_size))
        return np.insert(outer, 1, inner), sizes


def _polynomials(intervals: _Intervals) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the roots and the alternation points at degrees 1, 2 and so on."""
    reference = intervals.starts[:1]
    while True:
        # The point that is farthest from the last reference joins it.
        points, sizes = intervals.peaks(reference)
        if sizes.max() == -np.inf:
            return
        reference = np.sort(np.append(reference, points[np.argmax(sizes - np.log(points.real))]))
        for _ in range(_MOST_EXCHANGES):
            roots = _alternating_roots(reference)
            points, sizes = intervals.peaks(roots)
            reference = np.where(sizes > -np.inf, points, reference)
            if np.ptp(sizes) < TOLERANCE / 10:
                break
        yield roots, reference


def _alternating_roots(reference: np.ndarray) -> np.ndarray:
    """Find the roots of the polynomial that is +1, -1, +1, ... at these points.

    Its barycentric weights have one sign.
    """
    distances = np.abs(_differences(reference, reference)) + np.identity(len(reference))
    log_weights = -np.log(distances).sum(axis=1)
    return _secular_roots(reference, np.exp(np.maximum(log_weights - log_weights.max(), -600)))


def _secular_roots(poles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Find the zero of Σ weight / (x - pole) in each gap, as its distance from the nearer pole."""
    gaps = np.diff(poles)
    half = (gaps.real + gaps.imag) / 2
    from_left = 1 / (_differences(poles[:-1], poles) + half[:, None]) @ weights < 0
    anchors, side = np.where(from_left, poles[:-1], poles[1:]), np.where(from_left, 1.0, -1.0)
    offsets = side[:, None] * _differences(anchors, poles)
    # Bisecting the bit patterns finds a distance of any magnitude to three digits, which Newton's method then doubles.
    low, high = np.full(len(half), 1e-300).view(np.int64), half.view(np.int64)
    for _ in range(22):
        middle = low + (high - low) // 2
        too_near = 1 / (offsets + middle.view(float)[:, None]) @ weights > 0
        low, high = np.where(too_near, middle, low), np.where(too_near, high, middle)
    distances = high.view(float)
    for _ in range(3):
        ratios = distances[:, None] / (offsets + distances[:, None])
        improved = distances * (1 + (ratios @ weights) / (ratios * ratios @ weights))
        distances = np.clip(improved, low.view(float), high.view(float))
    return _moved(anchors, side * distances)


def _certify(roots: np.ndarray, peaks: np.ndarray) -> tuple[float, float]:
    """Bound the minimax value. p alternates in sign at the peaks, so by de la Vallée Poussin's theorem the least of
    them is a lower bound.
    """
    zeros, points = ([mpmath.fadd(point.real, point.imag, exact=True) for point in part] for part in (roots, peaks))
    at_zero = mpmath.fprod(zeros)
    sizes = [abs(mpmath.fprod(point - zero for zero in zeros)) / at_zero for point in points]
    lower, upper = min(sizes), max(sizes)
    if upper > lower * (1 + TOLERANCE):
        raise ArithmeticError(
            f"the Remez exchange stalled at degree {len(roots)}, between {float(lower):g} and {float(upper):g}"
        )
    return float(lower), float(upper)


def _moved(points: np.ndarray, distances: np.ndarray | float) -> np.ndarray:
    high, low = two_sum(points.real, distances)
    high, low = two_sum(high, low + points.imag)
    return high + 1j * low


def _differences(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    difference = points[:, None] - others
    return difference.real + difference.imag


def _log_size(points: np.ndarray, roots: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(_differences(points, roots))).sum(axis=1)
