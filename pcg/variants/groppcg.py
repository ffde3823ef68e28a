"""Gropp's CG: two reductions a step, one hidden behind the preconditioner and one behind the product.

Its coefficients are those of hscg.py, and s = A p is updated as in cgcg.py.
"""

from pcg.space import Dots, Scalar, Space, Steps


def groppcg(space: Space) -> Steps:
    A, M, x, r, z, p = space.A, space.M, space.x, space.r, space.z, space.p
    s, w = space.vector(), space.vector()
    q = space.twin(s)

    @space.sweep
    def set_up() -> None:
        z[:] = M @ r

    @space.sweep
    def update_residual(a: Scalar) -> Dots:
        r[:] = r - a * s
        z[:] = z - a * q
        return r @ z, r @ r

    @space.sweep
    def multiply() -> None:
        w[:] = A @ z

    @space.sweep
    def update_direction(a: Scalar, b: Scalar) -> Dots:
        x[:] = x + a * p
        p[:] = z + b * p
        s[:] = w + b * s
        return p @ s

    @space.sweep
    def precondition() -> None:
        q[:] = M @ s

    set_up()
    a, nu_before = 0.0, float("inf")
    while True:
        sums = update_residual(a).start()
        multiply()
        nu, rho = sums.finish()
        b, nu_before = nu / nu_before, nu
        sums = update_direction(a, b).start()
        precondition()
        a = nu / sums.finish()
        yield a, b, nu, rho
