"""CG by Rutishauser's three-term recurrences: pcg audit examples/three_term.py.

It needs no search direction, and one reduction a step. But where the residual's norm oscillates, its rounding errors
are magnified, and it stalls far above HSCG (Gutknecht and Strakoš).
"""

from pcg.space import Dots, Scalar, Space, Steps


def three_term(space: Space) -> Steps:
    A, M, x, r, z = space.A, space.M, space.x, space.r, space.z
    w, x_before, r_before, following = (space.vector() for _ in range(4))

    @space.sweep
    def advance(gamma: Scalar, omega: Scalar, rest: Scalar) -> Dots:
        following[:] = omega * (x + gamma * z) + rest * x_before
        x_before[:] = x
        x[:] = following
        following[:] = omega * (r - gamma * w) + rest * r_before
        r_before[:] = r
        r[:] = following
        z[:] = M @ r
        w[:] = A @ z
        return r @ z, z @ w, r @ r

    nu, eta, rho = advance(0.0, 1.0, 0.0).reduce()
    gamma, omega, b = nu / eta, 1.0, 0.0
    while True:
        yield omega * gamma, b, nu, rho
        nu_before, gamma_before = nu, gamma
        nu, eta, rho = advance(gamma, omega, 1 - omega).reduce()
        gamma, b = nu / eta, nu / nu_before
        omega = 1 / (1 - gamma / gamma_before * b / omega)
