"""What a sweep may hold, against the same formulas on NumPy's arrays."""

import numpy as np
import pytest
from sample_systems import laplacian, normal
from support import joined, mine, on_ranks

import pcg

L = laplacian()
FORMULAS = [
    lambda A, M, u, v, a: 2 * (u + v),
    lambda A, M, u, v, a: u - A @ v,
    lambda A, M, u, v, a: a * (u - a * (v + u)) - (u - 0.1 * v),
    lambda A, M, u, v, a: -u + v * a,
    lambda A, M, u, v, a: M @ (A @ (u + a * v)) + a * (A @ u),
    lambda A, M, u, v, a: a * (a * u),
    lambda A, M, u, v, a: sum(a * each for each in (u, v, u)),
]


def in_a_variant(body, A, b, **options):
    """Give `body` the space of a solve, whose x and r are then b / 8 and b in the solver's units."""
    found = []

    def variant(space):
        space.x.local[:] = space.r.local / 8
        found.append(body(space))
        yield 1.0, 0.0, 1.0, 1.0

    pcg.solve(A, b, variant, maxiter=0, **options)
    return found[0]


@on_ranks(1, 3)
def test_brackets_and_products_round_as_numpys_do(comm):
    A, jacobi = pcg.DistributedMatrix.from_root(L, comm), np.diag(1 / L.diagonal())

    def body(space):
        u, v = space.r, space.vector()
        for formula in FORMULAS:
            v.local[:] = mine(A, normal(400, 1))

            @space.sweep
            def assign(a):
                v[:] = formula(space.A, space.M, u, v, a)  # noqa: B023 (it is traced at once)
                return v @ (space.A @ v)

            expected = formula(L, jacobi, joined(comm, u.local), normal(400, 1), 0.3)
            assert assign(0.3).reduce() == pytest.approx(expected @ (L @ expected))
            assert np.array_equal(joined(comm, v.local), expected)

    in_a_variant(body, A, mine(A, normal(400)), M="jacobi")


@on_ranks(1, 3)
def test_a_sweep_takes_lists_of_scalars(comm):
    A = pcg.DistributedMatrix.from_root(L, comm)

    def body(space):
        x, r, targets, sweeps = space.x, space.r, [space.vector(), space.vector()], []
        for target in targets:

            @space.sweep
            def combine(first, others):
                target[:] = first * r  # noqa: B023 (a sweep keeps the names' present values)
                for scalar, vector in zip(others, [x, r], strict=False):
                    target[:] = target - scalar * vector  # noqa: B023
                return [target @ r, target @ x]  # noqa: B023

            sweeps.append(combine)
        rho = space.sweep(lambda *scalars: (scalars[0] * r) @ (scalars[1] * r))(2, 0.5).reduce()
        assert sweeps[0](3, [8]).reduce() == pytest.approx((2 * rho, rho / 4))
        assert sweeps[1](3, np.array([8, 1])).reduce() == pytest.approx((rho, rho / 8))
        np.testing.assert_allclose([each.local for each in targets], [2 * r.local, r.local])

    in_a_variant(body, A, mine(A, normal(400)))
