"""Boundary conditions as finite-element codes write them, against a direct solve without the fixed unknowns."""

import warnings

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from sample_systems import assembled, assert_solved, distance, laplacian, normal, rod, solved_by_all, with_empty_rows
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve
from support import joined, mine, on_ranks, random_spd, shared_matrix

import pcg
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.solving.systems.checks import checked


@on_ranks(1, slow=3)
def test_penalty_rows(comm):
    A, b, exact = rod()
    for M in (None, "jacobi"):
        assert_solved(solved_by_all(comm, A, b, M=M, notes=["2 unknowns by a penalty"]), exact, 1e-10)
    assert_solved(solved_by_all(comm, -A, -b, np.ones(50), notes=["2 unknowns by a penalty"]), exact, 1e-10)

    for kind in ("scalar", "elastic"):
        _, A, b, boundary, values = assembled(kind)
        note = f"{len(boundary)} unknowns by a penalty"
        for epsilon in (None, 1e-30):
            penalized, rhs = skfem.penalize(A, b, x=values, D=boundary, epsilon=epsilon)
            results = solved_by_all(comm, penalized, rhs, M="jacobi", rtol=0, atol=1e-13, refine=True, notes=[note])
            assert_solved(results, spsolve(penalized.tocsc(), rhs), 1e-12)
            results = solved_by_all(comm, penalized, rhs, notes=[note])
            assert_solved(results, skfem.solve(*skfem.condense(A, b, x=values, D=boundary)), 1e-6)


@on_ranks(1, 3)
def test_rows_zeroed_without_their_columns(comm):
    for kind in ("scalar", "elastic"):
        _, A, b, boundary, values = assembled(kind)
        for x in (0 * values, values):
            enforced, rhs = skfem.enforce(A, b, x=x, D=boundary)
            results = solved_by_all(comm, enforced, rhs, rtol=1e-11, refine=True, notes=["only its diagonal entry"])
            assert_solved(results, skfem.solve(*skfem.condense(A, b, x=x, D=boundary)), 1e-9)
            assert all(np.array_equal(result.x[boundary], x[boundary]) for result in results)

    with pytest.warns(RuntimeWarning, match="fixes"):
        matrix = pcg.DistributedMatrix.from_root(enforced, comm)
    assert distance(joined(comm, matrix @ mine(matrix, values)), enforced @ values) < 1e-14

    drifting = sparse.csr_array(enforced + 1e-3 * sparse.triu(enforced, 1))
    with pytest.raises(pcg.InputError, match=r"not symmetric.*GMRES"):
        pcg.DistributedMatrix.from_root(drifting, comm)


@on_ranks(1, 3)
def test_empty_rows(comm):
    empty = [0, 57, 399]
    A, b, x0, rest = with_empty_rows(laplacian(), empty), normal(400), normal(400, 1), np.delete(np.arange(400), empty)
    b[empty] = 0
    exact = x0.copy()
    exact[rest] = spsolve(A[rest][:, rest], b[rest])
    for M in (None, "jacobi"):
        results = solved_by_all(comm, A, b, x0, M=M, rtol=1e-10, notes=["3 unknowns by an empty row"])
        assert_solved(results, exact, 1e-8)
        assert all(np.array_equal(result.x[empty], x0[empty]) for result in results)
    b[399] = 1
    with pytest.raises(pcg.InputError, match="row 400 of the matrix is empty"):
        solved_by_all(comm, A, b)


@on_ranks(3)
def test_the_bits_do_not_depend_on_the_ranks(comm):
    _, A, b, boundary, values = assembled("elastic")
    for matrix, rhs in (skfem.penalize(A, b, x=values, D=boundary), skfem.enforce(A, b, x=values, D=boundary)):
        alone, spread = (solved_by_all(each, matrix, rhs, reproducible=True, notes=["fixes"]) for each in (ALONE, comm))
        assert all(np.array_equal(one.x, other.x) for one, other in zip(alone, spread, strict=True))


@given(
    seed=st.integers(0, 999),
    dtype=st.sampled_from([float, complex]),
    sign=st.sampled_from([1, -1]),
    size=st.sampled_from([1e-20, 1, 2e11]),
    penalty=st.sampled_from([1e8, 1e16, 1e30, 1e60]),
    M=st.sampled_from([None, "jacobi", "lu"]),
)
def test_any_mixture_of_fixed_rows(seed, dtype, sign, size, penalty, M):
    A, rng = sign * size * random_spd(30, seed, 0.3, dtype).toarray(), np.random.default_rng(seed)
    penalized, zeroed, empty = rng.permutation(30)[:9].reshape(3, 3)
    A[penalized, penalized] *= penalty
    A[zeroed], A[empty], A[:, empty] = 0, 0, 0
    A[zeroed, zeroed] = 1
    exact = rng.standard_normal(30) * A.any(axis=1)
    if M == "lu":
        M = splu(sparse.csc_array(A + np.diag(~A.any(axis=1))))
    with pytest.warns(RuntimeWarning, match="the matrix fixes"):
        result = pcg.solve(A, A @ exact, M=M, rtol=1e-12)
    assert result.converged and distance(result.x, exact) < 1e-10


@pytest.mark.parametrize("name", ["bcsstk03", *(f"bcsstk{number}" for number in (14, 15, 16, 17, 18, 27))])
def test_the_papers_matrices_are_iterated_on_as_they_are(name):
    block = RowBlock.from_root(shared_matrix(name), ALONE)
    assert checked(block).block is block


def test_a_diagonal_or_badly_scaled_matrix_has_no_fixed_row():
    scales = sparse.diags_array(2.0 ** np.random.default_rng(0).integers(-20, 20, 400))
    with warnings.catch_warnings(action="error"):
        for matrix in (scales, scales @ laplacian() @ scales):
            assert checked(RowBlock.from_root(matrix, ALONE)).fixed is None


def test_a_hub_is_no_penalty():
    n = 30_000
    links = sparse.csr_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n)) + sparse.eye_array(n, k=1)
    matrix = sparse.csgraph.laplacian(links + links.T) + 1e-3 * sparse.identity(n)
    assert checked(RowBlock.from_root(matrix, ALONE)).fixed is None
