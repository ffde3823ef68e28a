"""Chronopoulos and Gear's CG: one reduction a step, for ν and η together.

Algorithm 2 of Greenbaum, Liu and Chen. See also gvcg.py, which hides that reduction.

The paper also lets ν travel behind w = A r. But η must wait for that product anyway, so that would only add a message.
"""

from pcg.space import Dots, Scalar, Space, Steps


def cgcg(space: Space) -> Steps:
    A, M, x, r, z, p = space.A, space.M, space.x, space.r, space.z, space.p
    s, w = space.vector(), space.vector()

    @space.sweep
    def set_up() -> Dots:
        z[:] = M @ r
        w[:] = A @ z
        return r @ z, z @ w, r @ r

    @space.sweep
    def advance(a: Scalar, b: Scalar) -> Dots:
        # The box's last two lines open the next step, which so makes one pass over memory.
        p[:] = z + b * p
        s[:] = w + b * s
        x[:] = x + a * p
        r[:] = r - a * s
        z[:] = M @ r
        w[:] = A @ z
        return r @ z, z @ w, r @ r

    nu, eta, rho = set_up().reduce()
    a, b = nu / eta, 0.0
    while True:
        yield a, b, nu, rho
        nu_before = nu
        nu, eta, rho = advance(a, b).reduce()
        b = nu / nu_before
        a = nu / (eta - (b / a) * nu)
