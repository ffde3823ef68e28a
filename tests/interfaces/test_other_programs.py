"""What other libraries, threads and processes may expect of a matrix and a multigrid."""

import copy
import itertools
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from processes import execute
from sample_systems import elastic_body, laplacian, normal, rigid_motions_of, springs, with_phases
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lobpcg
from support import VARIANTS, as_object, mine, on_ranks, run

import pcg
from pcg.kernels import fastest_kernels
from pcg.matrices.rows import RowBlock
from pcg.parallel import neighbours
from pcg.parallel.comm import ALONE

L = laplacian(30)


def test_threads_that_share_a_multigrid_get_the_results_of_one():
    A = laplacian(300)
    M, matrix = pcg.multigrid(A), pcg.DistributedMatrix.from_root(A, ALONE)

    def work(seed):
        r = normal(A.shape[0], seed)
        return pcg.solve(matrix, r, M=M, maxiter=3).x if seed % 10 == 0 else M @ r

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(100)))
    assert all(np.array_equal(image, work(seed)) for seed, image in enumerate(together))


@pytest.mark.parametrize("A", [L, with_phases(L)], ids=["real", "complex"])
def test_a_multigrid_is_a_linear_operator(A):
    M, X = pcg.multigrid(A), normal(900 * 3).reshape(900, 3) * [1, 1j, 2]
    images = np.stack([M.matvec(column) for column in X.T], axis=1)
    assert isinstance(M, LinearOperator) and aslinearoperator(M) is M and "rows" in repr(M)
    for found in (M @ X, M * X, M(X), M.dot(X), M.matmat(X), M.rmatmat(X), M.H @ X, (2 * M) @ X / 2):
        assert np.array_equal(found, images)
    assert np.array_equal(M @ X[:, :1], images[:, :1]) and (M @ X[:, :0]).shape == (900, 0)
    np.testing.assert_allclose((X.conj().T @ M).conj().T, images, rtol=1e-12)
    np.testing.assert_allclose((M @ aslinearoperator(A)) @ X, M @ (A @ X), rtol=1e-12)
    with pytest.raises(pcg.InputError, match="shape"):
        M @ X[1:]


def test_it_preconditions_scipys_eigensolver():
    values = lobpcg(L, normal(900 * 4).reshape(900, 4), M=pcg.multigrid(L), largest=False, tol=1e-8, maxiter=60)[0]
    np.testing.assert_allclose(values, np.linalg.eigvalsh(L.toarray())[:4], rtol=1e-9)


@on_ranks(3)
def test_blocks_and_refusals_on_several_ranks(comm):
    A = pcg.DistributedMatrix.from_root(L, comm)
    M, X, is_last = pcg.multigrid(A), normal(1800).reshape(900, 2), comm.rank == 2
    assert np.array_equal(M @ mine(A, X), mine(A, pcg.multigrid(L) @ X))
    assert copy.copy(M).shape == M.shape
    with pytest.raises(pcg.InputError, match="disagree on the number of columns"):
        M @ mine(A, X)[:, is_last:]
    with_ghosts = np.ones(len(A.rows) + 5 * is_last)
    for use in (M.dot, A.__matmul__, lambda b: pcg.solve(A, b), lambda each: pcg.multigrid(A, near_null=each)):
        with pytest.raises(pcg.InputError, match="ghosts"):
            use(with_ghosts)
    for block_size in (None, 1):
        with pytest.raises(pcg.InputError, match="without ghosts"):
            pcg.multigrid(A, normal(2 * len(with_ghosts), comm.rank).reshape(-1, 2), block_size=block_size)
    for spread in (A, M):
        with pytest.raises(pcg.InputError, match="spread over 3 ranks cannot be pickled"):
            pickle.dumps(spread)


def systems_to_pickle():
    order = np.random.default_rng(0).permutation(150**2)
    penalized = L + sparse.diags_array(1e30 * (np.arange(900) < 30))
    yield from (
        (each, None) for each in (L, -L, with_phases(L), penalized, springs()[0], laplacian(150)[order][:, order])
    )
    yield elastic_body(12, 12)


@pytest.mark.filterwarnings("ignore:the matrix")
def test_a_matrix_and_a_multigrid_survive_pickling():
    for whole, nodes in systems_to_pickle():
        A, b = pcg.DistributedMatrix.from_root(whole, ALONE), normal(whole.shape[0])
        M = pcg.multigrid(A, nodes)
        expected = A @ b, M @ b, pcg.solve(A, b, M=M).x
        for new_a, new_m in (pickle.loads(pickle.dumps((A, M))), [pickle.loads(pickle.dumps(each)) for each in (A, M)]):
            assert all(map(np.array_equal, expected, (new_a @ b, new_m @ b, pcg.solve(new_a, b, M=new_m).x)))
    operator = pickle.loads(pickle.dumps(pcg.DistributedOperator(L.dot, 900, ALONE)))
    assert np.array_equal(operator @ normal(900), L @ normal(900))


