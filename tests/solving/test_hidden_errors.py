"""No way in calls a wrong x converged, on systems in which a small residual hides a large error."""

import json
import warnings

import numpy as np
import pytest
from hidden_errors import KINDS, LARGE_ROWS, cooled_plate, drawn, family, held, medium, ringed_pocket, two_layers
from mpi4py import MPI
from sample_systems import distance, laplacian, normal, picture, solved_by_all
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve
from support import joined, mine, on_ranks, run, shared_system

import pcg

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def by_solve(A, b, M, rtol):
    result = pcg.solve(A, b, M=M, rtol=rtol)
    return result.converged, result.x


def by_cg(A, b, M, rtol):
    x, info = pcg.cg(A, b, M=M, rtol=rtol)
    return info == 0, x


def by_solver(A, b, M, rtol):
    with pcg.Solver(A, M, rtol=rtol) as solver:
        result = solver.solve(b)
    return result.converged, result.x


def by_command(A, b, M, rtol):
    sparse.save_npz("A.npz", A, compressed=False)
    np.save("b.npy", b)
    flags = "--matrix", "A.npz", "--rhs", "b.npy", "--variants", "hscg", "--save-solution", "x.npy", "--out", "run.h5"
    finished = run(*flags, "--precond", M or "none", "--rtol", rtol, "--json", "--force")
    assert finished.returncode == (json.loads(finished.stdout)["runs"][0]["reason"] != "converged")
    return finished.returncode == 0, np.load("x.npy")


def assert_never_wrong(way_in, kind, seed):
    A, b, exact = drawn(kind, seed)
    for rtol in (1e-5, 1e-8):
        for M in (None, "jacobi", "auto", "amg"):
            converged, x = way_in(A, b, M, rtol)
            assert not converged or distance(x, exact) < 0.1, (kind, seed, M, rtol)
            if M in ("auto", "amg") and rtol == 1e-8:
                assert converged and distance(x, exact) < 1e-3, (kind, seed, M)


