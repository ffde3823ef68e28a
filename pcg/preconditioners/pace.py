"""How many steps a solve has left, judged by its coefficients. Every rank has those, so all get the same answer."""

import math

import numpy as np

from pcg.base.coefficients import eigenvalues_at, tridiagonal
from pcg.solving.preconditioner import Progress

LEAST_STEPS = 4
# The steps that are left are mostly more than the recent rate promises.
_MARGIN = 2
# CG mostly takes this share of the steps of its bound.
_SHARE_OF_BOUND = 0.85
# An eigenvalue that lies further below the next costs CG only a few steps.
_WIDEST_GAP = 30


def steps_left(progress: Progress) -> float:
    """Predict the steps to the target. It is 0 past the target, and before `LEAST_STEPS` in this restart cycle.

    CG's bound with the Ritz values is too high if many eigenvalues lie apart, and the recent rate is too low on a
    plateau. So the prediction is the lesser of the two.
    """
    history = progress.history
    table = history.table(history.starts[-1])
    (a, _, nu, rho), steps = table.T, len(table) - 1
    if steps < LEAST_STEPS or not math.inf > rho[-1] > progress.target**2 > 0:
        return 0.0
    with np.errstate(all="ignore"):
        alpha, beta = tridiagonal(a, np.append(0, nu[1:] / nu[:-1]))
        if not (np.isfinite(alpha).all() and np.isfinite(beta).all() and min(a.min(), nu.min()) > 0):
            return 0.0
        smallest, second, largest = eigenvalues_at(alpha, beta, (0, 1, steps))
        root = np.sqrt(np.divide(largest, max(smallest, second / _WIDEST_GAP, 0)))
        by_bound = _SHARE_OF_BOUND * root / 2 * math.log(2 * math.sqrt(rho[0]) / progress.target) - steps
        by_rate = _MARGIN * math.log(math.sqrt(rho[-1]) / progress.target) / _rate(nu)
    return max(float(np.fmin(by_bound, by_rate)), 1.0)


def _rate(squares: np.ndarray) -> float:
    """Return the fall of the norm's logarithm to expect in the next steps."""
    logarithms, step = np.log(np.minimum.accumulate(squares)) / 2, len(squares) - 1
    quarter, half = step // 4, step // 2
    rate = (logarithms[half] - logarithms[step]) / (step - half)
    rate_before = (logarithms[quarter] - logarithms[half]) / (half - quarter)
    # Convergence that has slowed down will slow down further.
    return rate * math.sqrt(rate / rate_before) if rate_before > rate else rate