@on_ranks(1, 3)
def test_a_division_by_zero_in_the_users_function_is_raised(comm):
    A = pcg.DistributedMatrix.from_root(L, comm)
    b = np.ones(len(A.rows))

    def failing(function, good_calls):
        calls = itertools.count()
        # It fails only once, since a later check would raise what a step had swallowed.
        return lambda values: function(values) if next(calls) != good_calls else 1 / 0

    for variant in VARIANTS:
        for good_calls in (0, 5):
            operator = pcg.DistributedOperator(failing(A.__matmul__, good_calls), len(b), comm)
            for matrix, M in ((operator, None), (A, failing(np.copy, good_calls))):
                with pytest.raises(ZeroDivisionError):
                    pcg.solve(matrix, b, variant, M=M)


@on_ranks(1, 3)
def test_the_null_space_of_floating_bodies_gives_multigrid_their_rotations(comm):
    body, nodes = elastic_body(24, 16, clamped=False)
    for count in (1, 2):
        whole, motions = sparse.block_diag([body] * count), np.kron(np.eye(count), rigid_motions_of(nodes))
        A = pcg.DistributedMatrix.from_root(whole, comm)
        b, null_space = mine(A, whole @ normal(whole.shape[0])), mine(A, motions)
        known = pcg.multigrid(A, np.tile(nodes, (count, 1)) if comm.rank == 0 else None)
        steps = [pcg.solve(A, b, M=M, null_space=null_space).iterations for M in (known, "amg")]
        assert steps[1] <= steps[0] + 2


def test_so_does_the_run_commands():
    body, nodes = elastic_body(24, 16, clamped=False)
    sparse.save_npz("A.npz", body)
    np.save("motions.npy", rigid_motions_of(nodes))
    flags = "--matrix", "A.npz", "--null-space", "motions.npy", "--precond", "amg", "--scale", "diagonal", "--json"
    finished = run(*flags)
    assert as_object(finished)["multigrid"]["modes"] == 3 and finished.stderr == ""


def test_the_class_itself_names_its_constructors():
    for arguments in ((L,), (L, ALONE)):
        with pytest.raises(pcg.InputError, match=r"from_root.*from_local_rows"):
            pcg.DistributedMatrix(*arguments)


@on_ranks(3)
def test_no_message_is_received_by_a_matched_probe(comm):
    class WithoutMprobe(type(comm)):
        Mprobe = Improbe = None

    others = [rank for rank in range(3) if rank != comm.rank]
    arrived = neighbours.ask(WithoutMprobe(comm), {rank: np.arange(comm.rank) for rank in others})
    assert {rank: len(values) for rank, values in arrived.items()} == {rank: rank for rank in others}


def test_a_hub_is_kept_from_the_quadratic_sort():
    n, order = 150**2, np.random.default_rng(0).permutation(150**2)
    links = sparse.csr_array((np.full(n, -1e-6), (np.full(n, 7), np.arange(n))), (n, n))
    whole = sparse.csr_array(laplacian(150)[order][:, order] + links + links.T + sparse.eye_array(n))
    kernels = fastest_kernels()
    with mock.patch.object(kernels, "reverse_cuthill_mckee", wraps=kernels.reverse_cuthill_mckee) as ordering:
        numbers = RowBlock.from_root(whole, ALONE).renumbering.numbers
    assert np.diff(ordering.call_args.args[0].indptr).max() == 5
    assert numbers[7] == n - 1 and np.array_equal(np.sort(numbers), np.arange(n))


def test_serial_use_needs_nothing_that_only_unix_has():
    program = (
        "import mmap, os, signal, sys\n"
        "import h5py, matplotlib.figure, numpy, scipy.io, scipy.sparse.linalg\n"
        "sys.modules.update(dict.fromkeys(['resource', 'fcntl', 'mpi4py']))\n"
        "del os.sysconf, os.sched_getaffinity, signal.SIGUSR1, signal.pthread_sigmask, signal.alarm\n"
        "for name in [name for name in dir(mmap) if name.startswith(('MAP_', 'MADV_', 'PROT_'))]:\n"
        "    delattr(mmap, name)\n"
        "import pcg, pcg.drivers.run\n"
        "line = scipy.sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (300_000, 300_000))\n"
        "assert pcg.solve(line, numpy.ones(300_000), M='amg').converged\n"
        "scipy.io.mmwrite('A.mtx', line.tocsr()[:9000, :9000])\n"
        "sys.exit(pcg.drivers.run.main(['--matrix', 'A.mtx']))\n"
    )
    finished = execute([sys.executable, "-c", program])
    assert (finished.returncode, finished.stderr) == (0, "")
