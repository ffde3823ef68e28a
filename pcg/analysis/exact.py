"""CG as exact arithmetic would run it: every residual is orthogonalized against all before."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcg.analysis.arithmetic import Double, arithmetic_with
from pcg.base.progress import progress

POINTS_PER_INTERVAL = 11


class Convergence(NamedTuple):
    """The residual norm and the A-norm of the error at each step, each relative to step 0."""

    residuals: np.ndarray
    errors: np.ndarray


def exact_cg(
    multiply: Callable[[np.ndarray], np.ndarray],
    b: np.ndarray,
    solution: np.ndarray,
    steps: int,
    arithmetic: Double,
    until: float = 0,
) -> Convergence:
    """Run exact CG from x = 0, for `steps` steps or until the relative A-norm error is at most `until`."""
    error, dot = solution, arithmetic.dot
    p = r = b
    nu, basis = dot(r, r), arithmetic.basis(len(r))
    history = [(nu, abs(dot(error, r)))]
    for _ in progress(range(min(steps, len(r))), desc="exact CG", unit=" steps"):
        if nu <= 1e-280 * history[0][0] or history[-1][1] <= until**2 * history[0][1]:
            break
        basis.add(r * nu**-0.5)
        s = multiply(p)
        a = nu / dot(p, s)
        error = error - p * a
        r = basis.removed_from(r - s * a, arithmetic.passes)
        nu, nu_before = dot(r, r), nu
        p = r + p * (nu / nu_before)
        history.append((nu, abs(dot(error, r))))
    return Convergence(*np.sqrt((np.array(history) / history[0]).astype(float)).T)


def widened_cg(
    eigenvalues: ArrayLike, width: float, steps: int, digits: int | None = None, seed: int = 0, until: float = 0
) -> Convergence:
    """Run exact CG on Â, which has 11 evenly spaced eigenvalues about each of A's.

    Parameters
    ----------
    eigenvalues : array_like
        A's eigenvalues, which are all positive.
    width : float
        The total width of each interval, over ‖A‖. One that would reach below λ/2 is narrowed to end there.
    steps : int
        The most steps to take.
    digits : int, optional
        The decimal digits to compute with. The default is double precision, with two passes of reorthogonalization.
    seed : int
        It seeds the solution, which has one normal draw for each eigenvalue of A, repeated over its 11 points.
    until : float
        Stop at this relative A-norm error.

    Returns
    -------
    Convergence
        With `residuals` and `errors`, each over its value at step 0.
    """
    centres = np.sort(eigenvalues)
    draws = np.random.default_rng(seed).standard_normal(len(centres))
    return exact_cg_on_intervals(
        centres, draws, np.full(len(centres), POINTS_PER_INTERVAL), width, steps, digits, until
    )


def exact_cg_on_intervals(
    ascending: np.ndarray,
    solution: np.ndarray,
    points: np.ndarray,
    width: float,
    steps: int,
    digits: int | None,
    until: float,
) -> Convergence:
    """Do as `widened_cg` does, but give each interval its own part of the solution and its own number of points."""
    centres = np.repeat(ascending / ascending[-1], points)
    shares = np.repeat(solution * np.sqrt(POINTS_PER_INTERVAL / points), points)
    with arithmetic_with(digits) as arithmetic:
        places = np.concatenate([arithmetic.numbers(range(count)) / (count - 1) - 0.5 for count in points.tolist()])
        values, x = centres + np.minimum(width, centres) * places, arithmetic.numbers(shares)
        return exact_cg(lambda vector: values * vector, values * x, x, steps, arithmetic, until)
