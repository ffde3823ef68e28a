"""What programs expect of a solver: an inverse for SciPy, a null space in `cg`, and a pickle for a restart."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from sample_systems import conducting, distance, elastic_body, laplacian, normal, plate, with_phases
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, eigsh
from support import on_ranks

import pcg

L = laplacian(20)


def test_the_inverse_serves_eigsh():
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 21) / 21)
    for A in (L, with_phases(L)):
        found = eigsh(A, 2, sigma=0, OPinv=pcg.Solver(A, "auto", rtol=1e-11).inverse, v0=normal(400) + 0 * A[0, 0])[0]
        np.testing.assert_allclose(np.sort(found), [2 * line[0], line[0] + line[1]], 1e-9)


def test_the_inverse_follows_updates_and_takes_blocks():
    solver, X = pcg.Solver(L, "jacobi", rtol=1e-12), normal(800).reshape(400, 2) * [1, 1j]
    inverse = solver.inverse
    solver.update(2 * L)
    assert distance(inverse @ (2 * L @ X), X) < 1e-9 and distance(inverse.H @ (2 * L @ X[:, 0]), X[:, 0]) < 1e-9


def test_the_inverse_raises_if_a_solve_fails():
    with pytest.raises(RuntimeError, match="'step limit' after 3 steps"):
        pcg.Solver(L, maxiter=3).inverse @ normal(400)


def test_cg_takes_a_null_space():
    floating, b = laplacian(12, neumann=True), normal(144)
    with pytest.warns(RuntimeWarning, match="lies in the null space"):
        x, info = pcg.cg(floating, b, rtol=1e-10, null_space="constant")
    assert info == 0 and distance(x, np.linalg.pinv(floating.toarray(), 1e-10) @ b) < 1e-8


def test_solve_and_the_solver_pass_the_coordinates_on():
    A, nodes = elastic_body(30, 6)
    b, expected = normal(A.shape[0]), pcg.multigrid(A, nodes)
    assert np.array_equal(pcg.solve(A, b, M="amg", coordinates=nodes).x, pcg.solve(A, b, M=expected).x)
    assert np.array_equal(pcg.Solver(A, "amg", coordinates=nodes).solve(b).x, pcg.Solver(A, expected).solve(b).x)
    with pytest.raises(pcg.InputError, match="coordinates is only for M='auto'"):
        pcg.solve(A, b, M="jacobi", coordinates=nodes)
    with pytest.raises(pcg.InputError, match="transpose them"):
        pcg.Solver(A, "auto", coordinates=nodes.T)


def drifting(kind, step):
    """It changes a little at most steps, and much at every third."""
    contrast = 1 + 0.05 * step + 3 * (step // 3)
    A = conducting(24, 0, contrast)
    if kind == "plate":
        return sparse.csr_array(plate(24) + 1e-5 * contrast * sparse.identity(576))
    return {"sparse": A, "complex": with_phases(A), "dense": -(A + 1e-3 * sparse.eye_array(576)).toarray() - 1e-6}[kind]


@pytest.mark.parametrize(
    ("kind", "M", "variant"),
    [
        ("sparse", "amg", "hscg"),
        ("sparse", pcg.multigrid, "gvcg-shifted"),
        ("complex", "amg", "gvcg"),
        ("plate", "auto", "hscg"),
        ("sparse", "auto", "hscg"),
        ("dense", "jacobi", "hscg"),
        ("sparse", None, "cgcg"),
    ],
)
def test_a_restart_from_a_pickle_gives_the_same_bits(kind, M, variant):
    first = drifting(kind, 0)
    solver = pcg.Solver(first, M(first) if callable(M) else M, variant, rtol=1e-7, remember=2)
    restarted = pickle.loads(pickle.dumps(solver))
    for step in range(7):
        for each in (solver, restarted):
            each.update(drifting(kind, step))
        # Restarts come both before and after a solve.
        restarted = pickle.loads(pickle.dumps(restarted)) if step % 2 else restarted
        results = [each.solve(1 + normal(576, step // 2) + step) for each in (solver, restarted)]
        assert results[0].converged and np.array_equal(results[0].x, results[1].x), step
        restarted = restarted if step % 2 else copy.copy(restarted)


@pytest.mark.slow
def test_another_process_goes_on_from_a_pickle():
    solver = pcg.Solver(drifting("sparse", 0), "amg", remember=2)
    for step in range(4):
        solver.update(drifting("sparse", step))
        solver.solve(normal(576, step))
    code = "import pickle, sys; s, b = pickle.load(sys.stdin.buffer); pickle.dump(s.solve(b).x, sys.stdout.buffer)"
    sent = pickle.dumps((solver, np.ones(576)))
    finished = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, timeout=100, check=True)
    assert np.array_equal(pickle.loads(finished.stdout), solver.solve(np.ones(576)).x)


def test_a_copy_shares_nothing_and_keeps_an_operator():
    solver = pcg.Solver(aslinearoperator(L), remember=2)
    twin = copy.deepcopy(solver)
    solver.solve(normal(400))
    assert solver.solve(normal(400)).iterations == 0 < twin.solve(normal(400)).iterations


@on_ranks(2)
def test_a_solver_on_several_ranks_refuses_to_be_pickled(comm):
    with pytest.raises(pcg.InputError, match="spread over 2 ranks cannot be pickled"):
        pickle.dumps(pcg.Solver(pcg.DistributedMatrix.from_root(L, comm)))
