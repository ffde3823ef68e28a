"""Cornelis, Cools and Vanroose's p(l)-CG: one reduction a step, hidden behind the next l steps.

It is Lanczos, with vectors v_k = M u_k, and T's entries γ_k and δ_k. The products run l steps ahead, on
z_(k+l) = P_l(M A) v_k, where P_j has the first j shifts as its roots. The reductions give Z's Gram matrix, and its
Cholesky factor G gives T. Each level P_j(M A) v_k has its own recurrence, as in the authors' stable form.

A reduction of r itself would arrive l steps late, so <r, r> comes from the Gram matrix of the vectors that r will be a
combination of. The vectors move by copying, so that each sweep keeps those that it was traced with.
"""

from collections import deque
from collections.abc import Sequence

from pcg.space import Dots, Scalar, Space, Steps
from pcg.space.reduction import Reduction
from pcg.variants.deep_scalars import Factor, Update, squared_norm
from pcg.variants.shifts import chebyshev_shifts, scale_for


def deep(space: Space, depth: int = 2, shifts: Sequence[float] | None = None) -> Steps:
    A, M, rhs, x, r, z, p = space.A, space.M, space.b, space.x, space.r, space.z, space.p
    # The levels 0 to l of u_k and v_k, followed by the product of level l.
    u, u_before = [space.vector() for _ in range(depth + 2)], [space.vector() for _ in range(depth + 1)]
    v, v_before = [space.twin(each) for each in u], [space.twin(each) for each in u_before]
    scratch, levels = space.vector(), range(depth + 1)
    bases = (u, u_before, scratch), (v, v_before, space.twin(scratch))
    latest_z = [*(space.vector() for _ in range(depth - 1)), v[depth]]

    # The inner products for G, and then those for the norm of u_k.
    lower = u[:depth] + u_before[: depth - 1]
    pairs = [(u[depth], each) for each in (v[0], *latest_z)]
    pairs += [(left, right) for i, left in enumerate(lower) for right in lower[: i + 1]]

    @space.sweep
    def set_up() -> Dots:
        z[:] = M @ r
        u[depth][:] = r
        v[depth][:] = z
        return r @ z

    @space.sweep
    def multiply(scale: Scalar) -> None:
        u[-1][:] = A @ v[depth]
        u[-1][:] = scale * u[-1]
        v[-1][:] = M @ u[-1]

    def advance(a: Scalar, b: Scalar, zeta: Scalar, c: Sequence[Scalar], delta: Scalar, inverse: Scalar) -> Dots:
        p[:] = z + b * p
        x[:] = x + a * p
        for j in levels[: depth - 1]:
            latest_z[j][:] = latest_z[j + 1]
        for basis, before, following in bases:
            for j in levels:
                following[:] = inverse * (basis[j + 1] + c[j] * basis[j] - delta * before[j])
                before[j][:] = basis[j]
                basis[j][:] = following
        r[:] = zeta * u[0]
        z[:] = zeta * v[0]
        return [left @ right for left, right in pairs]

    @space.sweep
    def last_direction(b: Scalar) -> Dots:
        p[:] = z + b * p
        scratch[:] = A @ p
        return p @ rhs, x @ scratch, p @ scratch

    @space.sweep
    def last_step(a: Scalar) -> None:
        x[:] = x + a * p

    # Each reduction in flight needs a sweep of its own.
    sweeps = deque(space.sweep(advance) for _ in range(depth))
    in_flight = deque[tuple[Reduction, Update]]()

    def step(update: Update, a: float = 0.0, b: float = 0.0, zeta: float = 1.0) -> None:
        sweeps.rotate()
        in_flight.append((sweeps[0](a, b, zeta, *update).start(), update))
        multiply(scale)

    shifts = shifts or chebyshev_shifts(*space.spectrum_ends(), depth)
    scale = scale_for(max(shifts) or space.spectrum_ends()[1])
    shifts = [scale * shift for shift in shifts]
    first_nu, G = set_up().reduce(), Factor(shifts)
    multiply(scale)
    # The pipeline fills: each level is handed down, and the top one gains a root.
    for shift in shifts:
        step(Update([0.0] * depth + [-shift], 0.0, 1.0))

    zeta, delta, ratio = 1.0, 0.0, 0.0
    while True:
        sums = in_flight.popleft()[0].finish()
        square = squared_norm(sums[depth + 1 :], [update for _, update in in_flight])
        if square <= 0:
            space.restart()
        delta_before, (gamma, delta) = delta, G.extend([each / first_nu for each in sums[: depth + 1]])
        # T = L D Lᵀ turns Lanczos into CG.
        pivot, b = gamma - ratio * delta_before, ratio * ratio
        nu, rho = zeta * zeta * first_nu, zeta * zeta * square
        if not delta or pivot <= 0:
            break
        a, ratio = scale / pivot, delta / pivot
        yield a, b, nu, rho
        zeta *= -ratio
        step(Update([shift - gamma for shift in (*shifts, 0.0)], delta_before, 1 / delta), a, b, zeta)

    # The authors start again at once. One more step gains a few percent, and a negative length shows an indefinite A.
    # The pivot and r may be far off, so that length is <p, b - A x> / <p, A p>. A direction uphill gets no step.
    along_rhs, along_image, curvature = last_direction(b).reduce()
    if (slope := along_rhs - along_image) / nu > 0:
        a = slope / curvature
        yield a, b, nu, rho
        last_step(a)
    space.restart()
