"""Chen and Carson's pipelined predict-and-recompute CG: one reduction, hidden behind two products.

w and ν are predicted by recurrence and then recomputed, so their errors do not add up as in
gvcg.py. With a preconditioner, v stands for M u.
"""

from pcg.space import Dots, Scalar, Space, Steps


def pipeprcg(space: Space) -> Steps:
    A, M, x, r, z, p = space.A, space.M, space.x, space.r, space.z, space.p
    s, w, u = space.vector(), space.vector(), space.vector()
    q, m, v = space.twin(s), space.twin(w), space.twin(u)

    @space.sweep
    def set_up() -> None:
        z[:] = M @ r
        w[:] = A @ z
        m[:] = M @ w

    @space.sweep
    def advance(a: Scalar, b: Scalar) -> Dots:
        x[:] = x + a * p
        r[:] = r - a * s
        z[:] = z - a * q
        w[:] = w - a * u
        m[:] = m - a * v
        p[:] = z + b * p
        s[:] = w + b * s
        q[:] = m + b * q
        return p @ s, z @ s, q @ s, r @ z, r @ r

    @space.sweep
    def multiply() -> None:
        # Each tile of A serves both products while it is in cache.
        u[:] = A @ q
        w[:] = A @ z
        v[:] = M @ u
        m[:] = M @ w

    set_up()
    a = b = 0.0
    while True:
        sums = advance(a, b).start()
        multiply()
        mu, delta, gamma, nu, rho = sums.finish()
        a = nu / mu
        yield a, b, nu, rho
        b = (nu - 2 * a * delta + a * a * gamma) / nu
