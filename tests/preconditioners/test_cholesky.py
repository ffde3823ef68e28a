"""M="cholesky", with every library that this environment has. The PETSc targets run this too, for MUMPS and CHOLMOD."""

import os
import pickle
import warnings
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
from hidden_errors import refined_solution, two_layers
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from sample_systems import (
    assert_solved,
    conducting,
    cube,
    distance,
    elastic_body,
    laplacian,
    normal,
    plate,
    rigid_motions_of,
    rod,
    scaled_by,
    solved_by_all,
    with_identity_rows,
    with_phases,
)
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve
from support import as_object, joined, mine, on_ranks, run

import pcg
from pcg.analysis import open_run
from pcg.base.resources import MemoryLimit
from pcg.kernels.graph_loops import column_lengths
from pcg.kernels.local_rows import LocalRows
from pcg.preconditioners.cholesky.factor import Factor
from pcg.preconditioners.cholesky.forecast import guessed_size

# Both PETSc builds of the Makefile have MUMPS.
LIBRARIES = [
    name
    for name, module in {"CHOLMOD": "sksparse", "MUMPS": "petsc4py", "SuperLU": "scipy"}.items()
    if find_spec(module)
]
L, B = laplacian(20), normal(400)


def each_library():
    for name in LIBRARIES:
        with mock.patch.dict(os.environ, PCG_CHOLESKY=name):
            yield name


def counted(method):
    return mock.patch.object(Factor, method, autospec=True, side_effect=getattr(Factor, method))


def with_memory(size):
    limits = [MemoryLimit(size, "ulimit -v", None)]
    return mock.patch.multiple(
        "pcg.parallel.memory", memory_limits=lambda: limits, memory_in_use=lambda: (0, 0), _LEAST_TO_CHECK=0
    )


@on_ranks(1, 2)
def test_every_variant_takes_a_step_or_two(comm):
    for _ in each_library():
        results = solved_by_all(comm, L, B, M="cholesky")
        assert_solved(results, np.linalg.solve(L.toarray(), B), 1e-12)
        assert max(each.iterations for each in results) <= 2


@on_ranks(1, 2)
def test_it_serves_every_kind_of_system(comm):
    body, nodes = elastic_body(6, 4, clamped=False)
    floating, scales = laplacian(20, neumann=True), 10.0 ** np.random.default_rng(0).uniform(-3, 3, 400)
    for _ in each_library():
        for A, null_space in (
            (-L, None),
            (with_phases(L), None),
            (with_identity_rows(L, [7, 8]), None),
            (rod()[0], None),
            (scaled_by(L, scales), None),
            (1e150 * L, None),
            (floating, "constant"),
            (floating.astype(np.float32) / np.float32(3), "constant"),
            (body, rigid_motions_of(nodes)),
            (sparse.csr_array([[2.0]]), None),
        ):
            dense = A.toarray().astype(np.result_type(A.dtype, float))
            b = A @ (normal(A.shape[0]) / np.sqrt(np.abs(dense.diagonal())))
            exact = np.linalg.solve(dense, b) if null_space is None else np.linalg.lstsq(dense, b, 1e-6)[0]
            with warnings.catch_warnings(record=True, action="always") as caught:
                matrix = pcg.DistributedMatrix.from_root(A, comm)
                own = mine(matrix, null_space) if isinstance(null_space, np.ndarray) else null_space
                rtol = 1e-6 if A.dtype == np.float32 else 1e-10
                result = pcg.solve(matrix, mine(matrix, b), M="cholesky", null_space=own, rtol=rtol)
            assert result.converged and result.iterations < 6 and distance(joined(comm, result.x), exact) < 100 * rtol
            assert all("the matrix fixes" in str(each.message) for each in caught)


def test_a_singular_matrix_without_its_null_space():
    floating = laplacian(20, neumann=True)
    for _ in each_library():
        for seed in range(5):
            A = conducting(20, seed, 10, held=False) if seed else floating
            result = pcg.solve(A, A @ B, M="cholesky")
            assert result.converged and np.ptp(result.x - B) < 1e-6
            with pytest.warns(RuntimeWarning, match="singular"):
                assert not pcg.solve(A, 1 + B, M="cholesky").converged


def test_weak_links_leave_no_error():
    A, b = two_layers()
    for _ in each_library():
        assert distance(pcg.solve(A, b, M="cholesky").x, refined_solution(A, b)) < 1e-5


