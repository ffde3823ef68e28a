"""M="auto": what it changes to and when, and what the user then sees."""

import warnings
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from sample_systems import cube, distance, laplacian, normal, plate, scaled_by, with_identity_rows, with_phases
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve
from support import VARIANTS, joined, mine, on_ranks

import pcg
from pcg.analysis import open_run


def strip(length=900, width=6):
    """Jacobi takes at least a step for each cell of its length."""
    along, across = (
        sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m)).tolil() for m in (length, width)
    )
    across[0, 0] = across[-1, -1] = 1
    return sparse.csr_array(sparse.kronsum(across, along))


HARD, B = strip(), np.ones(5400)
EXACT = spsolve(HARD.tocsc(), B)


def test_a_quick_solve_is_jacobis():
    A, b = laplacian(40), normal(1600)
    for _ in range(2):
        assert np.array_equal(pcg.solve(A, b, M="auto").x, pcg.solve(A, b, M="jacobi").x)
    assert np.array_equal(pcg.solve(A.toarray(), b, M="auto").x, pcg.solve(A.toarray(), b, M="jacobi").x)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_slow_solve_changes_and_its_result_has_both_parts(variant):
    seen = []
    result = pcg.solve(HARD, B, variant, M="auto", rtol=1e-6, callback=seen.append)
    change = result.restarts[0]
    assert result.converged and distance(result.x, EXACT) < 1e-6 and 8 <= change < result.iterations < change + 30
    assert len(seen) == result.iterations == len(result.residual_norms) - 1 and result.condition_estimate < 20
    jacobi = pcg.solve(HARD, B, variant, M="jacobi", maxiter=change)
    np.testing.assert_allclose(result.residual_norms[: change + 1], jacobi.residual_norms, rtol=1e-6)
    # The next solve of that size must not inherit the better M.
    assert pcg.solve(2 * HARD, B, variant, M="jacobi", maxiter=change + 30).reason == "step limit"


def test_the_watch_leaves_a_deep_pipelines_reductions_in_flight():
    result = pcg.solve(HARD, B, "deep:2", M="auto", rtol=1e-6)
    assert result.converged and distance(result.x, EXACT) < 1e-6


@on_ranks(2, 3)
def test_the_change_comes_at_the_same_step_on_any_ranks(comm):
    results = []
    for ranks in (comm, MPI.COMM_SELF):
        A = pcg.DistributedMatrix.from_root(HARD, ranks)
        result = pcg.solve(A, mine(A, B), "gvcg", M="auto", rtol=1e-6, reproducible=True)
        results.append((result.restarts, joined(ranks, result.x).tolist()))
    assert results[0] == results[1] and results[0][0]


def test_the_step_limit_holds_for_both_parts():
    assert pcg.solve(HARD, B, M="auto", maxiter=60).converged
    assert pcg.solve(HARD, B, M="auto", maxiter=12).iterations == 12
    assert pcg.solve(HARD, B, M="auto", rtol=0, maxiter=300).restarts == ()


@pytest.mark.filterwarnings("ignore:the matrix fixes")
def test_it_serves_every_kind_of_system():
    floating, x = sparse.csr_array(sparse.csgraph.laplacian(-HARD)), np.linspace(-1, 1, 5400) ** 3
    for A, options in (
        (-HARD, {}),
        (with_phases(HARD, spread=1e-3), {}),
        (with_identity_rows(HARD, [7, 8]), {"x0": normal(5400)}),
        (HARD, {"stop": "error"}),
        (floating, {"null_space": "constant"}),
    ):
        result = pcg.solve(A, A @ x, M="auto", rtol=1e-9, **options)
        assert result.converged and result.restarts and result.iterations < 350 and distance(result.x, x) < 1e-5
    assert pcg.cg(HARD, B, "Mb", M="auto", maxiter=200)[1] == 0


def test_a_solver_keeps_its_choice_and_updates_it():
    solver = pcg.Solver(HARD, "auto", rtol=1e-6)
    assert solver.solve(B).restarts and solver.solve(normal(5400)).iterations < 30
    solver.update(3 * HARD)
    result = solver.solve(B)
    assert result.iterations < 30 and distance(3 * result.x, EXACT) < 1e-6


