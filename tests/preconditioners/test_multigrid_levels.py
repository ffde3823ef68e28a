"""The levels against SciPy, and their bits on any ranks."""

import os
from dataclasses import replace
from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from sample_systems import elastic_body, laplacian, normal, picture, scaled_by, with_phases
from scipy import sparse
from support import generated, joined, mine, on_all_levels, on_network, on_ranks, part, random_starts, whole_of

import pcg
from pcg.files.problems.generators import generate
from pcg.matrices import ordering
from pcg.matrices.kept_patterns import KeptPatterns
from pcg.preconditioners.multigrid.aggregation import aggregate
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.nodal_aggregation import nodal_prolongation, nodal_strength
from pcg.preconditioners.settings import Settings


def problems():
    return [
        (generated("diffusion3d:16"), None),
        elastic_body(16, 6, 6),
        (with_phases(laplacian(30)), None),
        # These get classical coarsening, and the strength for stretched cells.
        (picture(40, 0, shift=1e-3)[0], None),
        elastic_body(24, 24, stretch=10),
        # This one's near-null vector must be found.
        (scaled_by(laplacian(30), 2.0 ** normal(900).round()), None),
    ]


def matrices_of(hierarchy):
    """A, R and P of every level, whole. The last level has the two factors of its inverse in place of R and P."""
    last = hierarchy.coarse_solver
    levels = [(level.matrix, level.restriction, level.prolongator) for level in hierarchy.levels]
    return [
        [whole_of(A.entries()), product_of(R), whole_of(P.entries())]
        for A, R, P in [*levels, (last.matrix, [last.factor], last.transposed_factor)]
    ]


def product_of(stages):
    product, *later = (whole_of(stage.entries()) for stage in stages)
    for stage in later:
        product = (stage @ product).sorted_indices()
    return product


def arrays_of(hierarchy):
    return [
        part for level in matrices_of(hierarchy) for each in level for part in (each.indptr, each.indices, each.data)
    ]


def bits_of(comm, A, nodes, variant):
    M, iterates = pcg.multigrid(A, nodes), []
    result = pcg.solve(A, mine(A, normal(A.shape[0])), variant, M=M, callback=iterates.append, reproducible=True)
    assert result.converged and result.iterations < 30 and M._updatable.hierarchy.levels
    return [*arrays_of(M._updatable.hierarchy), np.concatenate(comm.allgather(iterates), axis=1)]


def assert_same(found, expected):
    assert len(found) == len(expected) and all(map(np.array_equal, found, expected))


