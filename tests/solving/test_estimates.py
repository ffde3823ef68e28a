"""The estimated error and condition number, against a direct solve and the eigenvalues."""

import warnings

import numpy as np
import pytest
from chance import share
from hypothesis import given
from hypothesis import strategies as st
from sample_systems import SHALLOW_VARIANTS, inclusions, laplacian, normal, solved_by_all
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve
from support import VARIANTS, on_ranks, random_spd, shared_matrix

import pcg

L, B = laplacian(), normal(400)


def error_of(x, A, exact):
    return np.sqrt(abs(np.vdot(x - exact, A @ (x - exact))) / np.vdot(exact, A @ exact).real)


@pytest.mark.parametrize("M", [None, "jacobi"])
@pytest.mark.parametrize("name", ["bcsstk03", *(f"bcsstk{number}" for number in (14, 15, 16, 17, 18, 27))])
def test_on_the_papers_matrices_it_is_within_twice_the_tolerance_or_says_so(name, M):
    A = shared_matrix(name)
    exact = normal(A.shape[0])
    for rtol in (1e-4, 1e-8):
        with warnings.catch_warnings(record=True, action="always") as notes:
            result = pcg.solve(A, A @ exact, M=M, rtol=rtol, stop="error", maxiter=12_000)
        if result.converged:
            assert error_of(result.x, A, exact) <= 2 * rtol and result.error_estimate <= rtol
        else:
            assert M is None and result.reason == "step limit"
            assert result.error_estimate > rtol or "wrong by at least" in str(notes[0].message)


@on_ranks(1, 3)
def test_it_finds_the_error_that_a_small_residual_hides(comm):
    A, exact = inclusions(0, 1e6), normal(576)
    x, info = cg(A, A @ exact, rtol=1e-8, M=sparse.diags_array(1 / A.diagonal()))
    assert info == 0 and error_of(x, A, exact) > 1e-6
    for result in solved_by_all(comm, A, A @ exact, M="jacobi", stop="error", refine=True, variants=SHALLOW_VARIANTS):
        assert result.converged and error_of(result.x, A, exact) <= 2e-8


def test_an_error_that_falls_in_stairs_does_not_mislead_it():
    A = shared_matrix("bcsstk03")

    def is_within_twice(b):
        result = pcg.solve(A, b, M="jacobi", stop="error")
        return result.converged and error_of(result.x, A, spsolve(A, b)) <= 2e-8

    assert share(is_within_twice(normal(112, seed)) for seed in range(200)) >= 0.99


WENT_ON = pytest.mark.filterwarnings("ignore:.*the solve went on")


@pytest.mark.parametrize(
    "variant", [pytest.param(name, marks=[WENT_ON] * (name == "flexible")) for name in SHALLOW_VARIANTS]
)
def test_it_claims_no_more_than_the_attainable_accuracy(variant):
    A = shared_matrix("bcsstk03")
    # With whole numbers b is exact.
    A.data = np.round(A.data)

    def is_truthful(seed, rtol):
        exact = np.round(100 * normal(112, seed))
        result = pcg.solve(A, A @ exact, variant, rtol=rtol, stop="error", maxiter=5000)
        error = error_of(result.x, A, exact)
        assert result.reason == "accuracy limit" or (result.converged and rtol > 1e-16)
        return error <= 2 * result.error_estimate and (error <= 2 * rtol or not result.converged)

    for rtol in (1e-8, 1e-12, 1e-20):
        assert share(is_truthful(seed, rtol) for seed in range(10)) >= 0.9


@given(
    seed=st.integers(0, 999),
    dtype=st.sampled_from([float, complex]),
    variant=st.sampled_from(list(VARIANTS)),
    digits=st.integers(2, 10),
    stop=st.sampled_from(["residual", "error"]),
)
def test_every_result_has_an_estimate_that_is_near_and_not_too_small(seed, dtype, variant, digits, stop):
    A, exact = random_spd(60, seed, 0.2, dtype), normal(60, seed)
    result = pcg.solve(A, A @ exact, variant, rtol=10.0**-digits, stop=stop)
    assert result.converged and 0.5 < result.error_estimate / error_of(result.x, A, exact) < 100


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_condition_estimate_is_that_of_m_a(variant):
    A = inclusions(0, 100).toarray()
    scaled = A / np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    for M, matrix in ((None, A), ("jacobi", scaled)):
        result = pcg.solve(A, normal(576), variant, M=M)
        # A short restart cycle need not come to the smallest eigenvalue.
        least = 0.5 if result.restarts and variant not in SHALLOW_VARIANTS else 0.999
        assert least <= result.condition_estimate / np.linalg.cond(matrix) <= 1.001
    assert np.isnan(pcg.solve(A, np.zeros(576), variant).condition_estimate)


def test_an_absolute_tolerance_is_on_the_a_norm():
    exact = spsolve(L, 1e6 * B)
    result = pcg.solve(L, 1e6 * B, rtol=0, atol=1e-2, stop="error")
    assert result.converged and 1e-4 < error_of(result.x, L, exact) * np.sqrt(exact @ L @ exact) < 2e-2
    with pytest.raises(pcg.InputError, match="stop must be"):
        pcg.solve(L, B, stop="energy")