def test_many_solves_repay_a_set_up_that_one_does_not():
    def counts(A):
        solver = pcg.Solver(A, "auto")
        return [solver.solve(normal(A.shape[0], seed)).iterations for seed in range(10)]

    first, *_, last = counts(laplacian(110) + 0.004 * sparse.identity(12100))
    assert first > 250 > 30 > last and min(counts(laplacian(20))) > 50


def chosen(solver):
    return solver._held.engine.method.preconditioner.name


@pytest.mark.parametrize(("A", "name"), [(cube(16), "jacobi"), (laplacian(200), "amg"), (plate(50), "cholesky")])
def test_each_kind_of_problem_gets_its_m(A, name):
    solver, b = pcg.Solver(A, "auto", rtol=1e-7), np.ones(A.shape[0])
    result = solver.solve(b)
    assert result.converged and chosen(solver) == name and distance(result.x, spsolve(A.tocsc(), b)) < 1e-6


def test_slow_multigrid_gives_way_to_cholesky():
    # It is told a wrong near-null vector, so it looks promising and is not.
    signs = np.where(np.random.default_rng(0).random(12100) < 1 / 3, -1.0, 1.0)
    A, b = scaled_by(laplacian(110), signs), signs
    solver = pcg.Solver(A, "auto", near_null=np.ones(12100), maxiter=400)
    with warnings.catch_warnings(action="ignore"):
        result = solver.solve(b)
    assert len(result.restarts) == 2 and chosen(solver) == "cholesky"
    assert result.converged and distance(result.x, spsolve(A.tocsc(), b)) < 1e-8


def test_no_ordering_is_paid_for_where_a_factor_is_hopeless():
    with mock.patch("pcg.preconditioners.cholesky.outlook.new_factor", side_effect=AssertionError):
        assert pcg.solve(cube(30), np.ones(27000), M="auto", maxiter=40).converged


def test_an_indefinite_matrix_ends_as_with_any_m_and_the_next_is_solved():
    b = np.ones(1600)
    solver = pcg.Solver(plate(40), "auto", rtol=1e-7)
    solver.solve(b)
    solver.update(plate(40) - 0.01 * sparse.identity(1600))
    assert solver.solve(b).reason == "not positive definite"
    solver.update(2 * plate(40))
    assert distance(solver.solve(b).x, spsolve(2 * plate(40).tocsc(), b)) < 1e-6 and chosen(solver) == "cholesky"


def test_a_far_denser_pattern_is_judged_afresh():
    solver = pcg.Solver(plate(40), "auto", rtol=1e-7)
    solver.solve(np.ones(1600))
    solver.update(plate(40) @ laplacian(40) + 100 * sparse.identity(1600))
    assert solver.solve(np.ones(1600)).converged and chosen(solver) == "jacobi"


def test_a_run_file_describes_the_m_that_was_chosen():
    for A, name in ((plate(30), "cholesky"), (laplacian(200), "amg"), (laplacian(30), "jacobi")):
        result = pcg.solve(A, np.ones(A.shape[0]), M="auto", record="run.h5")
        with open_run("run.h5") as file:
            assert file.preconditioner == name and file.runs["hscg"].iterations == result.iterations < 100


def test_an_operator_is_refused():
    with pytest.raises(pcg.InputError, match=r"auto.*need a stored matrix"):
        pcg.solve(aslinearoperator(HARD), B, M="auto")


@on_ranks(1, 2)
def test_it_counts_the_columns_that_wait(comm):
    matrix, loads = laplacian(60), normal((3600, 64))
    A, chosen = pcg.DistributedMatrix.from_root(matrix, comm), []
    for count in (1, 64):
        solver = pcg.Solver(A, "auto")
        results = solver.solve_many(mine(A, loads[:, :count]))
        chosen.append(solver._held.engine.method.preconditioner.name)
    # The first column has had the better M too.
    assert chosen[0] == "jacobi" != chosen[1] and max(result.iterations for result in results) < 20
    assert distance(np.transpose([joined(comm, each.x) for each in results]), spsolve(matrix.tocsc(), loads)) < 1e-6