@on_ranks(1, 2)
def test_an_indefinite_matrix_is_refused_and_changes_nothing(comm):
    indefinite = L - 0.5 * sparse.identity(400)
    for _ in each_library():
        A = pcg.DistributedMatrix.from_root(L, comm)
        with pytest.raises(pcg.InputError, match="not positive definite, as its factorization shows"):
            pcg.solve(pcg.DistributedMatrix.from_root(indefinite, comm), mine(A, B), M="cholesky")
        solver = pcg.Solver(A, "cholesky")
        with pytest.raises(pcg.InputError, match="not positive definite"):
            solver.update(None if comm.rank else scaled_by(indefinite, np.geomspace(1, 100, 400)))
        assert distance(joined(comm, solver.solve(mine(A, B)).x), spsolve(L.tocsc(), B)) < 1e-12


@on_ranks(1, 2)
def test_an_old_factor_serves_until_a_new_one_is_cheaper(comm):
    first, b = plate(50), normal(2500)
    for _ in each_library():
        A = pcg.DistributedMatrix.from_root(first, comm)
        with counted("factorize") as factorized, counted("_order_by_degree") as ordered:
            solver, counts = pcg.Solver(A, "cholesky", rtol=1e-7), []
            # The last change leaves the diagonal nearly alone, so only the steps can show it.
            for shift in (0, 1e-7, 2e-7, 0.1):
                changed = sparse.csr_array(first + shift * sparse.identity(2500))
                solver.update(None if comm.rank else changed)
                result = solver.solve(mine(A, b))
                assert result.converged and distance(joined(comm, result.x), spsolve(changed.tocsc(), b)) < 1e-6
                counts.append(factorized.call_count)
        assert counts == [1, 1, 1, 2] and ordered.call_count == 1 and result.restarts and result.iterations < 20


@on_ranks(1, 2)
def test_earlier_solutions_save_an_old_factors_steps_unless_the_user_declines(comm):
    first, b, steps = plate(40), np.ones(1600), {}
    A = pcg.DistributedMatrix.from_root(first, comm)
    for remember in (None, 0):
        solver = pcg.Solver(A, "cholesky", rtol=1e-7, remember=remember)
        for shift in np.linspace(0, 1e-5, 8):
            changed = sparse.csr_array(first + shift * sparse.identity(1600))
            solver.update(None if comm.rank else changed)
            result = solver.solve(mine(A, b))
            assert result.converged and distance(joined(comm, result.x), spsolve(changed.tocsc(), b)) < 1e-6
        steps[remember] = result.iterations
    assert steps[None] == 0 < steps[0]


@pytest.mark.filterwarnings("ignore:the matrix")
def test_any_next_matrix_is_solved_within_a_tight_step_limit():
    others = -3 * L, conducting(20, 1, 1e3), plate(20), with_identity_rows(L, [5]), L + sparse.identity(400), L
    for _ in each_library():
        for maxiter in (3, 12):
            solver = pcg.Solver(L, "cholesky", maxiter=maxiter)
            for A in others:
                solver.update(A)
                result = solver.solve(B)
                assert result.converged and distance(result.x, spsolve(A.tocsc(), B)) < 1e-6


@on_ranks(2, slow=3)
def test_reproducible_gives_the_same_bits_on_any_ranks(comm):
    for _ in each_library():
        parts = []
        for ranks in (comm, MPI.COMM_SELF):
            A = pcg.DistributedMatrix.from_root(plate(20), ranks)
            parts.append(joined(ranks, pcg.solve(A, mine(A, B), M="cholesky", reproducible=True).x))
        assert np.array_equal(*parts)


def test_a_pickle_keeps_the_old_factor():
    for _ in each_library():
        solver = pcg.Solver(plate(40), "cholesky", rtol=1e-6)
        solver.update(plate(40) + 1e-6 * sparse.identity(1600))
        first, second = (each.solve(normal(1600)) for each in (pickle.loads(pickle.dumps(solver)), solver))
        assert np.array_equal(first.x, second.x) and first.iterations > 1


