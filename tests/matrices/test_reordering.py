"""A large matrix in a poor order is solved in a better one, which its user never sees."""

import warnings

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_systems import distance, laplacian, normal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve
from support import as_object, generated, joined, mine, on_ranks, random_spd, run, shared_matrix

import pcg
from pcg.interfaces.distributed import reduced_of
from pcg.kernels import fastest_kernels
from pcg.kernels.fallback import NumpyKernels
from pcg.matrices.ordering import better_order

SIDE = 145
N = SIDE**2


def shuffled(matrix, seed=0):
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return sparse.csr_array(matrix)[order][:, order].sorted_indices()


def poorly_ordered(shift=0.05):
    """Its rows differ in scale, so that a vector in the wrong order cannot pass."""
    scales = sparse.diags_array(np.random.default_rng(1).uniform(1, 3, N))
    return shuffled(scales @ (laplacian(SIDE) + shift * sparse.identity(N)) @ scales)


def symmetric(matrix):
    return sparse.csr_array((matrix + matrix.conj().T) / 2).sorted_indices()


def reordered(matrix, comm):
    A = pcg.DistributedMatrix.from_root(matrix, comm)
    assert reduced_of(A).domain.renumbering
    return A


def test_only_a_large_matrix_in_a_poor_order_is_reordered():
    slab = sparse.kronsum(laplacian(100), sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3, 3)))
    links = sparse.csr_array((np.ones(5 * N), np.random.default_rng(0).integers(N, size=(2, 5 * N))), (N, N))
    kept = [laplacian(SIDE), generated("poisson3d:30"), slab, shuffled(laplacian(100))]
    # No order helps a random graph.
    for matrix in [*kept, links + links.T + 99 * sparse.identity(N), sparse.csr_array((N, N))]:
        assert better_order(sparse.csr_array(matrix)) is None
    matrix = poorly_ordered()
    order = better_order(matrix)
    entries = sparse.coo_array(matrix[order][:, order])
    assert sorted(order) == list(range(N)) and np.abs(entries.row - entries.col).max() <= SIDE + 1


@pytest.mark.parametrize("name", [f"bcsstk{number}" for number in (14, 15, 16, 17, 18, 27)])
def test_the_papers_matrices_stay_as_they_are(name):
    assert better_order(shared_matrix(name)) is None


def test_the_order_does_not_depend_on_how_a_sort_breaks_ties(monkeypatch):
    matrix = shuffled(sparse.block_diag([laplacian(110), sparse.identity(50), laplacian(100)]))
    order, argsort, asked = NumpyKernels().reverse_cuthill_mckee, np.argsort, []
    expected = order(matrix)

    def backwards(values, kind=None):
        asked.append(kind)
        return argsort(values, kind=kind) if kind else len(values) - 1 - argsort(values[::-1], kind="stable")

    monkeypatch.setattr(np, "argsort", backwards)
    assert np.array_equal(order(matrix), expected) and None in asked


@given(
    n=st.integers(1, 300),
    links=st.sampled_from([0, 0.5, 2, 20]),
    dtype=st.sampled_from([float, complex]),
    seed=st.integers(0, 2**32),
)
def test_the_compiled_order_and_its_rows_are_scipys(n, links, dtype, seed):
    matrix = random_spd(n, seed, min(links / n, 1), dtype).sorted_indices()
    order = fastest_kernels().reverse_cuthill_mckee(matrix)
    assert np.array_equal(order, NumpyKernels().reverse_cuthill_mckee(matrix))
    unsorted = sparse.csr_array((matrix.data, np.argsort(order)[matrix.indices], matrix.indptr), matrix.shape)
    rows, expected = (kernels.sorted_rows(unsorted, order) for kernels in (fastest_kernels(), NumpyKernels()))
    assert np.array_equal(rows.toarray(), matrix.toarray()[order][:, order])
    assert np.array_equal(rows.indices, expected.indices) and np.array_equal(rows.data, expected.data)


@on_ranks(1, 2, 3, 8)
def test_products_and_iterates_have_the_bits_of_the_reordered_matrix(comm):
    matrix, b = symmetric(poorly_ordered()), normal(N)
    A, order = reordered(matrix, comm), better_order(matrix)
    expected = matrix[order][:, order].sorted_indices()
    assert np.array_equal(joined(comm, A @ mine(A, b))[order], expected @ b[order])
    assert len(reduced_of(A).operator.matrix.columns.ghosts) <= 2 * (SIDE + 1)
    options = {"variant": "gvcg", "rtol": 0, "maxiter": 12, "reproducible": True}
    x = joined(comm, pcg.solve(A, mine(A, b), **options).x)
    assert np.array_equal(x[order], pcg.solve(aslinearoperator(expected), b[order], **options).x)
    assert np.array_equal(x, pcg.solve(matrix, b, **options).x)


