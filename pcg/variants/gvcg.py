"""Ghysels and Vanroose's pipelined CG: one reduction a step, hidden behind t = A w.

Algorithm 3 of Greenbaum, Liu and Chen. Since w = A r is never recomputed, the rounding errors of
all steps add up in it, and the method stalls earlier than hscg.py and cgcg.py.
"""

from pcg.space import Dots, Scalar, Space, Steps


def gvcg(space: Space) -> Steps:
    A, M, x, r, z, p = space.A, space.M, space.x, space.r, space.z, space.p
    s, w, u, t = space.vector(), space.vector(), space.vector(), space.vector()
    q, m = space.twin(s), space.twin(w)

    @space.sweep
    def set_up() -> Dots:
        z[:] = M @ r
        w[:] = A @ z
        return r @ z, z @ w, r @ r

    @space.sweep
    def advance(a: Scalar, b: Scalar) -> Dots:
        # The box's last three lines open the next step, so each vector crosses the bus once.
        p[:] = z + b * p
        s[:] = w + b * s
        q[:] = m + b * q
        u[:] = t + b * u
        x[:] = x + a * p
        r[:] = r - a * s
        z[:] = z - a * q
        w[:] = w - a * u
        return r @ z, z @ w, r @ r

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
        sums = advance(a, b).start()
        multiply()
        nu, eta, rho = sums.finish()
        b = nu / nu_before
        a = nu / (eta - (b / a) * nu)
