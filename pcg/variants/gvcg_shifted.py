"""Cools and Vanroose's shifted GVCG: gvcg.py with A - σI in w and s, which keeps HSCG's accuracy.

The shift lowers the attainable error, not the delay on sensitive problems. It must stay at or
below half of ‖M A‖ and out of the spectrum's gaps; shifts.py finds one.
"""

from pcg.space import Dots, Scalar, Space, Steps
from pcg.variants.shifts import STEPS_FOR_GAPS, stable_shift


def gvcg_shifted(space: Space, sigma: float | None = None) -> Steps:
    A, M, x, r, z, p = space.A, space.M, space.x, space.r, space.z, space.p
    s, w, u, t = space.vector(), space.vector(), space.vector(), space.vector()
    q, m, d = space.twin(s), space.twin(w), space.twin(p)  # p = M d
    shift = space.from_trial(stable_shift, STEPS_FOR_GAPS) if sigma is None else sigma

    @space.sweep
    def set_up() -> Dots:
        z[:] = M @ r
        w[:] = A @ z
        w[:] = w - shift * r
        return r @ z, z @ (w + shift * r), r @ r

    @space.sweep
    def advance(a: Scalar, b: Scalar, a_shift: Scalar) -> Dots:
        p[:] = z + b * p
        d[:] = r + b * d
        s[:] = w + b * s
        q[:] = m + b * q
        u[:] = t + b * u
        x[:] = x + a * p
        r[:] = r - a * s - a_shift * d
        z[:] = z - a * q - a_shift * p
        w[:] = w - a * u
        return r @ z, z @ (w + shift * r), r @ r

    @space.sweep
    def multiply() -> None:
        m[:] = M @ w
        t[:] = A @ m

    nu, eta, rho = set_up().reduce()
    multiply()
    a, b = nu / eta, 0.0
    while True:
        yield a, b, nu, rho
        nu_before = nu
        sums = advance(a, b, a * shift).start()
        multiply()
        nu, eta, rho = sums.finish()
        b = nu / nu_before
        a = nu / (eta - (b / a) * nu)