@on_ranks(1, 3)
def test_vectors_callbacks_and_preconditioners_keep_the_users_order(comm):
    phases = sparse.diags_array(np.exp(1j * normal(N, 3)))
    for matrix in (poorly_ordered(), phases @ poorly_ordered() @ phases.conj()):
        matrix, b, x0 = symmetric(matrix), normal(N), normal(N, 1)
        A = reordered(matrix, comm)
        diagonal = mine(A, matrix.diagonal().real)
        expected = []
        options = {"rtol": 0, "maxiter": 4}
        jacobi = sparse.diags_array(1 / matrix.diagonal().real)
        pcg.solve(aslinearoperator(matrix), b, x0=x0, M=jacobi, callback=expected.append, **options)
        for M in ("jacobi", lambda r, diagonal=diagonal: r / diagonal):
            seen = []
            # The other ranks have no callback, and must not be waited for in vain.
            callback = seen.append if comm.rank == 0 else None
            result = pcg.solve(A, mine(A, b), x0=mine(A, x0), M=M, callback=callback, **options)
            assert distance(joined(comm, result.x), expected[-1]) < 1e-12
            assert comm.rank or distance(np.array(seen), np.array([mine(A, x) for x in expected])) < 1e-12
            x, _ = pcg.cg(A, mine(A, b), "Mb", rtol=1e9, M=M)
            assert distance(x, mine(A, b) / diagonal) < 1e-15

    def failing(r):
        return r / (comm.size - 1 - comm.rank or int("a"))

    with pytest.raises(ValueError, match="invalid literal"):
        pcg.solve(A, mine(A, b), M=failing)


@on_ranks(1, 3)
def test_fixed_unknowns_null_spaces_and_messages_keep_it_too(comm):
    matrix, b = poorly_ordered(), normal(N)
    free = sparse.diags_array((np.arange(N) % 97 > 0).astype(float))
    zeroed = sparse.csr_array(free @ matrix + sparse.identity(N) - free)
    with warnings.catch_warnings(action="ignore"):
        A = reordered(zeroed, comm)
    diagonal = mine(A, zeroed.diagonal())
    for M in ("jacobi", lambda r: r / diagonal):
        result = pcg.solve(A, mine(A, b), M=M, rtol=1e-10)
        assert distance(joined(comm, result.x), spsolve(zeroed, b)) < 1e-8 and result.iterations < 200
    assert distance(joined(comm, A @ mine(A, b)), zeroed @ b) < 1e-14

    scales = sparse.diags_array(np.random.default_rng(1).uniform(1, 3, N))
    singular = scales @ shuffled(laplacian(SIDE, neumann=True)) @ scales
    A, null = reordered(singular, comm), 1 / scales.diagonal()
    x = joined(comm, pcg.solve(A, mine(A, singular @ b), null_space=mine(A, null), M="jacobi", rtol=1e-10).x)
    assert distance(x, b - null * (null @ b) / (null @ null)) < 1e-6

    matrix[17000, 17000] = -1
    with pytest.raises(pcg.InputError, match="row 17001 is -1"):
        pcg.DistributedMatrix.from_root(matrix, comm)


def test_the_run_file_keeps_it():
    matrix = symmetric(poorly_ordered(shift=2))
    sparse.save_npz("A.npz", matrix)
    flags = ["--variants", "hscg", "--precond", "jacobi", "--record", "vectors", "--out", "run.h5", "--json"]
    as_object(run("--matrix", "A.npz", *flags, ranks=3))
    with h5py.File("run.h5") as file:
        b, solution, steps = file["problem/b"][:], file["problem/solution"][:], file["runs/hscg"]
        assert np.array_equal(file["problem/matrix/columns"], matrix.indices)
        assert distance(matrix @ solution, b) < 1e-14 and distance(steps["solution"][:], solution) < 1e-6
        assert distance(b - matrix @ steps["x"][3], steps["r"][3]) < 1e-12
        error = solution - steps["x"][3]
        assert steps["error_norm"][3] == pytest.approx(np.sqrt(error @ (matrix @ error)))
