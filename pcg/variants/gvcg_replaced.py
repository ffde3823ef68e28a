"""Cools, Yetkin, Agullo, Giraud and Vanroose's GVCG with automatic residual replacement.

It is gvcg.py, whose one reduction also carries the norms from which gap_estimate.py follows the residual's gap. Just
after that has grown past √ε ‖r‖, the vectors are computed anew, with four products and M twice.
"""

from pcg.space import Dots, Scalar, Space, Steps
from pcg.variants.gap_estimate import GapEstimate, Norms

# The share by which a replacement may spoil the formula for a. Any from 0.001 to 0.3 does as well.
_MOST_CHANGE = 0.1


def gvcg_replaced(space: Space) -> Steps:
    A, M, rhs, x, r, z, p = space.A, space.M, space.b, space.x, space.r, space.z, space.p
    s, w, u, t = space.vector(), space.vector(), space.vector(), space.vector()
    q, m = space.twin(s), space.twin(w)
    pairs = [(r, z), (z, w), (z, s), *((each, each) for each in (r, x, z, p, s, q, u, w, m))]

    @space.sweep
    def set_up() -> Dots:
        z[:] = M @ r
        w[:] = A @ z
        return r @ z, z @ w, r @ r, rhs @ rhs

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
        return [left @ right for left, right in pairs]

    @space.sweep
    def replace() -> Dots:
        r[:] = A @ x
        r[:] = rhs - r
        z[:] = M @ r
        w[:] = A @ z
        s[:] = A @ p
        q[:] = M @ s
        u[:] = A @ q
        return [left @ right for left, right in pairs]

    @space.sweep
    def multiply() -> None:
        m[:] = M @ w
        t[:] = A @ m

    nu, eta, rho, rhs_square = set_up().reduce()
    multiply()
    a, b = nu / eta, 0.0
    gap = GapEstimate(rhs_square**0.5, x.domain.n, space.roundoff)
    while True:
        yield a, b, nu, rho
        nu_before, replaces = nu, gap.has_just_passed
        sums = advance(a, b)
        if replaces:
            sums = replace()
            gap.start_again()
            space.count_replacement()
        sums.start()
        multiply()
        nu, eta, overlap, *squares = sums.finish()
        # The formula for a needs <z, s> = -ν / a. A replacement that has changed r or z by much would stall the steps.
        if replaces and abs(a * overlap + nu) > _MOST_CHANGE * nu:
            space.restart()
        rho = squares[0]
        gap.follow(a, b, Norms.of(squares))
        b = nu / nu_before
        a = nu / (eta - (b / a) * nu)
