"""`remember`: the first guess against the exact projection, and on sequences that could make it unsound."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_systems import conducting, distance, laplacian, normal, rod, with_identity_rows
from scipy.sparse.linalg import aslinearoperator, spsolve
from support import joined, mine, on_ranks

import pcg

L = laplacian(12)


def guess_of(solver, b, x0=None):
    return solver.solve(b, x0, maxiter=0).x


def projection(A, solutions, b):
    """The combination with the least A-norm error."""
    X = np.transpose(solutions)
    return X @ np.linalg.solve(X.T @ A @ X, X.T @ b)


def moving_source(m, step):
    row, column = np.divmod(np.arange(m * m), m)
    return np.exp(
        -((row / m - 0.5 - 0.2 * np.cos(step / 12)) ** 2 + (column / m - 0.5 - 0.2 * np.sin(step / 12)) ** 2) / 0.1
    )


@settings(max_examples=20)
@given(
    remember=st.integers(1, 5),
    count=st.integers(1, 8),
    seed=st.integers(0, 999),
    form=st.sampled_from([1, -1e-80, "function"]),
    updates=st.booleans(),
)
def test_the_guess_is_the_best_combination_of_the_last_solutions(remember, count, seed, form, updates):
    def given_as(matrix):
        return aslinearoperator(factor * matrix) if form == "function" else factor * matrix

    factor, A = -1 if form == "function" else form, conducting(12, seed, 100) if updates else L
    solver = pcg.Solver(given_as(L), remember=remember)
    solutions = [solver.solve(10.0**k * normal(144, seed + k)).x for k in range(count)]
    solver.update(given_as(A))
    b, x0 = normal(144, 5000), normal(144, 5001) / factor
    best = projection(factor * A, [x / np.abs(x).max() for x in solutions[-remember:]], b - factor * A @ x0)
    assert distance(guess_of(solver, b, x0), x0 + best) < 1e-9


def test_a_moving_source_takes_under_half_the_steps():
    A, steps = conducting(24, contrast=5), {}
    for remember in (1, 12):
        solver = pcg.Solver(A, "amg", remember=remember)
        results = [solver.solve(moving_source(24, step)) for step in range(60)]
        assert all(
            distance(result.x, spsolve(A.tocsc(), moving_source(24, step))) < 1e-6
            for step, result in enumerate(results)
        )
        steps[remember] = sum(result.iterations for result in results)
    assert steps[12] < steps[1] / 2


@pytest.mark.parametrize("nearness", [0, 1e-15, 1e-12, 1e-9, 1e-5, 1])
def test_the_basis_stays_orthonormal_however_near_the_solutions_are(nearness):
    solver = pcg.Solver(L, "jacobi", rtol=1e-12, remember=6)
    for seed in range(150):
        b = (seed % 17 > 0) * (normal(144, 999) + nearness * normal(144, seed))
        result = solver.solve(b, np.zeros(144))
        assert result.converged and np.linalg.norm(b - L @ result.x) <= 1.1e-12 * np.linalg.norm(b)
    Q = np.transpose(solver._held.engine.earlier.vectors())
    np.testing.assert_allclose(Q.T @ L @ Q, np.diag(Q.any(axis=0)), atol=1e-12)
    unrelated = normal(144, 1000)
    assert solver.solve(unrelated).iterations <= pcg.solve(L, unrelated, M="jacobi", rtol=1e-12).iterations + 3


@pytest.mark.filterwarnings("ignore:the matrix fixes")
@pytest.mark.parametrize("A", [rod(144)[0], with_identity_rows(L, range(12))])
def test_fixed_unknowns_may_change_their_values(A):
    solver, ends = pcg.Solver(A, rtol=1e-10, remember=3), [A.diagonal() * (np.arange(144) == row) for row in (0, 143)]
    for weights, is_new in [((1, 0), True), ((1, 2), True), ((-3, 0.5), False)]:
        b = weights[0] * ends[0] + weights[1] * ends[1] + weights[0] * np.ones(144)
        result = solver.solve(b, rtol=None if is_new else 1e-8)
        assert distance(result.x, spsolve(A.tocsc(), b)) < 1e-6 and bool(result.iterations) == is_new


@on_ranks(1, 2)
def test_a_null_space_stays_out_of_the_guess(comm):
    A = pcg.DistributedMatrix.from_root(conducting(16, held=False), comm)
    solver = pcg.Solver(A, "amg", rtol=1e-10, null_space="constant", remember=4)
    for step in range(30):
        whole = conducting(16, contrast=1 + step // 10, held=False)
        solver.update(mine(A, whole))
        b = moving_source(16, step / 100) - moving_source(16, step / 100).mean()
        result = solver.solve(mine(A, b))
        x = joined(comm, result.x)
        assert result.converged and distance(whole @ x, b) < 1e-8 and abs(x.mean()) < 1e-13 * np.abs(x).max()
    assert result.iterations < 5
