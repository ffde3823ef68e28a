"""HSCG's last step, which needs no application of M."""

import warnings
from unittest import mock

import numpy as np
import pytest
from sample_systems import laplacian, normal
from scipy.sparse.linalg import LinearOperator, cg, spsolve
from support import mine, on_ranks

import pcg


def without_early_end():
    return mock.patch("pcg.solving.loop.gains_by_early_end", lambda solve, goal: False)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10])
def test_m_is_applied_as_often_as_by_scipy(rtol):
    A, b = laplacian(40), normal(1600)
    M = pcg.multigrid(A)
    ours, theirs = mock.Mock(wraps=M.matvec), mock.Mock(wraps=M.matvec)
    result = pcg.solve(A, b, M=LinearOperator(A.shape, ours, dtype=float), rtol=rtol)
    cg(A, b, M=LinearOperator(A.shape, theirs, dtype=float), rtol=rtol)
    assert result.converged and ours.call_count == theirs.call_count == result.iterations
    error = result.x - (exact := spsolve(A.tocsc(), b))
    assert 0.5 < result.error_estimate / np.sqrt(error @ A @ error / (exact @ b)) < 20


@on_ranks(1, 2)
def test_the_answer_is_the_same_and_a_callback_on_one_rank_sees_it(comm):
    A = pcg.DistributedMatrix.from_root(laplacian(40), comm)
    M = pcg.multigrid(A)
    warnings.filterwarnings("ignore", ".*the tolerance is out of reach")
    # At the least tolerances, r meets it before the true residual does.
    for seed, rtol in enumerate([1e-3, 1e-6, 1e-9, 1e-12, 1e-14, 3e-15, 1e-17]):
        b, seen = mine(A, normal(1600, seed)), []
        result = pcg.solve(A, b, M=M, rtol=rtol, reproducible=True, callback=None if comm.rank else seen.append)
        with without_early_end():
            expected = pcg.solve(A, b, M=M, rtol=rtol, reproducible=True)
        assert np.array_equal(result.x, expected.x) and np.array_equal(result.residual_norms, expected.residual_norms)
        assert (result.reason, result.relative_residual) == (expected.reason, expected.relative_residual)
        assert comm.rank or len(seen) == result.iterations
        assert comm.rank or not result.converged or np.array_equal(seen[-1], result.x)


def test_the_step_limit_holds():
    A, b = laplacian(40), normal(1600)
    steps = pcg.solve(A, b, M="amg").iterations
    short = pcg.solve(A, b, M="amg", maxiter=steps - 1)
    assert pcg.solve(A, b, M="amg", maxiter=steps).converged and (short.converged, short.iterations) == (
        False,
        steps - 1,
    )
