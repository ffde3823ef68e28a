"""Notay's flexible CG, for an M that varies: two reductions a step, neither hidden.

It is his FCG(1). Each direction is made A-orthogonal to the last by an inner product, where hscg.py relies on a
fixed M for that. So every step lowers the error as far as its direction allows, whatever M does.
"""

from pcg.space import Dots, Scalar, Space, Steps


def flexible(space: Space) -> Steps:
    A, M, x, r, z, p = space.A, space.M, space.x, space.r, space.z, space.p
    s = space.vector()

    @space.sweep
    def update_residual(a: Scalar) -> Dots:
        r[:] = r - a * s
        z[:] = M @ r
        return z @ s, r @ r

    @space.sweep
    def update_direction(a: Scalar, b: Scalar) -> Dots:
        x[:] = x + a * p
        p[:] = z + b * p
        s[:] = A @ p
        return p @ r, p @ s

    a, mu = 0.0, 1.0
    while True:
        overlap, rho = update_residual(a).reduce()
        b = -overlap / mu
        # Since r is orthogonal to the last direction, <p, r> is <z, r>.
        nu, mu = update_direction(a, b).reduce()
        a = nu / mu
        yield a, b, nu, rho