@on_ranks(1, 2, 5, 8, slow=3)
def test_levels_and_iterates_have_the_same_bits_on_any_ranks(comm):
    rng = np.random.default_rng(comm.size)
    for (whole, nodes), variant in zip(
        comm.bcast(comm.rank or problems()), ("gvcg", "hscg", "pipeprcg", "cgcg", "hscg", "hscg"), strict=True
    ):
        n = whole.shape[0]
        alone = comm.bcast(
            comm.rank or bits_of(MPI.COMM_SELF, pcg.DistributedMatrix.from_root(whole, MPI.COMM_SELF), nodes, variant)
        )
        # Random cuts split nodes too. The second partition leaves every other rank empty.
        uneven = random_starts(n, comm, rng)
        for starts in (uneven, np.append(uneven[np.arange(comm.size) // 2 * 2], n)):
            A = pcg.DistributedMatrix.from_local_rows(part(whole, starts, comm), comm)
            own = None if nodes is None else part(nodes, starts // nodes.shape[1], comm)
            with on_all_levels():
                assert_same(bits_of(comm, A, own, variant), alone)


@on_ranks(3)
def test_the_numpy_kernels_give_the_same_bits(comm):
    for whole, nodes in problems():
        found = []
        for kernels in ("", "numpy"):
            with mock.patch.dict(os.environ, PCG_KERNELS=kernels), on_all_levels():
                A = pcg.DistributedMatrix.from_root(whole, comm)
                found.append(bits_of(comm, A, None if comm.rank else nodes, "hscg"))
        assert_same(*found)


@on_ranks(1, slow=3)
def test_a_reordered_body_keeps_its_nodes(comm):
    body, nodes = elastic_body(300, 3, 3)
    order = np.random.default_rng(0).permutation(len(nodes))
    unknowns = (3 * order[:, None] + np.arange(3)).ravel()
    whole = body[unknowns][:, unknowns] + 1e-3 * sparse.identity(len(unknowns))
    with mock.patch.object(ordering, "LEAST_ROWS", 0):
        A, alone = (pcg.DistributedMatrix.from_root(whole, ranks) for ranks in (comm, MPI.COMM_SELF))
    assert A._reduced.domain.renumbering
    assert_same(
        bits_of(comm, A, None if comm.rank else nodes[order], "hscg"),
        bits_of(MPI.COMM_SELF, alone, nodes[order], "hscg"),
    )
    with pytest.warns(RuntimeWarning, match="found 3 unknowns a node"):
        M = pcg.multigrid(A)
    b = normal(len(unknowns))
    assert np.linalg.norm(b - whole @ joined(comm, M @ mine(A, b))) < np.linalg.norm(b)


@on_ranks(1, 3)
def test_each_coarse_matrix_is_scipys_galerkin_product(comm):
    for whole, nodes in problems():
        with on_all_levels():
            levels = matrices_of(
                pcg.multigrid(
                    pcg.DistributedMatrix.from_root(whole, comm), None if comm.rank else nodes
                )._updatable.hierarchy
            )
        for (A, R, P), (coarse, _, _) in pairwise(levels):
            assert not (R != P.T).nnz and not (coarse != coarse.T).nnz
            assert abs(coarse - P.T @ A @ P).max() < 1e-14 * (abs(P.T) @ abs(A) @ abs(P)).max()
        last, factor, _ = (each.toarray() for each in levels[-1])
        np.testing.assert_allclose(last @ factor.T @ factor @ last, last, rtol=0, atol=1e-12)


@on_ranks(1, slow=3)
def test_kept_prolongators_give_the_galerkin_products_of_new_values(comm):
    def reduced(matrix):
        return pcg.DistributedMatrix.from_root(matrix, comm)._reduced

    def hierarchy_of(matrix, nodes):
        A = pcg.DistributedMatrix.from_root(matrix, comm)
        return pcg.multigrid(A, None if comm.rank else nodes)._updatable.hierarchy

    def with_values_of(matrix, replay):
        system = reduced(matrix)
        return first.with_new_coarse_matrices(system, replace(system.operator.matrix.entries(), replay=replay))

    for whole, nodes in problems():
        with on_all_levels():
            first = hierarchy_of(whole, nodes)
        # Stiffer springs in one direction change which connections are strong.
        springs = sparse.diags_array(abs(whole.diagonal(1)) * 30, offsets=1)
        changed = sparse.csr_array(whole + sparse.csgraph.laplacian(springs + springs.T))
        kept = KeptPatterns()
        recorded, second, replayed = (with_values_of(matrix, kept.replay(comm)) for matrix in (whole, changed, whole))
        assert_same(arrays_of(replayed), arrays_of(recorded))
        for (A, _, P), (A_then, _, P_then) in zip(matrices_of(replayed)[:-1], matrices_of(first), strict=False):
            assert not (A_then != A).nnz and not (P_then != P).nnz
        assert second.summary[:3] == first.summary[:3] != hierarchy_of(changed, nodes).summary[:3]
        for (A, _, P), (coarse, _, _) in pairwise(matrices_of(second)):
            assert abs(coarse - P.T @ A @ P).max() < 1e-14 * (abs(P.T) @ abs(A) @ abs(P)).max()


@on_ranks(1, 3)
def test_aggregates_are_compact_and_span_the_near_null_vectors(comm):
    whole = laplacian(30)
    A = pcg.DistributedMatrix.from_root(whole, comm)
    scalar = LevelMatrix(A._reduced.operator.matrix.entries(), np.ones((1, len(A.rows))))
    aggregates = aggregate(scalar, scalar.scalar_strength(0.4))
    members = whole_of(aggregates.matrix(scalar, np.ones((len(A.rows), 1, 1)))).toarray().T > 0
    distances = sparse.csgraph.shortest_path(abs(whole), unweighted=True)
    assert (members.sum(axis=0) == 1).all() and members.sum(axis=1).min() >= 3
    assert max(distances[np.ix_(each, each)].max(axis=0).min() for each in members) == 2

    near_null = np.array([np.ones(900), np.arange(900) % 30, 2 * np.ones(900)])
    level = LevelMatrix(scalar.matrix, mine(A, near_null.T).T)
    strength = nodal_strength(level, Settings(), is_stretched=False)
    _, coarse_near_null, plain = nodal_prolongation(level, strength, aggregate(level, strength))
    T, spanned = whole_of(plain()), np.concatenate(comm.allgather(coarse_near_null), axis=1)
    np.testing.assert_allclose(T @ spanned.T, near_null.T / near_null.max(axis=1) / 2, rtol=0, atol=1e-14)
    # The third vector repeats the first.
    np.testing.assert_allclose(4 * (T.T @ T).toarray(), np.diag(np.tile([1, 1, 0], len(members))), rtol=0, atol=1e-13)


@on_ranks(3)
def test_small_levels_move_to_fewer_ranks(comm):
    whole = generated("poisson2d:1000")
    rows = whole[[slice(0, 500_000), slice(500_000, 999_997), slice(999_997, None)][comm.rank]]
    A = pcg.DistributedMatrix.from_local_rows(rows, comm)

    def ranks_on(*network):
        with on_network(*network):
            return pcg.multigrid(A)._updatable.hierarchy.summary.ranks

    fast = ranks_on(1e-6)
    assert fast[0] == 3 and fast[1] >= 2 and fast[2] >= 2 and fast[-2:] == (1, 1)
    assert ranks_on(5e-3)[:2] == (3, 1)
    # The largest coarse level stays where it is if its vectors would take too long to travel.
    assert ranks_on(5e-3, 1e-7)[:3] == (3, fast[1], 1)


@on_ranks(2, 3)
def test_a_slow_network_changes_no_bit(comm):
    for whole, nodes in problems():
        found = []
        for latency in (0.0, 1.0):
            with on_all_levels(), on_network(latency):
                A = pcg.DistributedMatrix.from_root(whole, comm)
                found.append(bits_of(comm, A, None if comm.rank else nodes, "gvcg"))
        assert_same(*found)


@on_ranks(2)
def test_a_level_that_moves_sends_its_own_vector_and_not_the_finer_one(comm):
    with on_network(1.0):
        M = pcg.multigrid(pcg.DistributedMatrix(generate("poisson3d:30", 0, comm)))
    hierarchy = M._updatable.hierarchy
    received = [comm.allreduce(len(stage.columns.ghosts)) for stage in hierarchy.levels[0].restriction]
    assert received[0] == 0 and hierarchy.summary.rows[1] / 3 < received[1] < 0.4 * 30**3 / 2


@on_ranks(3)
def test_bad_input_on_one_rank_is_raised_on_all(comm):
    whole, nodes = elastic_body(4, 2, 2)
    A = pcg.DistributedMatrix.from_root(whole, comm)
    own, last = np.array_split(nodes, 3)[comm.rank], comm.rank == 2
    for options, cause in (
        ({"coordinates": own * (np.nan if last else 1)}, "finite"),
        ({"coordinates": own[:, :2] if last else own}, "disagree on the columns"),
        ({"coordinates": nodes}, "same coordinates"),
        ({"near_null": np.ones(len(A.rows) + last)}, "has length"),
        ({"near_null": None if last else np.ones(len(A.rows))}, "disagree on the number"),
        ({"block_size": 1 if last else 3}, "disagree on the block size"),
    ):
        with pytest.raises(pcg.InputError, match=cause):
            pcg.multigrid(A, **options)
    with pytest.raises(pcg.InputError, match="disagree on M"):
        pcg.solve(A, np.ones(len(A.rows)), M="amg" if last else "jacobi")
