"""Hestenes and Stiefel's CG: two reductions a step, neither hidden.

Algorithm 1 of Greenbaum, Liu and Chen. See also cgcg.py, which needs one.
"""

from pcg.space import Dots, Scalar, Space, Steps


def hscg(space: Space) -> Steps:
    A, M, x, r, z, p = space.A, space.M, space.x, space.r, space.z, space.p
    s = space.image_of_p = space.vector()

    @space.sweep
    def set_up() -> Dots:
        z[:] = M @ r
        p[:] = z
        s[:] = A @ p
        return r @ z, p @ s, r @ r

    @space.sweep
    def update_residual(a: Scalar) -> Dots:
        r[:] = r - a * s
        z[:] = M @ r
        return r @ z, r @ r

    @space.sweep
    def update_direction(a: Scalar, b: Scalar) -> Dots:
        x[:] = x + a * p  # the box's first line; here it shares the read of p
        p[:] = z + b * p
        s[:] = A @ p
        return p @ s

    nu, mu, rho = set_up().reduce()
    a, b = nu / mu, 0.0
    while True:
        yield a, b, nu, rho
        nu_before = nu
        nu, rho = update_residual(a).reduce()
        b = nu / nu_before
        mu = update_direction(a, b).reduce()
        a = nu / mu
