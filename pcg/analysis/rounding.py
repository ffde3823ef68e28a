"""ε₁, ε₂ and ε₃ at every step, from the recorded vectors, read a few at a time.

They are differences of terms 1e16 times their size, so they are formed in about twice double precision.
"""

from typing import NamedTuple

import mpmath
import numpy as np

from pcg.analysis.lanczos import SCALAR_DIGITS, Coefficients, GalerkinIterate, as_pair, power_of_two, real_matrix
from pcg.base import extended
from pcg.base.progress import progress
from pcg.record.reader import Run, RunFile

_VALUES_AT_ONCE = 1 << 17


class Rounding(NamedTuple):
    """Each has a value for k = 1 to J."""

    eps1: np.ndarray  # ‖f_k‖ / ‖A‖
    eps2: np.ndarray  # |<β_k q_(k+1), q_k>| / ‖A‖
    eps3: np.ndarray  # ‖x_k - (x_0 + Q_k T_k⁻¹ β ξ₁)‖ / ‖A⁻¹ b‖
    norm_defect: np.ndarray  # |‖q_k‖ - 1|


def measure_rounding(file: RunFile, run: Run, steps: int, norm_a: float) -> Rounding:
    # All scaling here is by powers of two, and only keeps squares in range.
    size = power_of_two(norm_a)
    A = real_matrix(file) / size
    split = extended.SplitMatrix(A)
    solution = (run.x[run.residual_norm[: steps + 1].argmin()] if file.solution is None else file.solution).view(float)
    unit = power_of_two(np.abs(solution).max())
    iterate = GalerkinIterate(run.x[0].view(float) / unit)
    result = Rounding(*np.zeros((4, steps)))
    at_once = max(1, _VALUES_AT_ONCE // A.shape[0])

    with mpmath.workdps(SCALAR_DIGITS), progress(desc=f"ε of {run.variant}", total=steps, unit=" steps") as bar:
        exact = Coefficients(run, steps)
        a = exact.a[:-1] * size
        # ±‖r_(k-1)‖ f_k = A r_(k-1) + (b_(k-1) / a_(k-2)) r_(k-2) - α_k r_(k-1) + r_k / a_(k-1)
        weights = [as_pair(part) for part in (np.append(0, exact.b[1:-1] / a[:-1]), -exact.alpha / size, 1 / a)]
        scales = power_of_two(run.residual_norm[:steps])
        nu = as_pair(exact.nu[:-1] / scales / scales)

        for first in range(0, steps, at_once):
            last = min(first + at_once, steps)
            k = slice(first, last)
            r = run.r[max(first - 1, 0) : last + 1].view(float)
            if first == 0:
                r = np.concatenate([0 * r[:1], r])
            before, current, after = (r[shift : shift + last - first] / scales[k, None] for shift in range(3))

            high, low = split @ np.ascontiguousarray(current.T)
            f = np.ascontiguousarray(high.T), np.ascontiguousarray(low.T)
            for (high, low), vectors in zip(weights, (before, current, after), strict=True):
                f = extended.add(f, extended.multiply((high[k, None], low[k, None]), (vectors, np.zeros(1))))
            result.eps1[k] = np.linalg.norm(f[0], axis=1) / np.sqrt(nu[0][k]) * size / norm_a
            result.eps2[k] = np.abs(extended.dot_rows(after, current)[0] * weights[2][0][k]) / nu[0][k] * size / norm_a
            high, low = extended.dot_rows(current, current)
            result.norm_defect[k] = np.abs((high - nu[0][k]) + (low - nu[1][k])) / (2 * nu[0][k])

            for step, x in enumerate(run.x[first + 1 : last + 1].view(float), first):
                iterate.advance(r[step - first + 1] / size / unit, exact.b[step], a[step])
                result.eps3[step] = np.linalg.norm(iterate.distance_to(x / unit))
            bar.update(last - first)
    result.eps3[:] /= np.linalg.norm(solution / unit) or 1
    return result
