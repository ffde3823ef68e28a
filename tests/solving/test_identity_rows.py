"""Identity rows and columns, as FEniCSx writes boundary values. Any warning here would fail the test."""

import numpy as np
import pytest
from sample_systems import assert_solved, distance, laplacian, normal, solved_by_all, with_identity_rows
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve
from support import as_object, on_ranks, run, shared, shared_matrix, shared_system

import pcg
from pcg.analysis import open_run

HELD = np.arange(0, 400, 7)
FREE = np.setdiff1d(np.arange(400), HELD)


@on_ranks(1, slow=3)
def test_they_do_not_weigh_on_the_tolerance(comm):
    for unit in (1e-12, 1e-2, 1, -1, 2e11):
        A, b = with_identity_rows(unit * laplacian(), HELD), unit * normal(400)
        b[HELD] = 10 + normal(len(HELD), 1)
        for M in (None, "jacobi"):
            results = solved_by_all(comm, A, b, normal(400, 2), M=M)
            assert_solved(results, spsolve(A, b), 1e-7)
            assert all(np.array_equal(result.x[HELD], b[HELD]) for result in results)
            alone = pcg.solve(A[FREE][:, FREE], b[FREE], x0=normal(400, 2)[FREE], M=M)
            assert results[0].iterations == alone.iterations


@pytest.mark.parametrize("form", ["dense", "complex", "stored zeros"])
def test_in_any_form_of_matrix_and_at_every_step(form):
    A, b, seen = with_identity_rows(2e11 * laplacian(), HELD), 2e11 * normal(400), []
    b[HELD] = 1
    exact = spsolve(A, b)
    if form == "stored zeros":
        pattern = sparse.coo_array(laplacian())
        A = sparse.csr_array((A.toarray()[pattern.row, pattern.col], (pattern.row, pattern.col)))
    if form == "dense":
        A = with_identity_rows(sparse.csr_array(2e11 * (laplacian().toarray() + 1e-3)), HELD).toarray()
        exact = np.linalg.solve(A, b)
    factor = 1j if form == "complex" else 1
    x, info = pcg.cg(A, factor * b, rtol=1e-9, callback=lambda x: seen.append(x[HELD]))
    assert info == 0 and distance(x, factor * exact) < 1e-7 and np.all(np.array(seen) == factor)


def test_fixed_steps_and_diagonal_matrices_are_iterated_on():
    b = normal(400)
    for A, rtol in ((with_identity_rows(9 * laplacian(), HELD), 0), (sparse.diags_array(np.arange(1.0, 401)), 1e-9)):
        result = pcg.solve(A, b, rtol=rtol, maxiter=5)
        assert result.iterations == 5 and distance(result.x, cg(A, b, maxiter=5)[0]) < 1e-12


# Whether the check of the answer adds steps on bcsstk14 is decided by chance rounding.
@pytest.mark.filterwarnings("ignore:.*the solve went on")
@pytest.mark.parametrize("name", ["bcsstk14", "bcsstk16"])
def test_those_of_the_papers_matrices(name):
    A = shared_matrix(name)
    exact, held = normal(A.shape[0]), abs(A).sum(axis=1) == A.diagonal()
    result = pcg.solve(A, A @ exact)
    assert result.converged and held.sum() > 30 and distance(result.x[held], exact[held]) < 1e-15


@on_ranks(1, slow=3)
def test_steel_and_groundwater(comm):
    A, b = shared_system("identity-stiff")
    for M in (None, "jacobi"):
        assert_solved(solved_by_all(comm, A, b, M=M), spsolve(A, b), 1e-6)
    A, b = shared_system("identity-soft")
    for M in (None, "jacobi", "amg"):
        # A variant that stalls may by chance do so at the floor of double precision, and then says that.
        first, *others = solved_by_all(comm, A, b, M=M, allowed="the x of (?!hscg).* as good as double precision")
        assert first.converged and first.x[50] == pytest.approx(7.5, rel=1e-5) and first.relative_residual <= 1e-8
        assert all(result.x[50] == pytest.approx(7.5, rel=1e-4) for result in others if result.converged)


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_run_command(ranks):
    for name, flags in (("stiff", []), ("soft", []), ("stiff", ["--scale", "diagonal"])):
        A, b = shared_system(f"identity-{name}")
        matrix, rhs = (shared(f"inputs/faults/identity-{name}-{part}") for part in ("A.mtx", "b.txt"))
        flags = [*flags, "--matrix", matrix, "--variants", "hscg", "--out", "run.h5", "--force", "--json"]
        for load, exact in ((["--rhs", rhs], spsolve(A, b)), (["--solution", "ones"], np.ones(len(b)))):
            finished = run(*flags, *load, "--save-solution", "x.npy", ranks=ranks)
            assert as_object(finished) and finished.stderr == "" and distance(np.load("x.npy"), exact) < 1e-5
        with open_run("run.h5") as file:
            assert file.fixed_unknowns == np.count_nonzero(A.diagonal() == 1)
    as_object(run(*flags, "--steps", 3, ranks=ranks))
    with open_run("run.h5") as file:
        assert file.fixed_unknowns == 0
