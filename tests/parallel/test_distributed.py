"""The matrix and the variants on real ranks."""

import math
import os
from itertools import islice

import boxes
import numpy as np
import pytest
from processes import execute, python_on
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from storages import blocks_of, every_storage, nodal_matrix
from support import PAPER_VARIANTS, generated, joined, mine, on_ranks, random_spd

import pcg
from pcg.files.problems.problem import load_problem
from pcg.files.problems.recipe import Recipe
from pcg.interfaces.distributed import reduced_of
from pcg.parallel.comm import ALONE, private_comm


def from_root(matrix, comm):
    return pcg.DistributedMatrix.from_root(matrix if comm.rank == 0 else None, comm)


def iterates(comm, A, b, **options):
    parts = []
    pcg.solve(A, mine(A, b), rtol=0, callback=parts.append, **options)
    return [joined(comm, part) for part in parts]


@on_ranks(1, 2, 3, 8)
def test_product_has_the_bits_of_scipys(comm):
    rng = np.random.default_rng(0)
    grid = generated("diffusion3d:14")
    for kernels in ("", "numpy"):
        os.environ["PCG_KERNELS"] = kernels
        for matrix in (random_spd(1, 0), random_spd(3, 1, 1), random_spd(300, 2, 0.02), sparse.identity(70), grid):
            matrix = sparse.csr_array(matrix)
            n = matrix.shape[0]
            x = rng.standard_normal(n)
            first, last = np.sort([0, n, *rng.integers(0, n + 1, comm.size - 1)])[comm.rank : comm.rank + 2]
            for A in (from_root(matrix, comm), pcg.DistributedMatrix.from_local_rows(matrix[first:last], comm)):
                assert np.array_equal(joined(comm, A @ mine(A, x)), matrix @ x)
            assert A.rows == range(first, last)


