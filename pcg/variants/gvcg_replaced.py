"""Cools, Yetkin, Agullo, Giraud and Vanroose's GVCG with automatic residual replacement.

It is gvcg.py, whose one reduction also carries the norms that bound each recurrence's drift from its definition.
Just as the residual's gap grows past √u ‖r‖, all of them are computed anew, with five products.
"""

import math

from pcg.space import Dots, Scalar, Space, Steps


def gvcg_replaced(space: Space) -> Steps:
    A, M, rhs, x, r, z, p = space.A, space.M, space.b, space.x, space.r, space.z, space.p
    s, w, u, t = space.vector(), space.vector(), space.vector(), space.vector()
    q, m = space.twin(s), space.twin(w)

    @space.sweep
    def set_up() -> Dots:
        z[:] = M @ r
        w[:] = A @ z
        return r @ z, z @ w, r @ r

    @space.sweep
    def advance(a: Scalar, b: Scalar) -> Dots:
        p[:] = z + b * p
        s[:] = w + b * s
        q[:] = m + b * q
        u[:] = t + b * u
        x[:] = x + a * p
        r[:] = r - a * s
        z[:] = z - a * q
        w[:] = w - a * u
        return r @ z, z @ w, r @ r, x @ x, z @ z, p @ p, s @ s, q @ q, u @ u

    @space.sweep
    def multiply() -> None:
        m[:] = M @ w
        t[:] = A @ m

    @space.sweep
    def replace() -> Dots:
        r[:] = A @ x
        r[:] = rhs - r
        z[:] = M @ r
        w[:] = A @ z
        s[:] = A @ p
        q[:] = M @ s
        u[:] = A @ q
        return r @ z, z @ w, r @ r

    nu, eta, rho = set_up().reduce()
    multiply()
    a, b = nu / eta, 0.0
    # Estimates of ‖b - A x - r‖, ‖A p - s‖, ‖A z - w‖ and ‖A q - u‖, in unit roundoffs; and of ‖A‖.
    f = g = h = j = norm = 0.0
    limit = 1 / math.sqrt(space.roundoff)
    while True:
        yield a, b, nu, rho
        nu_before, was_close = nu, 0 < f <= limit * math.sqrt(rho)
        sums = advance(a, b).start()
        multiply()
        nu, eta, rho, *squares = sums.finish()
        x_norm, z_norm, p_norm, s_norm, q_norm, u_norm = map(math.sqrt, squares)
        norm = max(norm, s_norm / p_norm, u_norm / q_norm)
        g = abs(b) * g + h + norm * p_norm
        j = abs(b) * j + norm * q_norm
        f += abs(a) * g + norm * x_norm
        h += abs(a) * j + norm * z_norm
        if was_close and f > limit * math.sqrt(rho):
            sums = replace().start()
            multiply()
            nu, eta, rho = sums.finish()
            f, g, h, j = norm * x_norm, norm * p_norm, norm * z_norm, norm * q_norm
        b = nu / nu_before
        a = nu / (eta - (b / a) * nu)
