"""Starting again from the true residual, and the x that a solve returns when it cannot converge."""

import warnings

import numpy as np
import pyamg
import pytest
from chance import medians, share
from sample_systems import SHALLOW_VARIANTS, assert_solved, distance, inclusions, laplacian, normal, solved_by_all
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve
from support import VARIANTS, joined, mine, on_ranks, shared_matrix

import pcg

L, B = laplacian(), normal(400)


def hierarchy(A):
    """PyAMG's default weighting starts from a random vector, so it would differ between ranks and between runs."""
    return pyamg.smoothed_aggregation_solver(A, smooth=("jacobi", {"weighting": "local"}))


def true_residual(A, b, x):
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_reaches_1e_13_on_bcsstk14(variant):
    A = shared_matrix("bcsstk14")
    for seed in range(5):
        b = A @ normal(A.shape[0], seed)
        result = pcg.solve(A, b, variant, M="jacobi", rtol=1e-13, refine=True)
        assert result.converged and true_residual(A, b, result.x) < 1.01e-13


def test_every_shallow_variant_comes_within_ten_times_hscgs_best_on_bcsstk03():
    A = shared_matrix("bcsstk03")

    def shortfalls(seed):
        b = A @ normal(112, seed)
        plain = [pcg.solve(A, b, variant, rtol=1e-30, maxiter=5000) for variant in ("hscg", "gvcg")]
        # With replacement, the first accuracy limit comes after the default's 10 n steps.
        limits = {name: 5000 if name == "gvcg-replaced" else None for name in SHALLOW_VARIANTS}
        refined = [pcg.solve(A, b, name, rtol=1e-30, refine=True, maxiter=most) for name, most in limits.items()]
        best, *others = (true_residual(A, b, result.x) for result in plain + refined)
        return np.array(others) / best

    plain_gvcg, *refined = medians(map(shortfalls, range(9)))
    assert plain_gvcg > 1e4 and max(refined) < 10


def test_it_changes_nothing_before_an_accuracy_limit_and_is_off_by_default():
    plain, refined = (pcg.solve(L, B, "gvcg", rtol=1e-30, refine=refine) for refine in (False, True))
    assert plain.reason == refined.reason == "accuracy limit" and plain.restarts == ()
    assert refined.restarts[0] == plain.iterations + 1 and len(refined.residual_norms) == refined.iterations + 1
    assert np.array_equal(refined.residual_norms[: refined.restarts[0]], plain.residual_norms)
    assert pcg.solve(L, B, "gvcg", rtol=1e-30).restarts == ()
    assert pcg.solve(L, B, "gvcg", rtol=1e-30, refine=True, maxiter=plain.iterations + 5).reason == "step limit"


@on_ranks(1, 3)
def test_a_first_guess_that_is_far_too_large(comm):
    for size in (1e10, 1e20):
        results = solved_by_all(comm, L, B, size * normal(400, 1), refine=True)
        assert_solved(results, spsolve(L, B), 1e-7)
        for variant, result in zip(VARIANTS, results, strict=True):
            # Replacing the residual does what a restart would.
            assert (variant != "gvcg-replaced") <= len(result.restarts) <= np.log10(size) / 5


@on_ranks(1, 3)
def test_preconditioners_and_matrices_of_single_precision(comm):
    single, exact = L.astype(np.float32), spsolve(L, B)
    matrix = pcg.DistributedMatrix.from_root(single, comm)
    factors, cycle = splu(single.tocsc()), hierarchy(single).aspreconditioner()
    for apply in (factors.solve, cycle.matvec):
        with pytest.raises(TypeError):
            apply(B)

        def M(part, apply=apply):
            return mine(matrix, apply(joined(comm, part)))

        assert_solved(solved_by_all(comm, single, B, M=M, rtol=1e-12, refine=True), exact, 1e-10)

    rough = sparse.csr_array(L.multiply(1 + 6e-8 * normal(160_000).reshape(400, 400)))
    results = solved_by_all(comm, rough, B, rtol=1e-11, notes=["symmetric only to rounding"])
    assert_solved(results, spsolve((rough + rough.T) / 2, B), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_single_precision_m_never_leaves_a_variant_idling(variant):
    """Where z is updated it goes to zero without r, and by chance no coefficient turns negative."""
    A = inclusions(0, contrast=1e3)
    diagonal = A.diagonal().astype(np.float32)
    cycle = hierarchy(A.astype(np.float32)).aspreconditioner()
    for M in (lambda r: r.astype(np.float32) / diagonal, cycle.matvec):
        for seed in range(8):
            b = normal(576, seed)
            usual = pcg.solve(A, b, M=M, rtol=1e-10).iterations
            plain, refined = (pcg.solve(A, b, variant, M=M, rtol=1e-10, refine=refine) for refine in (False, True))
            # Plain GVCG may wander until the step limit, but none may stand still.
            latest = plain.residual_norms[-200:]
            assert latest.max() > 1.1 * latest.min()
            assert refined.converged and refined.iterations < 10 * usual


def test_an_m_that_weakens_as_r_shrinks_is_not_taken_for_a_lost_z():
    def M(r):
        """As an inner iteration with an absolute tolerance would."""
        return r if np.abs(r).max() > 1e-4 else r / 1024

    assert pcg.solve(L, B, M=M, rtol=1e-10).converged


def test_cg_takes_a_single_precision_m_as_it_comes():
    single, b = L.astype(np.float32), B.astype(np.float32)
    for M in (splu(single.tocsc()), hierarchy(single)):
        x, info = pcg.cg(single, b, M=M, variant="gvcg", rtol=1e-9)
        assert info == 0 and x.dtype == np.float32 and distance(x, spsolve(L, B)) < 1e-6


@on_ranks(1, 3)
def test_the_x_returned_is_about_as_good_as_the_best_iterate(comm):
    def is_about_the_best(seed):
        A, b, errors = inclusions(seed), normal(576, seed), []
        matrix, exact = pcg.DistributedMatrix.from_root(A, comm), spsolve(A, b)

        def error(part):
            difference = joined(comm, part) - exact
            return np.sqrt(abs(difference @ (A @ difference)) / (exact @ b))

        def watch(x):
            errors.append(error(x))

        result = pcg.solve(matrix, mine(matrix, b), "gvcg", M="jacobi", callback=watch, maxiter=1000)
        assert not result.converged and error(result.x) < 0.9
        return error(result.x) < 2 * np.nanmin(errors)

    warnings.filterwarnings("ignore", ".*the tolerance is out of reach")
    assert share(map(is_about_the_best, range(5 if comm.size > 1 else 20))) >= 0.8


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_step_limit_returns_the_last_x_though_its_residual_has_risen(variant):
    b, iterates = np.ones(400), []
    result = pcg.solve(L, b, variant, maxiter=3, callback=iterates.append)
    assert result.relative_residual > 1 and np.array_equal(result.x, iterates[-1])
