"""ε₁, ε₂ and ε₃ at every step: from the recorded vectors, read a few at a time, or as the ranks measured them.

They are differences of terms 1e16 times their size, so here they are formed in about twice double precision.
With a preconditioner, z = M r stands for r wherever A or x meets it, and norms are those that M gives.
"""

from typing import NamedTuple

import mpmath
import numpy as np

from pcg.analysis.lanczos import SCALAR_DIGITS, Coefficients, GalerkinIterate, as_pair, holds_nu, power_of_two
from pcg.analysis.preconditioning import diagonal_of_m, has_entries, real_matrix, scaled
from pcg.base import extended
from pcg.base.progress import progress
from pcg.files.record.reader import Run, RunFile

_VALUES_AT_ONCE = 1 << 17


class Rounding(NamedTuple):
    """The paper's measures of rounding. Each has a value for k = 1 to J."""

    eps1: np.ndarray  # ‖f_k‖ / ‖A‖
    eps2: np.ndarray  # |<β_k q_(k+1), q_k>| / ‖A‖
    eps3: np.ndarray  # ‖x_k - (x_0 + Q_k T_k⁻¹ β ξ₁)‖ / ‖A⁻¹ b‖; NaN without the vectors
    norm_defect: np.ndarray  # |‖q_k‖ - 1|


def measure_rounding(file: RunFile, run: Run, steps: int, norm: float) -> Rounding | None:
    """Measure the rounding, or return None if the run did not record enough.

    `norm` is the largest eigenvalue of M A.
    """
    with_vectors = run.r is not None and (file.preconditioner == "none" or holds_nu(run)[:steps].all())
    if with_vectors and has_entries(file):
        eps1, eps2, norm_defect = _from_residuals(file, run, steps, norm)
    elif run.recurrence_error is not None and run.overlap is not None and run.norm_defect is not None:
        eps1, eps2 = (values[1 : steps + 1] / norm for values in (run.recurrence_error, run.overlap))
        norm_defect = run.norm_defect[:steps]
    else:
        return None
    knows_z = with_vectors and (has_entries(file) or run.z is not None)
    return Rounding(eps1, eps2, _eps3(file, run, steps, norm) if knows_z else np.full(steps, np.nan), norm_defect)


def _from_residuals(file: RunFile, run: Run, steps: int, norm: float) -> np.ndarray:
    """Compute ε₁, ε₂ and |‖q_k‖ - 1|. All scaling here is by powers of two, and only keeps numbers in range."""
    size, A = power_of_two(norm), real_matrix(file)
    m = diagonal_of_m(file, A)
    factors = power_of_two(np.sqrt(m))
    m, split = m / factors / factors, extended.SplitMatrix(scaled(A, factors) / size)
    eps1, eps2, norm_defect = result = np.zeros((3, steps))
    at_once = max(1, _VALUES_AT_ONCE // A.shape[0])

    with mpmath.workdps(SCALAR_DIGITS), progress(desc=f"ε of {run.variant}", total=steps, unit=" steps") as bar:
        exact = Coefficients(run, steps)
        a = exact.a[:-1] * size
        # ±√ν_(k-1) f_k = A z_(k-1) + (b_(k-1) / a_(k-2)) r_(k-2) - α_k r_(k-1) + r_k / a_(k-1)
        weights = [as_pair(part) for part in (np.append(0, exact.b[1:-1] / a[:-1]), -exact.alpha / size, 1 / a)]
        scales = power_of_two((exact.nu[:-1] ** 0.5).astype(float))
        nu = as_pair(exact.nu[:-1] / scales / scales)

        for first in range(0, steps, at_once):
            last = min(first + at_once, steps)
            k = slice(first, last)
            r = run.r[max(first - 1, 0) : last + 1].view(float) * factors
            if first == 0:
                r = np.concatenate([0 * r[:1], r])
            before, current, after = (r[shift : shift + last - first] / scales[k, None] for shift in range(3))
            z = (current, None) if file.preconditioner == "none" else extended.two_product(m, current)

            f = _product(split, *z)
            for (high, low), vectors in zip(weights, (before, current, after), strict=True):
                f = extended.add(f, extended.multiply((high[k, None], low[k, None]), (vectors, np.zeros(1))))
            eps1[k] = np.sqrt((f[0] * f[0]) @ m / nu[0][k]) * size / norm
            eps2[k] = np.abs(_dots(after, *z)[0] * weights[2][0][k]) / nu[0][k] * size / norm
            high, low = _dots(current, *z)
            excess = ((high - nu[0][k]) + (low - nu[1][k])) / nu[0][k]
            norm_defect[k] = np.abs(excess) / (1 + np.sqrt(np.abs(1 + excess)))
            bar.update(last - first)
    return result


def _product(A: extended.SplitMatrix, rows: np.ndarray, low_parts: np.ndarray | None) -> extended.Pair:
    high, low = A @ np.ascontiguousarray(rows.T)
    if low_parts is not None:
        low = low + (A @ np.ascontiguousarray(low_parts.T))[0]
    return np.ascontiguousarray(high.T), np.ascontiguousarray(low.T)


def _dots(left: np.ndarray, rows: np.ndarray, low_parts: np.ndarray | None) -> extended.Pair:
    high, low = extended.dot_rows(left, rows)
    return (high, low) if low_parts is None else extended.two_sum(high, low + (left * low_parts).sum(axis=1))


def _eps3(file: RunFile, run: Run, steps: int, norm: float) -> np.ndarray:
    """Compute ε₃, in the norm of M⁻¹ where that is known, and else in the 2-norm."""
    solution = (run.x[run.residual_norm[: steps + 1].argmin()] if file.solution is None else file.solution).view(float)
    m = diagonal_of_m(file, real_matrix(file)) if run.z is None else np.ones(len(solution))
    size, unit, weights = power_of_two(norm), power_of_two(np.abs(solution).max()), np.sqrt(m.min() / m)
    iterate, distances = GalerkinIterate(run.x[0].view(float) / unit), np.zeros(steps)
    at_once = max(1, _VALUES_AT_ONCE // len(solution))

    with mpmath.workdps(SCALAR_DIGITS):
        exact = Coefficients(run, steps)
        for first in progress(range(0, steps, at_once), desc=f"ε₃ of {run.variant}"):
            last = min(first + at_once, steps)
            z = m * (run.r if run.z is None else run.z)[first:last].view(float) / size / unit
            for step, x in enumerate(run.x[first + 1 : last + 1].view(float), first):
                iterate.advance(z[step - first], exact.b[step], exact.a[step] * size)
                distances[step] = np.linalg.norm(weights * iterate.distance_to(x / unit))
    return distances / (np.linalg.norm(weights * solution / unit) or 1)