@on_ranks(1, 2, 3, 8)
def test_every_storage_has_those_bits_on_any_partition(comm):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        unknowns, reach = rng.choice([1, 2, 3, 6]), rng.choice([2, 20, 1000])
        dropped, removed = rng.choice([0, 0.3], 2)
        matrix = nodal_matrix(rng.integers(1, 500), unknowns, seed, reach, dropped, removed)
        n = matrix.shape[0]
        b = rng.standard_normal(n)
        first, last = np.sort([0, n, *rng.integers(0, n + 1, comm.size - 1)])[comm.rank : comm.rank + 2]
        # Ranks choose for themselves, so neighbours may differ.
        with blocks_of(every_storage[(seed + comm.rank * (seed // 5 % 2)) % 5]):
            A = pcg.DistributedMatrix.from_local_rows(matrix[first:last], comm)
        assert np.array_equal(joined(comm, A @ mine(A, b)), matrix @ b)
        # In these the product shares its pass with updates, and in pipeprcg with a second product.
        options = {"variant": ("hscg", "cgcg", "pipeprcg")[seed % 3], "reproducible": True, "maxiter": 3, "rtol": 0}
        whole = pcg.solve(aslinearoperator(matrix), b, **options).x
        assert np.array_equal(joined(comm, pcg.solve(A, mine(A, b), **options).x), whole)


@on_ranks(1, 2, 3, 8)
def test_variants_follow_their_boxes(comm):
    for n, steps in ((3, 2), (200, 25)):
        matrix = random_spd(n, n, min(1, 8 / n))
        b, x0 = np.random.default_rng(n).standard_normal((2, n))
        A = from_root(matrix, comm)
        for variant in PAPER_VARIANTS:
            box = getattr(boxes, variant)
            options = {"variant": variant, "x0": mine(A, x0), "maxiter": steps}
            expected = [x for x, _, _ in islice(box(matrix, b, x0), 1, steps + 1)]
            np.testing.assert_allclose(iterates(comm, A, b, **options), expected, rtol=0, atol=1e-9)
            # With the order of summation out of the way, every other rounding must be the box's.
            exact = box(matrix, b, x0, lambda u, v: math.fsum(u * v))
            expected = [x for x, _, _ in islice(exact, 1, steps + 1)]
            assert np.array_equal(iterates(comm, A, b, reproducible=True, **options), expected)
            result = pcg.solve(A, mine(A, b), variant)
            assert result.converged
            assert np.linalg.norm(b - matrix @ joined(comm, result.x)) <= 1e-8 * np.linalg.norm(b)


@on_ranks(3)
def test_rows_are_balanced_and_only_neighbours_talk(comm):
    matrix = sparse.block_diag([random_spd(60, 0, 1), generated("poisson2d:40")], format="csr")
    A = from_root(matrix, comm)
    assert abs(mine(A, matrix).nnz - matrix.nnz / 3) <= 60
    A = from_root(generated("poisson2d:30"), comm)
    sends = reduced_of(A).operator.matrix.columns.sends
    assert {rank: len(rows) for rank, rows in sends.items()} == [{1: 30}, {0: 30, 2: 30}, {1: 30}][comm.rank]


@on_ranks(3)
def test_any_communicator(comm):
    group = comm.Split(comm.rank % 2)
    matrix = random_spd(40, comm.rank % 2)
    # A message of the caller's, waiting on the same communicator, must be left alone.
    pending = group.irecv()
    A = from_root(matrix, group)
    x = joined(group, pcg.solve(A, mine(A, matrix @ np.ones(40)), "gvcg").x)
    np.testing.assert_allclose(x, 1, atol=1e-6)
    group.send("mine", group.rank)
    assert pending.wait() == "mine"
    group.Free()


@on_ranks(3, 8)
def test_a_seed_gives_the_same_problem_on_any_ranks(comm):
    for spec, scale in (("model:20", "norm"), ("diffusion3d:26", "none"), ("diffusion3d:4", "diagonal")):
        recipe = Recipe(spec, scale, seed=3)
        spread, whole = load_problem(recipe, private_comm(comm)), load_problem(recipe, ALONE)
        assert spread.reduced.norm == whole.reduced.norm
        assert np.array_equal(joined(comm, spread.rhs), whole.rhs)
        assert np.array_equal(joined(comm, spread.solution), whole.solution)


@on_ranks(3)
def test_bad_input_raises_on_every_rank(comm):
    good = random_spd(30, 0).toarray()
    for (row, column, value), cause in {
        (29, 0, 7.0): r"not symmetric: entry \(1, 30\) is .* but entry \(30, 1\) is 7.0",
        (29, 29, -1.0): "not positive definite: its diagonal entry in row 30",
        (29, 28, np.nan): r"not finite: entry \(30, 29\)",
    }.items():
        bad = good.copy()
        bad[row, column] = value
        with pytest.raises(pcg.InputError, match=cause):
            from_root(bad, comm)
    with pytest.raises(ValueError, match="not square"):
        pcg.DistributedMatrix.from_local_rows(good[:9], comm)
    A = from_root(good, comm)
    with pytest.raises(ValueError, match="b has length"):
        pcg.solve(A, np.ones(len(A.rows) + (comm.rank == 2)))
    with pytest.raises(ValueError, match="unknown variant"):
        pcg.solve(A, np.ones(len(A.rows)), "hscg" if comm.rank else "sor")
    assert pcg.solve(A, np.ones(len(A.rows))).converged


@on_ranks(2)
def test_a_freed_communicator_is_named(comm):
    group = comm.Dup()
    matrix = pcg.DistributedMatrix.from_root(random_spd(30, 0), group)
    M, b = pcg.multigrid(matrix), np.ones(len(matrix.rows))
    M @ b
    group.Free()
    uses = [lambda: matrix @ b, lambda: pcg.solve(matrix, b), lambda: pcg.multigrid(matrix), lambda: M @ b]
    for use in (*uses, lambda: pcg.DistributedOperator(abs, 1, group)):
        with pytest.raises(pcg.InputError, match="communicator has been freed"):
            use()


def test_use_after_mpis_end_is_named():
    program = (
        "import numpy, pcg, mpi4py.MPI\n"
        "A = pcg.DistributedMatrix.from_root(numpy.eye(2))\n"
        "mpi4py.MPI.Finalize()\n"
        "print(pcg.solve(numpy.eye(2), [1, 1]).converged)\n"
        "pcg.solve(A, [1])\n"
    )
    finished = execute(python_on(2, "-c", program))
    assert finished.stdout.count("True") == finished.stderr.count("InputError: MPI has been finalized") == 2
