"""A @ B, M @ B and solver.inverse @ B, whose columns share their passes."""

import warnings
from unittest import mock

import numpy as np
import pytest
from sample_systems import distance, laplacian, normal, rod, with_empty_rows, with_phases
from scipy import sparse
from scipy.sparse.linalg import lobpcg, spsolve
from support import joined, mine, on_all_levels, on_panels, on_ranks

import pcg
from pcg.space.panels import PanelPasses

L = laplacian(30)


def systems():
    order = np.random.default_rng(0).permutation(6400)
    return L, -L, with_phases(L), rod(500)[0], with_empty_rows(L, [3, 700]), laplacian(80)[order][:, order]


@on_ranks(1, 2, slow=3)
def test_each_column_has_the_bits_of_its_own_product_and_cycle(comm):
    for matrix in systems():
        with warnings.catch_warnings(action="ignore"), on_all_levels():
            A = pcg.DistributedMatrix.from_root(matrix, comm)
            M = pcg.multigrid(A)
        for count in (0, 1, 2, 3, 7, 19):
            whole = normal((matrix.shape[0], count)) * (1 + 2j if matrix.dtype.kind == "c" else 1)
            B = mine(A, whole)
            for operator, block in ((A, B), (A, np.asfortranarray(B)), (M, B), (M, B.real), (M, 1j * B)):
                image = operator @ block
                assert image.shape == B.shape
                assert all(np.array_equal(image[:, j], operator @ block[:, j]) for j in range(count))
            assert np.allclose(joined(comm, A @ B), matrix @ whole, rtol=1e-12, atol=1e-12)


def test_a_column_that_is_not_finite_reaches_no_other_and_no_later_one():
    M, B = pcg.multigrid(L), normal((900, 8))
    expected, spoiled = M @ B, B.copy()
    spoiled[5, 2], spoiled[7, 6] = np.nan, np.inf
    assert np.array_equal(np.delete(M @ spoiled, [2, 6], axis=1), np.delete(expected, [2, 6], axis=1))
    assert np.array_equal(M @ B, expected)


@on_ranks(1, 2)
def test_an_operator_takes_columns_and_a_bad_block_is_refused_on_all_ranks(comm):
    A = pcg.DistributedMatrix.from_root(L, comm)
    B = mine(A, normal((900, 5)))
    assert np.array_equal(pcg.DistributedOperator(lambda x: A @ x, len(A.rows), comm) @ B, A @ B)
    with pytest.raises(pcg.InputError, match="rows"):
        A @ (B[1:] if comm.rank == 0 else B)
    if comm.size > 1:
        with pytest.raises(pcg.InputError, match="disagree on the number of columns"):
            A @ B[:, comm.rank :]


def test_lobpcg_runs_on_panels():
    with mock.patch.object(PanelPasses, "run", autospec=True, side_effect=PanelPasses.run) as runs:
        values, _ = lobpcg(L, normal((900, 6)), M=pcg.multigrid(L), largest=False, tol=1e-7, maxiter=100)
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 31) / 31)
    assert runs.called and np.allclose(np.sort(values), np.sort(np.add.outer(line, line), None)[:6], rtol=1e-9)


def test_the_inverse_solves_a_block_at_once():
    B, solver = normal((900, 5)) + 1j * normal((900, 5), 1), pcg.Solver(L, "amg", rtol=1e-11)
    with on_panels(), mock.patch.object(pcg.Solver, "solve", side_effect=AssertionError):
        assert distance(solver.inverse @ B, spsolve(sparse.csc_array(L, dtype=complex), B)) < 1e-9
        with pytest.raises(RuntimeError, match="step limit"):
            pcg.Solver(L, maxiter=3).inverse @ B.real
