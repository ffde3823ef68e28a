"""What CG's coefficients say about the spectrum."""

from itertools import islice

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pcg.hashing import uniform
from pcg.parallel.operator import Operator
from pcg.space.workspace import Execution
from pcg.system import Preconditioner, System
from pcg.variants.hscg import hscg


def tridiagonal(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """α_1 to α_J and β_1 to β_(J-1) of T_J, from a_k and b_k at steps 0 to J - 1."""
    return 1 / a + np.append(0, b[1:] / a[:-1]), b[1:] ** 0.5 / a[:-1]


def extreme_eigenvalues(alpha: np.ndarray, beta: np.ndarray) -> tuple[float, float]:
    """By bisection, which gives the same bits on every processor."""
    # LAPACK squares β.
    size = 2.0 ** np.frexp(np.abs(alpha).max())[1]
    smallest, largest = (
        alpha[0] if len(alpha) == 1 else size * eigvalsh_tridiagonal(alpha / size, beta / size, "i", (index, index))[0]
        for index in (0, len(alpha) - 1)
    )
    return float(smallest), float(largest)


def largest_eigenvalue(operator: Operator, preconditioner: Preconditioner = None, tolerance: float = 1e-15) -> float:
    """The largest Ritz value of M A: a lower bound, with the same bits on any number of ranks."""
    # An indefinite matrix is for the solve to report.
    return abs(ritz_ends(operator, preconditioner, 320, (np.inf, tolerance))[1]) or 1.0


def ritz_ends(
    operator: Operator, preconditioner: Preconditioner, steps: int, tolerances: tuple[float, float]
) -> tuple[float, float]:
    """The extreme Ritz values of HSCG on a fixed random b, once each has settled to its tolerance."""
    start = uniform(0, 0, np.arange(operator.rows.start, operator.rows.stop)) - 0.5
    coefficients: list[tuple[float, float]] = []
    ends, next_look = (0.0, 0.0), 10

    def current_ends() -> tuple[float, float]:
        return extreme_eigenvalues(*tridiagonal(*np.transpose(coefficients))) if coefficients else (1.0, 1.0)

    with System(operator, start, None, preconditioner, Execution(reproducible=True)) as system:
        try:
            for a, b, nu, rho in islice(hscg(system.space), steps):
                if not (abs(a) < np.inf and nu > 0 and rho > 1e-120 * system.b_norm**2) or system.alarm.seen:
                    break
                coefficients.append((a, b))
                # A Ritz value can rest between two close eigenvalues, so it must hold for twice the steps.
                if len(coefficients) == next_look:
                    before, ends, next_look = ends, current_ends(), 2 * next_look
                    if all(abs(ends[end] - before[end]) <= tolerances[end] * abs(ends[end]) for end in (0, 1)):
                        break
        except ZeroDivisionError:
            pass  # the Krylov space is exhausted, so the Ritz values are eigenvalues
        system.alarm.raise_held_error()
    return current_ends()