@on_ranks(1, 2)
def test_a_factor_that_cannot_fit_is_never_begun(comm):
    A = pcg.DistributedMatrix.from_root(plate(60), comm)
    b = mine(A, normal(3600))
    for library in each_library():
        with with_memory(3_400_000 // (comm.size if library == "MUMPS" else 1)), counted("_factorize") as factorized:
            with pytest.raises(pcg.InputError, match=r"Cholesky factor's .* entries.* ulimit -v allows .*auto"):
                pcg.solve(A, b, M="cholesky")
            with warnings.catch_warnings(action="ignore"):
                assert pcg.solve(A, b, M="auto", rtol=1e-6).converged
        assert not factorized.called


def test_multigrid_that_cannot_fit_is_refused_and_auto_stays_with_jacobi():
    with with_memory(1_000_000):
        with pytest.raises(pcg.InputError, match="multigrid's levels, with what is in use, need"):
            pcg.multigrid(laplacian(150))
        result = pcg.solve(laplacian(150), np.ones(22500), M="auto", maxiter=900)
    assert result.converged and result.iterations > 200


def test_the_run_file_names_the_best_library():
    flags = "--matrix", "poisson2d:30", "--precond", "cholesky", "--variants", "hscg", "gvcg"
    told = as_object(run(*flags, "--json", "--out", "run.h5"))
    with open_run("run.h5") as file:
        assert file.cholesky == told["cholesky"] and file.cholesky["library"] == LIBRARIES[0]
        assert file.preconditioner == "cholesky" and all(each.iterations <= 2 for each in file.runs.values())
    assert f"Cholesky by {LIBRARIES[0]}" in run(*flags).stdout


def test_bad_input(monkeypatch):
    with pytest.raises(pcg.InputError, match=r"cholesky is built from the matrix's entries"):
        pcg.solve(aslinearoperator(L), B, M="cholesky")
    monkeypatch.setenv("PCG_CHOLESKY", "pardiso")
    with pytest.raises(pcg.InputError, match="PCG_CHOLESKY must be cholmod, mumps or superlu"):
        pcg.solve(L, B, M="cholesky")


@settings(max_examples=30)
@given(st.integers(1, 30), st.floats(0, 0.3), st.integers(0, 1000))
def test_the_columns_are_counted_as_a_dense_factor_has_them(n, density, seed):
    rng = np.random.default_rng(seed)
    links, order = np.triu(rng.random((n, n)) < density, 1), rng.permutation(n)
    # No entry of an M-matrix's factor cancels.
    dense = np.diag((links + links.T).sum(axis=1) + 1.0) - (links + links.T)
    graph = LocalRows.from_scipy(sparse.csr_array(dense))
    expected = np.count_nonzero(np.linalg.cholesky(dense[order][:, order]), axis=0)
    assert np.array_equal(column_lengths(graph, order, n * n), expected)
    assert n <= guessed_size(graph).entries <= 3 * n * n


def test_the_guess_is_near_superlus_own_count():
    for A in (laplacian(60), plate(40), cube(12), elastic_body(30, 3, 3)[0]):
        factor = sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        assert 1 / 3 < guessed_size(LocalRows.from_scipy(A)).entries / factor.L.nnz < 3


@on_ranks(1, 2)
def test_many_columns_share_each_call_of_the_factor(comm):
    for _ in each_library():
        for matrix, loads in ((L, normal((400, 21))), (with_phases(L), normal((400, 5)) + 1j * normal((400, 5), 1))):
            A = pcg.DistributedMatrix.from_root(matrix, comm)
            with counted("solve") as calls:
                results = pcg.Solver(A, "cholesky").solve_many(mine(A, loads))
            X = np.transpose([joined(comm, result.x) for result in results])
            assert distance(X, np.linalg.solve(matrix.toarray(), loads)) < 1e-12
            # One call probes the factor, and a group needs two or three.
            assert 3 <= calls.call_count <= 7


def test_an_exact_m_is_applied_twice_and_its_estimate_still_covers_the_error():
    for matrix in (L, plate(12), conducting(20, contrast=1e4)):
        calls = []
        for seed in range(9):
            b = normal(matrix.shape[0], seed)
            with counted("solve") as solves:
                solver = pcg.Solver(matrix, "cholesky", rtol=1e-5)
                solves.reset_mock()
                result = solver.solve(b)
            calls.append(solves.call_count)
            error = result.x - (exact := refined_solution(matrix, b))
            assert result.error_estimate > np.sqrt(error @ matrix @ error / (exact @ b)) / 2
        assert np.median(calls) == 2
