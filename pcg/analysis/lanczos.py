"""A run seen as a Lanczos process: T_J, Q_J and x_0 + Q_k T_k⁻¹ β ξ₁. And Lanczos itself, as a baseline."""

import mpmath
import numpy as np

from pcg.analysis.arithmetic import as_mpf
from pcg.analysis.preconditioning import real_matrix, symmetric_form
from pcg.base import extended
from pcg.base.coefficients import tridiagonal
from pcg.base.errors import InputError
from pcg.base.progress import progress
from pcg.files.record.reader import Run, RunFile

SCALAR_DIGITS = 40


def holds_nu(run: Run) -> np.ndarray:
    """Tell at each step whether ν is in range. It leaves the range of doubles long before the residual's norm does."""
    return (run.nu > 1e-300) & (run.nu < np.inf)


def true_ratios(run: Run) -> np.ndarray:
    """Compute ν_k / ν_(k-1), by which T is defined. A variant's own b_k may be only a prediction of that."""
    with np.errstate(all="ignore"):
        ratios = np.append(0, run.nu[1:] / run.nu[:-1])
    return np.where(holds_nu(run) & np.isfinite(ratios) & (ratios > 0), ratios, np.abs(run.b))


def usable_steps(run: Run) -> int:
    """Return the largest J for which T_J and β_J exist."""
    sound = np.isfinite(run.a) & (run.a != 0) & (run.nu >= 0) & (run.residual_norm > 0)
    sound = sound[:-1] & np.isfinite(run.residual_norm[1:]) & (run.nu[1:] >= 0)
    return int(np.argmin(np.append(sound, False)))


class Coefficients:
    """A run's first J steps, in mpmath's current precision, with the paper's formulas taken exactly.

    a, b and nu have steps 0 to J. alpha and beta have α_1 to α_J and β_1 to β_J.
    """

    def __init__(self, run: Run, steps: int) -> None:
        nu, norms = run.nu[: steps + 1], run.residual_norm[: steps + 1]
        self.nu = np.where(holds_nu(run)[: steps + 1], as_mpf(nu), as_mpf(norms) ** 2)
        self.a = as_mpf(np.append(run.a[:steps], 1.0))
        self.b = np.append(mpmath.mpf(0), self.nu[1:] / self.nu[:-1])
        alpha, self.beta = tridiagonal(self.a, self.b)
        self.alpha = alpha[:-1]

    def lanczos_vectors(self, run: Run) -> np.ndarray:
        """Return q_1 to q_(J+1) as rows, where q_(k+1) = (-1)^k r_k / ‖r_k‖."""
        factors = [(-1) ** k / nu**0.5 if nu else nu for k, nu in enumerate(self.nu)]
        return as_mpf(run.r[: len(factors)].view(float)) * np.array(factors)[:, None]


def as_pair(numbers: np.ndarray | mpmath.mpf) -> extended.Pair:
    high = np.asarray(numbers, float)
    return high, np.asarray(numbers - high, float)


class GalerkinIterate:
    """x_0 + Q_k T_k⁻¹ β ξ₁ in extra precision. T_k = L D Lᵀ turns the solve into two short recurrences."""

    def __init__(self, x0: np.ndarray) -> None:
        zero = np.zeros_like(x0)
        self._x, self._direction, self._zero = (x0, zero), (zero, zero), zero

    def advance(self, vector: np.ndarray, b: mpmath.mpf, a: mpmath.mpf) -> None:
        """Set direction = vector + b * direction, and then x += a * direction."""
        self._direction = extended.add((vector, self._zero), extended.multiply(as_pair(b), self._direction))
        self._x = extended.add(self._x, extended.multiply(as_pair(a), self._direction))

    def distance_to(self, x: np.ndarray) -> np.ndarray:
        return (x - self._x[0]) - self._x[1]


def lanczos_baseline(file: RunFile, steps: int) -> np.ndarray:
    """Solve a run's system by Lanczos in double precision, and return the relative A-norm errors.

    Each x_k is computed from T_k in extra precision. It follows a run's Jacobi preconditioner, and no other.

    Parameters
    ----------
    file : RunFile
        An open run file that holds the matrix and the solution.
    steps : int
        The result has a value for each step from 0 to `steps`, or fewer if Lanczos breaks down.
    """
    if file.solution is None:
        raise InputError("the Lanczos baseline needs the solution, which this run file does not have")
    A, factors = symmetric_form(file, real_matrix(file))
    solution, x0 = file.solution.view(float) / factors, file.x0.view(float) / factors
    # Powers of two change no rounding.
    size, unit = (power_of_two(np.abs(values).max()) for values in (A.data, solution))
    A, solution, x0 = A / size, solution / unit, x0 / unit
    iterate = GalerkinIterate(x0)

    def error_norm() -> float:
        error = iterate.distance_to(solution)
        return abs(error @ (A @ error)) ** 0.5

    errors = [error_norm()]
    v, q = factors * file.b.view(float) / size / unit - A @ x0, np.zeros_like(x0)
    beta = np.linalg.norm(v)
    with mpmath.workdps(SCALAR_DIGITS):
        weight, pivot = mpmath.mpf(beta), mpmath.inf
        for step in progress(range(steps), desc="Lanczos", unit=" steps"):
            if not beta or not pivot:
                break
            q, q_before = v / beta, q
            v = A @ q - beta * q_before
            alpha = q @ v
            v -= alpha * q
            ratio = mpmath.mpf(beta) / pivot
            if step:
                weight = -ratio * weight
            pivot = alpha - ratio * beta
            iterate.advance(q, -ratio, weight / (pivot or mpmath.inf))
            errors.append(error_norm())
            beta = np.linalg.norm(v)
    return np.array(errors) / (errors[0] or 1)


def power_of_two(size: np.ndarray | float) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(size)[1] - 1)
