"""What is measured on the ranks beside a solve. It has its own vectors and reductions, so it changes nothing.

It takes nothing from a variant but x, r and the coefficients, so it serves a user's variant too.
"""

import math

import numpy as np

from pcg.solving.one_solve import Solve
from pcg.space.formulas import Scalar
from pcg.space.lines import Dots
from pcg.space.workspace import Sweep


def error_sweep(solve: Solve, solution: np.ndarray | None) -> Sweep:
    """Build a sweep for the squares of ‖b - A x‖, of ‖b - A x - r‖ and, with a solution, of the error's A-norm."""
    space = solve.space
    A, x, r, image = space.A, space.x, space.r, space.vector()
    exact = error = None
    if solution is not None:
        exact, error = solve.into_units(solution, space.vector()), space.vector()

    @solve.work.sweep
    def measure() -> Dots:
        if exact is not None and error is not None:
            error[:] = exact - x
            # Its part there would add nothing but rounding to the A-norm.
            if solve.null_space:
                solve.null_space.remove_in_sweep(error)
        image[:] = A @ x
        image[:] = solve.rhs - image
        residuals = image @ image, (image - r) @ (image - r)
        if error is None:
            return residuals
        image[:] = A @ error
        return *residuals, error @ image

    return measure


def variation_of_m(solve: Solve) -> float:
    """Measure how far M is from linear: the A-norm of M (u + v) - M u - M v, over that of M (u + v). Collective."""
    if solve.preconditioner is None or not solve.preconditioner.may_vary:
        return 0.0
    probes, A, M, u = solve.probes, solve.space.A, solve.space.M, solve.rhs.values.copy()
    v = probes.scrambled(u)
    with np.errstate(all="ignore"):
        whole = probes.image(M, u + v)
        defect = whole - probes.image(M, u) - probes.image(M, v)
        square = np.float64(probes.energy(A, defect)) / probes.energy(A, whole)
    solve.alarm.raise_held_error()
    return math.sqrt(abs(square))


class RoundingMeter:
    """How far the residuals are from Lanczos vectors of M A, in the inner product that M gives.

    With z = M r, which is computed here and not taken from the variant, and b_k = ν_k / ν_(k-1),

        ±√ν_(k-1) f_k = A z_(k-1) - (b_(k-1) / a_(k-2)) (r_(k-1) - r_(k-2)) + (r_k - r_(k-1)) / a_(k-1).
    """

    def __init__(self, solve: Solve) -> None:
        space = solve.space
        A, M, r = space.A, space.M, space.r
        r_before, change, f = space.vector(), space.vector(), space.vector()
        z, weighted = space.twin(r_before), space.twin(f)
        self.z, self._r_before = z, r_before

        def recurrence(behind: Scalar, ahead: Scalar) -> Dots:
            f[:] = A @ z
            f[:] = f - behind * change
            change[:] = r - r_before
            f[:] = f + ahead * change
            weighted[:] = M @ f
            return f @ weighted

        def inner_products() -> Dots:
            overlap = r @ z
            r_before[:] = r
            z[:] = M @ r_before
            return overlap, r_before @ z

        self._recurrence = solve.work.sweep(recurrence)
        # Summed as the variant sums them, they would repeat its errors in place of showing them.
        self._inner_products = solve.work.sweep(inner_products, exact=True)
        self.restart()

    def restart(self) -> None:
        self._a = self._nu = math.nan
        self._behind = self._r_before.local[:] = 0.0

    def measure(self, a: float, nu: float) -> tuple[float, float, float]:
        """Measure ‖f_k‖, |<β_k q_(k+1), q_k>| and |‖q_(k+1)‖ - 1|.

        The first two are NaN at a run's step 0. Collective.
        """
        with np.errstate(all="ignore"):
            first, ahead, nu_before = math.isnan(self._nu), 1 / np.float64(self._a), np.float64(self._nu)
            sums = self._recurrence(self._behind, 0.0 if first else ahead).start()
            more_sums = self._inner_products().start()
            square, (overlap, true_nu) = sums.finish(), more_sums.finish()
            self._a, self._nu, self._behind = a, nu, 0.0 if first else nu / nu_before * ahead
            defect = abs(true_nu - nu) / np.float64(abs(nu) + math.sqrt(abs(nu)) * math.sqrt(abs(true_nu)))
            return np.sqrt(abs(square)) / np.sqrt(abs(nu_before)), abs(overlap / nu_before * ahead), defect