@pytest.mark.parametrize("way_in", [by_solve, by_cg, by_solver])
def test_two_systems_of_each_kind(way_in):
    for kind, seed in family(2 * len(KINDS)):
        assert_never_wrong(way_in, kind, seed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("way_in", [by_solve, by_cg, by_solver, by_command])
def test_the_whole_family(way_in, kind):
    for seed in [seed for each, seed in family(207) if each == kind]:
        assert_never_wrong(way_in, kind, seed)


@pytest.mark.parametrize("kind", LARGE_ROWS)
def test_operators_with_large_rows(kind):
    for seed in [seed for each, seed in family(54) if each == kind]:
        A, b, exact = drawn(kind, seed)
        for way_in, rtol in ((by_solve, 1e-5), (by_cg, 1e-8), (by_solver, 1e-8)):
            for M in (None, sparse.diags_array(1 / A.diagonal())):
                converged, x = way_in(aslinearoperator(A), b, M, rtol)
                assert converged or M is None, (seed, rtol)
                assert not converged or distance(x, exact) < 0.1, (seed, rtol)


@pytest.mark.parametrize("M", [None, "jacobi", "auto", "amg"])
@pytest.mark.parametrize("way_in", [by_solve, by_cg, by_solver, by_command])
def test_sand_between_layers_and_a_pocket_have_their_heads(way_in, M):
    converged, heads = way_in(*two_layers(), M, 1e-8)
    assert converged and np.allclose(heads.reshape(30, 30)[10:20], 0.5, atol=1e-4)
    converged, heads = way_in(*ringed_pocket(), M, 1e-8)
    assert converged and np.allclose(heads, 100, atol=0.01)


@pytest.mark.parametrize("form", ["dense", "complex", "negative", "reordered"])
def test_a_pocket_in_any_form_of_matrix(form):
    A, b = ringed_pocket(150 if form == "reordered" else 10)
    order = np.random.default_rng(0).permutation(len(b))
    A, b = sparse.csr_array(A[order][:, order]), b[order]
    A, b = {"dense": (A.toarray() + 1e-30, b), "complex": (A, 1j * b), "negative": (-A, -b)}.get(form, (A, b))
    converged, heads = by_solve(A, b, "jacobi", 1e-8)
    assert converged and np.allclose(heads, 100j if form == "complex" else 100, atol=0.01)


def test_an_update_finds_the_new_weak_links():
    solver, (A, b) = pcg.Solver(ringed_pocket(tight=1)[0], "jacobi"), ringed_pocket()
    solver.update(A)
    assert np.allclose(solver.solve(b).x, 100, atol=0.01)


@on_ranks(2, 3)
def test_groups_reach_across_ranks_and_the_bits_do_not_depend_on_them(comm):
    for kind, seed in family(len(KINDS)):
        A, b, exact = drawn(kind, seed)
        with warnings.catch_warnings(action="ignore"):
            matrix = pcg.DistributedMatrix.from_root(A, comm)
            spread = pcg.solve(matrix, mine(matrix, b), M="jacobi", reproducible=True, maxiter=600)
            alone = pcg.solve(A, b, M="jacobi", reproducible=True, maxiter=600)
        assert np.array_equal(joined(comm, spread.x), alone.x) and spread.reason == alone.reason, kind
        assert not alone.converged or distance(alone.x, exact) < 1e-3


@on_ranks(1, 3)
def test_the_papers_variants_find_the_pockets_head(comm):
    results = solved_by_all(
        comm, *ringed_pocket(tight=1e-7), M="jacobi", rtol=1e-5, notes=["went on"], variants=["hscg", "cgcg", "gvcg"]
    )
    assert all(result.converged and np.allclose(result.x, 100, atol=0.01) for result in results)


@pytest.mark.parametrize("name", ["robin", "contact", "penalty-among-springs", "identity-soft", "identity-stiff"])
@pytest.mark.parametrize("way_in", [by_solve, by_cg, by_solver])
def test_an_operator_is_as_right_as_its_matrix(way_in, name):
    A, b = cooled_plate() if name == "robin" else shared_system(name)
    for M in (None, sparse.diags_array(1 / A.diagonal())):
        converged, x = way_in(aslinearoperator(A), b, M, 1e-8)
        assert converged and distance(x, spsolve(A, b)) < 1e-4


@on_ranks(3)
def test_an_operator_on_ranks(comm):
    for name in ("penalty-among-springs", "identity-soft"):
        A, b = shared_system(name)
        rows = np.array_split(np.arange(len(b)), comm.size)[comm.rank]
        operator = pcg.DistributedOperator(lambda x, A=A[rows]: A @ joined(comm, x), len(rows), comm)
        with warnings.catch_warnings(action="ignore"):
            result = pcg.solve(operator, b[rows], M=sparse.diags_array(1 / A.diagonal()[rows]))
        assert result.converged and distance(joined(comm, result.x), spsolve(A, b)) < 1e-4


def test_an_operator_pays_five_products_once_for_each_solver():
    A, calls = laplacian(), []
    operator = LinearOperator(A.shape, lambda x: calls.append(1) or A @ x, dtype=float)
    solver, counts = pcg.Solver(operator), []
    for _ in range(3):
        calls.clear()
        steps = solver.solve(normal(400)).iterations
        counts.append(len(calls))
    assert counts[0] - 5 == counts[1] == counts[2] and steps == pcg.solve(A, normal(400)).iterations


def test_what_jacobi_cannot_mend_is_not_converged_and_auto_mends_it():
    for seed in range(4):
        A, b = picture(30, seed)
        exact = spsolve(A, b)
        x, info = pcg.cg(A, b, M="jacobi", rtol=1e-8)
        assert info > 0 or distance(x, exact) < 1e-3
        for maxiter in (None, 400):
            x, info = pcg.cg(A, b, M="auto", rtol=1e-8, maxiter=maxiter)
            assert info == 0 and distance(x, exact) < 1e-3


def test_the_command_fails_on_an_x_that_it_has_proved_wrong_and_says_so_once():
    A, b = two_layers()
    sparse.save_npz("A.npz", A)
    np.save("b.npy", b)
    finished = run("--matrix", "A.npz", "--rhs", "b.npy", "--variants", "hscg", "--precond", "jacobi", "--maxiter", 60)
    assert finished.returncode == 1 and finished.stderr.count("wrong by at least") == 1
    assert "allow more steps, or use multigrid" in finished.stderr and "step limit (hscg):" not in finished.stdout


def test_an_error_under_half_the_digits_fails_nothing():
    A, b = two_layers(tight=1e-4)
    result = pcg.solve(pcg.DistributedMatrix.from_root(A, MPI.COMM_SELF), b, M="amg", rtol=1e-14)
    assert result.converged and np.allclose(result.x.reshape(30, 30)[10:20].mean(), 0.5, atol=1.5e-8)


@pytest.mark.parametrize("stiffness", [300.0, 1000.0, 3000.0])
def test_mild_springs_at_the_end_of_a_long_plate(stiffness):
    A, b = held(medium(np.ones((2000, 8))), stiffness * (np.indices((2000, 8))[0] == 0), 20)
    for M in (None, "jacobi"):
        converged, x = by_cg(A, b, M, 1e-5)
        assert converged and np.allclose(x, 20, rtol=0.1)
