"""Singular and negative definite systems, against the pseudo-inverse and a direct solve."""

import numpy as np
import pytest
from hidden_errors import medium
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from sample_systems import assembled, assert_solved, distance, laplacian, normal, solved_by_all
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, splu, spsolve
from support import VARIANTS, on_ranks, random_spd

import pcg

NEUMANN, B = laplacian(neumann=True), normal(400) - normal(400).mean() + 0.01


def least_squares(A, b):
    return np.linalg.pinv(A.toarray(), 1e-10, hermitian=True) @ b


def rigid_motions(basis):
    (x, y, z), axis = basis.doflocs, np.arange(basis.N) % 3
    turns = [np.choose(axis, parts) for parts in ((-y, x, 0), (0, -z, y), (z, 0, -x))]
    return np.transpose([*(axis == each for each in range(3)), *turns])


@on_ranks(1, 3)
def test_a_null_space_gives_the_pseudo_inverses_x(comm):
    exact, share = least_squares(NEUMANN, B), f"{0.01 * 20 / np.linalg.norm(B):.2g} of b's norm"
    for options in ({}, {"M": "jacobi", "x0": 5 + normal(400, 1)}):
        results = solved_by_all(comm, NEUMANN, B, null_space="constant", rtol=1e-10, notes=[share], **options)
        assert_solved(results, exact, 1e-8)
        assert all(abs(result.x.mean()) < 1e-14 for result in results)

    basis, A, b, _, _ = assembled("elastic")
    results = solved_by_all(comm, A, b, null_space=rigid_motions(basis), M="jacobi", rtol=1e-10, notes=["of b's norm"])
    assert_solved(results, least_squares(A, b), 1e-8)


@on_ranks(1, slow=3)
def test_without_it_x_does_not_run_off(comm):
    basis, elastic, load, _, _ = assembled("elastic")
    cases = [(NEUMANN, B, None, "likely cause is a null space"), (elastic, load, None, "likely cause is a null space")]
    for A, b, null_space, cause in [*cases, (elastic, load, rigid_motions(basis)[:, :3], "give the rest of it")]:
        notes = [cause] if null_space is None else [cause, "of b's norm"]
        size = np.linalg.norm(least_squares(A, b))
        for options in ({}, {"M": "jacobi", "refine": True}):
            for result in solved_by_all(comm, A, b, null_space=null_space, notes=notes, **options):
                assert not result.converged and size / 10 < np.linalg.norm(result.x) < 10 * size
                assert result.relative_residual < 0.5


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_consistent_system_needs_no_null_space(variant):
    result = pcg.solve(NEUMANN, B - B.mean(), variant)
    assert result.converged and distance(result.x, least_squares(NEUMANN, B)) < 1e-6


@given(seed=st.integers(0, 999), nullity=st.integers(1, 4), dtype=st.sampled_from([float, complex]), rows=st.booleans())
def test_any_null_space_in_any_basis(seed, nullity, dtype, rows):
    values, vectors = np.linalg.eigh(random_spd(20, seed, 0.5, dtype).toarray())
    values[:nullity] = 0
    A = (vectors * values) @ vectors.conj().T
    A, b = sparse.csr_array((A + A.conj().T) / 2), normal(20, seed)
    spanning = vectors[:, :nullity] @ np.random.default_rng(seed).standard_normal((nullity, nullity + 1))
    with pytest.warns(RuntimeWarning, match="of b's norm"):
        result = pcg.solve(A, b, null_space=list(spanning.T) if rows else spanning, M="jacobi", rtol=1e-11)
    assert result.converged and distance(result.x, least_squares(A, b)) < 1e-9


@pytest.mark.parametrize(
    ("A", "null_space", "cause"),
    [
        (laplacian(), "constant", "not one of this matrix"),
        (NEUMANN, "ones", "must be 'constant'"),
        (NEUMANN, np.ones(399), "length 399"),
        (NEUMANN, np.zeros(400), "is zero"),
        (NEUMANN, np.full(400, np.nan), "not finite"),
    ],
)
def test_a_wrong_null_space_is_refused(A, null_space, cause):
    with pytest.raises(pcg.InputError, match=cause):
        pcg.solve(A, B, null_space=null_space)


@on_ranks(1, 3)
def test_a_negative_definite_system_is_solved_in_the_same_steps(comm):
    for M in (None, "jacobi"):
        negative, positive = (solved_by_all(comm, sign * laplacian(), sign * B, M=M) for sign in (-1, 1))
        assert_solved(negative, spsolve(laplacian(), B), 1e-7)
        assert [result.iterations for result in negative] == [result.iterations for result in positive]
    results = solved_by_all(comm, -NEUMANN, B, null_space="constant", notes=["of b's norm"])
    assert_solved(results, -least_squares(NEUMANN, B), 1e-6)


@pytest.mark.parametrize("variant", VARIANTS)
def test_functions_show_their_signs_at_the_first_step(variant):
    A = -laplacian()
    for given_a in (A, aslinearoperator(A)):
        for M in (None, splu(A.tocsc()), splu(-A.tocsc())):
            result = pcg.solve(given_a, B, variant, M=M)
            assert result.converged and distance(result.x, spsolve(A, B)) < 1e-7


def test_an_indefinite_system_still_gets_its_message():
    mixed = laplacian().tolil()
    mixed[7, 7] = -4
    for sign in (1, -1):
        with pytest.raises(pcg.InputError, match=r"not positive definite.*row 8.*MINRES"):
            solved_by_all(MPI.COMM_SELF, sign * mixed, B)
        shifted = sign * (laplacian() - sparse.eye_array(400))
        assert {result.reason for result in solved_by_all(MPI.COMM_SELF, shifted, B)} == {"not positive definite"}


def bubble(side, ratio, seed):
    """The pressure around a light bubble in a closed box."""
    x, y = (np.mgrid[:side, :side] + 0.5) / side - np.random.default_rng(seed).uniform(0.35, 0.65, (2, 1, 1))
    b = np.sin(2 * np.pi * x) * np.exp(-20 * (x**2 + y**2))
    return medium(np.where(x**2 + y**2 < 0.04, ratio, 1.0)), (b - b.mean()).ravel()


@pytest.mark.filterwarnings("ignore:the matrix's rows differ in scale")
@pytest.mark.parametrize("ratio", [1e5, 1e6])
def test_rounding_along_the_given_null_space_is_no_breakdown(ratio):
    for seed in range(8):
        A, b = bubble(128, ratio, seed)
        result = pcg.solve(A, b, M="amg", null_space="constant")
        assert result.reason in ("converged", "accuracy limit")
        assert np.linalg.norm(b - A @ result.x) < 1e-11 * ratio * np.linalg.norm(b)
