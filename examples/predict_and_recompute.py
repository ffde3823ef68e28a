"""A variant of your own: pcg audit examples/predict_and_recompute.py.

It has one reduction a step, since b comes from a prediction of ν, which is then recomputed.
"""

from pcg.space import Dots, Scalar, Space, Steps


def predict_and_recompute(space: Space) -> Steps:
    A, M, x, r, z, p = space.A, space.M, space.x, space.r, space.z, space.p
    s = space.vector()
    q = space.twin(s)  # M s

    @space.sweep
    def set_up() -> None:
        z[:] = M @ r

    @space.sweep
    def advance(a: Scalar, b: Scalar) -> Dots:
        x[:] = x + a * p
        r[:] = r - a * s
        z[:] = z - a * q
        p[:] = z + b * p
        s[:] = A @ p
        q[:] = M @ s
        return p @ s, z @ s, q @ s, r @ z, r @ r

    set_up()
    a = b = 0.0
    while True:
        mu, delta, gamma, nu, rho = advance(a, b).reduce()
        a = nu / mu
        yield a, b, nu, rho
        b = 1 - (2 * a * delta - a * a * gamma) / nu
