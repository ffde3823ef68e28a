"""Reasons for stopping, and the x that comes with each. Warnings are errors in all tests."""

import numpy as np
import pytest
from chance import share
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy import sparse
from support import generated, random_spd

import pcg
from pcg.variants import VARIANTS

every_variant = pytest.mark.parametrize("variant", VARIANTS)


def true_residual(matrix, b, result):
    return np.linalg.norm(b - matrix @ result.x) / np.linalg.norm(b)


@every_variant
@given(n=st.integers(1, 60), seed=st.integers(0, 999), digits=st.integers(1, 18))
def test_converged_means_the_true_residual(variant, n, seed, digits):
    matrix, b = random_spd(n, seed), np.random.default_rng(seed).standard_normal(n)
    result = pcg.solve(matrix, b, variant, rtol=10.0**-digits, maxiter=1000)
    # Identity rows do not count, unless there are no others.
    rows = np.flatnonzero((np.diff(matrix.indptr) > 1) | (matrix.nnz == n))
    residual = np.linalg.norm((b - matrix @ result.x)[rows]) / np.linalg.norm(b[rows])
    assert result.relative_residual == pytest.approx(residual, rel=1e-12, abs=0)
    assert result.reason == ("converged" if result.relative_residual <= 10.0**-digits else "accuracy limit")
    assert result.converged or digits > 12
    assert len(result.residual_norms) == result.iterations + 1


@every_variant
def test_zero_b(variant):
    result = pcg.solve(random_spd(9, 0), np.zeros(9), variant, x0=np.ones(9))
    assert (result.converged, result.iterations, result.relative_residual) == (True, 0, 0)
    assert not result.x.any()


@every_variant
@pytest.mark.parametrize("rtol", [0, 1e-8])
def test_x0_already_solves(variant, rtol):
    matrix, x = random_spd(9, 0), np.arange(9.0)
    result = pcg.solve(matrix, matrix @ x, variant, x0=x, rtol=rtol)
    assert (result.converged, result.iterations) == (True, 0)
    assert np.array_equal(result.x, x)


@every_variant
@pytest.mark.parametrize("rtol", [0, 1e-8])
def test_solved_exactly_at_step_one(variant, rtol):
    result = pcg.solve(4 * sparse.identity(5), np.arange(5.0), variant, rtol=rtol)
    assert (result.converged, result.iterations) == (True, 1)
    assert np.array_equal(result.x, np.arange(5) / 4)
    assert list(result.residual_norms) == [30**0.5, 0]


@pytest.mark.slow
@every_variant
def test_far_past_convergence(variant):
    reasons = []
    for seed in range(120):
        n = 1 + seed % 40
        matrix, x = random_spd(n, seed, 0.3), np.random.default_rng(seed).standard_normal(n)
        result = pcg.solve(matrix, matrix @ x, variant, rtol=0, maxiter=3000)
        np.testing.assert_allclose(result.x, x, rtol=0, atol=1e-10)
        assert np.isfinite(result.residual_norms).all()
        reasons.append(result.reason)
    assert set(reasons) <= {"converged", "step limit", "accuracy limit", "breakdown"}
    # Once a tiny system is solved to rounding, a denominator can come out as exactly zero.
    assert share(reason == "breakdown" for reason in reasons) < 0.05


@every_variant
def test_step_limit_returns_the_last_iterate(variant):
    matrix, seen = generated("poisson2d:30"), []
    result = pcg.solve(matrix, np.ones(900), variant, maxiter=7, callback=seen.append)
    assert (result.reason, result.converged, result.iterations, len(seen)) == ("step limit", False, 7, 7)
    assert np.array_equal(result.x, seen[-1])


def test_atol():
    result = pcg.solve(generated("poisson2d:30"), 1e6 * np.ones(900), rtol=0, atol=1.0)
    assert result.converged
    assert result.residual_norms[-1] <= 1 < result.residual_norms[-2]


def stops_on_the_plateau_with_nearly_its_best_x(seed):
    matrix, seen = generated("model:48:0.8", seed).toarray(), []
    b = matrix @ np.random.default_rng(seed).standard_normal(48)
    result = pcg.solve(matrix, b, "gvcg", rtol=1e-14)
    pcg.solve(matrix, b, "gvcg", rtol=0, maxiter=480, callback=seen.append)
    residuals = np.array([np.linalg.norm(b - matrix @ x) for x in seen]) / np.linalg.norm(b)
    assert result.reason == "accuracy limit"
    assert result.iterations < 200
    assert true_residual(matrix, b, result) > 1e-14
    return (
        result.relative_residual < 1.5 * residuals[: result.iterations].min()
        # The next steps would have gained little, though on the plateau the residual can dip by chance.
        and result.relative_residual < 3 * residuals[: result.iterations + 25].min()
        and pcg.solve(matrix, b, "hscg", rtol=1e-14).converged
    )


def test_gvcg_stops_at_its_accuracy_limit_with_nearly_its_best_x():
    assert share(map(stops_on_the_plateau_with_nearly_its_best_x, range(100))) >= 0.9


@every_variant
@pytest.mark.parametrize("rtol", [0, 1e-8])
def test_the_iteration_reveals_an_indefinite_matrix(variant, rtol):
    matrix = generated("poisson2d:12") - sparse.identity(144)
    assert pcg.solve(matrix, np.arange(144.0), variant, rtol=rtol).reason == "not positive definite"
    with pytest.warns(RuntimeWarning, match="null space"):
        assert pcg.solve(np.ones((2, 2)), [1, -1], variant, rtol=rtol).reason == "not positive definite"


def test_negative_coefficients_alone_are_no_proof():
    coefficients = []

    def watched(space):
        for step in VARIANTS["gvcg"](space):
            coefficients.append(step[0])
            yield step

    negative = []
    for seed in range(30):
        coefficients.clear()
        matrix = generated("model:48:0.8", seed).toarray()
        result = pcg.solve(matrix, matrix @ np.ones(48), watched, rtol=0, maxiter=400)
        assert (result.reason, result.iterations) == ("step limit", 400)
        negative.append(min(coefficients) < 0)
    assert share(negative) > 0.5


def test_breakdown():
    def broken(space):
        steps = VARIANTS["hscg"](space)
        yield next(steps)
        a, *rest = next(steps)
        yield a / 0, *rest

    result = pcg.solve(random_spd(20, 0, 0.5), np.ones(20), broken)
    assert (result.reason, result.iterations) == ("breakdown", 1)
    assert np.isfinite(result.x).all()


def test_not_finite():
    assert pcg.solve(1e-200 * random_spd(5, 0), np.full(5, 1e200)).reason == "not finite"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rtol": -1}, "rtol"),
        ({"atol": np.nan}, "atol"),
        ({"maxiter": 2.5}, "maxiter"),
        ({"x0": np.ones(4)}, "x0 has length 4"),
        ({"b": [1, np.inf, 1]}, "b is not finite"),
        ({"b": "abc"}, "must hold numbers"),
        ({"A": np.ones(3)}, "two dimensions"),
        ({"A": np.ones((3, 4))}, "not square"),
        ({"variant": "cg"}, "unknown variant"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(pcg.InputError, match=cause):
        pcg.solve(**{"A": np.eye(3), "b": np.ones(3), **options})


@pytest.mark.parametrize("variant", ["groppcg", "pipeprcg"])
def test_a_z_that_is_lost_to_rounding_ends_the_solve(variant):
    A = pcg.DistributedMatrix.from_root(generated("diffusion3d:12"), MPI.COMM_SELF)
    M = pcg.multigrid(A)
    for seed in range(40):
        b = A @ np.random.default_rng(seed).standard_normal(12**3)
        assert pcg.solve(A, b, variant, rtol=1e-18, maxiter=1000, M=M).reason == "accuracy limit"
