"""Columns side by side. Each must be the solve that it would be alone, to the bit."""

import gc
import pickle
import tracemalloc
import warnings
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import boundary_values
import hidden_errors
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import ROOT
from sample_systems import conducting, distance, elastic_body, laplacian, normal, with_empty_rows, with_phases
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve
from storages import blocks_of, every_storage
from support import VARIANTS, joined, mine, on_all_levels, on_network, on_panels, on_ranks, random_spd

import pcg
from pcg.base.resources import MemoryLimit
from pcg.kernels import available_kernels
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.parallel.halo import HaloExchange
from pcg.space.panels import PanelPasses
from pcg.variants import hscg
from pcg.variants.loading import load_variants

L = laplacian()


def bits(result, comm=None):
    x = joined(comm, result.x) if comm else result.x
    numbers = np.array([result.relative_residual, result.error_estimate, result.condition_estimate])
    arrays = x, result.residual_norms, numbers
    return result.reason, result.iterations, result.restarts, *(each.tobytes() for each in arrays)


def uneven(n, count, seed=0):
    """Columns that take different numbers of steps: zero, repeated, huge, tiny, smooth, and single sources."""
    b, smooth = normal(n, seed), np.sin(np.linspace(0, np.pi, n))
    columns = [b, 0 * b, b, 1e200 * normal(n, seed + 1), 1e-200 * b, smooth, np.arange(n) == n // 2, np.ones(n)]
    return np.transpose([*columns, *normal((count, n), seed + 2)][:count]).reshape(n, count)


def assert_like_the_loop(comm, matrix, B, *arguments, X0=None, fewest=2, limits=None, **options):
    """Compare with single solves on one rank, and their notes too. Returns the results."""
    limits, guesses = limits or {}, [None] * B.shape[1] if X0 is None else X0.T
    with warnings.catch_warnings(record=True, action="always") as in_loop:
        alone = pcg.Solver(pcg.DistributedMatrix.from_root(matrix, ALONE), *arguments, reproducible=True, **options)
        expected = [bits(alone.solve(b, x0, **limits)) for b, x0 in zip(B.T, guesses, strict=True)]
    with warnings.catch_warnings(record=True, action="always") as side_by_side, on_panels(fewest):
        A = pcg.DistributedMatrix.from_root(matrix, comm)
        solver = pcg.Solver(A, *arguments, reproducible=True, **options)
        results = solver.solve_many(mine(A, B), None if X0 is None else mine(A, X0), **limits)
    assert [bits(result, comm) for result in results] == expected
    assert Counter(str(each.message) for each in side_by_side) == Counter(str(each.message) for each in in_loop)
    return results


def panel_runs():
    return mock.patch.object(PanelPasses, "run", autospec=True, side_effect=PanelPasses.run)


@on_ranks(1, 2, slow=3)
def test_every_variant_and_preconditioner(comm):
    matrix, B = conducting(20, contrast=100), uneven(400, 11)
    for variant in VARIANTS:
        for M in (None, "jacobi", "amg"):
            with on_all_levels(), panel_runs() as runs:
                results = assert_like_the_loop(comm, matrix, B, M, variant, rtol=1e-7)
            assert runs.called and results[0].converged
            assert distance(joined(comm, results[0].x), spsolve(matrix.tocsc(), B[:, 0])) < 1e-4


@on_ranks(1, 2)
def test_any_number_of_columns(comm):
    for count in (0, 1, 2, 3, 7, 8, 9, 20):
        assert len(assert_like_the_loop(comm, L, uneven(400, count), "amg")) == count
    assert_like_the_loop(comm, laplacian(4), uneven(16, 1000), "jacobi")


@on_ranks(1, 3)
def test_the_last_columns_leave_the_panels(comm):
    for fewest, latency in ((3, 0.0), (6, 1e-3), (8, 0.0)):
        with on_network(latency):
            assert_like_the_loop(comm, L, uneven(400, 13), "jacobi", "gvcg", fewest=fewest)


@on_ranks(1, 2)
def test_first_guesses_limits_and_failures(comm):
    B, X0 = uneven(400, 9), normal((400, 9), 5) * (np.arange(9) % 3 > 0) * (np.arange(9) != 4)
    X0[:, 8] = spsolve(L.tocsc(), B[:, 8])
    assert assert_like_the_loop(comm, L, B, "jacobi", X0=X0)[8].iterations == 0
    for limits, reason in (
        ({"maxiter": 7}, "step limit"),
        ({"rtol": 1e-30}, "accuracy limit"),
        ({"atol": 1.0}, "converged"),
    ):
        for variant in ("hscg", "gvcg"):
            assert assert_like_the_loop(comm, L, B, None, variant, limits=limits)[0].reason == reason
    assert assert_like_the_loop(comm, L, B, "amg", limits={"rtol": 0, "maxiter": 5})[0].iterations == 5
    assert assert_like_the_loop(comm, L, B, "amg", stop="error")[0].converged


@on_ranks(1, 2)
def test_a_column_that_is_not_finite_or_breaks_down_spoils_no_other(comm):
    B = normal((400, 20))
    B[:, 1::3] *= 1e300
    results = assert_like_the_loop(comm, 1e-100 * L, B, "amg")
    assert [result.reason for result in results] == ["not finite" if j % 3 == 1 else "converged" for j in range(20)]

    # Only some columns reach the indefinite block.
    indefinite = sparse.block_diag([L, L - 0.5 * sparse.identity(400)], format="csr")
    B = normal((800, 20))
    B[400:, ::2] = 0
    for variant in ("hscg", "gvcg", "deep:2"):
        results = assert_like_the_loop(comm, indefinite, B, None, variant)
        assert [result.converged for result in results] == [True, False] * 10


@on_ranks(1, 2, slow=3)
def test_fixed_unknowns_null_spaces_complex_systems_and_other_orders(comm):
    for seed, way in enumerate(boundary_values.WAYS):
        matrix, b, _ = boundary_values.drawn(seed, elastic=seed % 2, way=way, springs=False)
        B = np.column_stack([b, 0 * b, *(b * normal((5, len(b))))])
        assert assert_like_the_loop(comm, matrix, B, "amg" if seed < 3 else "jacobi")[0].converged
    floating, B = laplacian(neumann=True), uneven(400, 10)
    for M in ("jacobi", "amg", "cholesky"):
        assert assert_like_the_loop(comm, floating, B, M, null_space="constant")[0].converged
        assert assert_like_the_loop(comm, with_phases(-L), B + 1j * B[::-1], M)[0].converged
    # Without its null space, the columns that have a part in it fail.
    B[:, ::2] -= B[:, ::2].mean(axis=0)
    assert [each.converged for each in assert_like_the_loop(comm, floating, B[:, 8:].repeat(3, axis=1))] == [
        True
    ] * 3 + [False] * 3
    order = np.random.default_rng(0).permutation(80**2)
    assert assert_like_the_loop(comm, laplacian(80)[order][:, order], uneven(80**2, 5), "amg")[0].converged


@on_ranks(1, 2)
def test_each_column_has_its_own_check_of_the_answer(comm):
    for kind, seed in hidden_errors.family(len(hidden_errors.KINDS)):
        matrix, b, exact = hidden_errors.drawn(kind, seed)
        B = np.column_stack([b, matrix @ normal(len(b)), b, 2 * b])
        result = assert_like_the_loop(comm, matrix, B, "jacobi", limits={"maxiter": 600})[0]
        assert not result.converged or distance(joined(comm, result.x), exact) < 1e-4


def with_attributes_and_temporaries(space):
    s = space.vector()

    @space.sweep
    def measure():
        space.z[:] = space.M @ space.r
        s[:] = space.A @ space.z
        return space.r @ space.z, space.z @ (space.A @ (2.0 * space.z - space.z)), space.r @ space.r

    @space.sweep
    def descend(a):
        space.x[:] = space.x + a * space.z
        space.r[:] = space.r - a * s

    while True:
        nu, mu, rho = measure().reduce()
        yield nu / mu, 0.0, nu, rho
        descend(nu / mu)


@on_ranks(1, 2)
def test_users_variants(comm):
    examples = load_variants([str(path) for path in sorted((ROOT / "examples").glob("*.py"))])
    for variant in (*examples.values(), with_attributes_and_temporaries):
        assert assert_like_the_loop(comm, L, uneven(400, 11), "amg", variant, rtol=1e-6)[0].converged


@settings(max_examples=25)
@given(
    n=st.integers(1, 150),
    count=st.integers(2, 19),
    variant=st.sampled_from(VARIANTS),
    M=st.sampled_from([None, "jacobi", "amg"]),
    fewest=st.integers(2, 4),
    rtol=st.sampled_from([1e-3, 1e-10, 1e-17]),
    seed=st.integers(0, 2**32),
)
def test_one_rank_has_the_loops_bits_without_reproducible_too(n, count, variant, M, fewest, rtol, seed):
    B = uneven(n, count, seed)[:, np.random.default_rng(seed).permutation(count)]
    with warnings.catch_warnings(action="ignore"), on_panels(fewest):
        solver = pcg.Solver(sparse.csr_array(random_spd(n, seed)), M, variant, rtol=rtol)
        expected = [bits(solver.solve(b)) for b in B.T]
        assert [*map(bits, solver.solve_many(B))] == expected == [*map(bits, solver.solve_many(B))]


@pytest.mark.parametrize("name", available_kernels())
def test_every_set_of_kernels(name, monkeypatch):
    monkeypatch.setenv("PCG_KERNELS", name)
    for count in (3, 11):
        assert assert_like_the_loop(ALONE, L, uneven(400, count), "jacobi", "gvcg", fewest=3)[0].converged


def test_functions_for_a_and_m_and_a_dense_matrix():
    B = normal((400, 9))
    for A, M in ((aslinearoperator(L), None), (aslinearoperator(-L), lambda r: -r / 4), (L, lambda r: r / 4)):
        with on_panels():
            solver = pcg.Solver(A, M)
            assert [*map(bits, solver.solve_many(B))] == [bits(solver.solve(b)) for b in B.T]
    dense = L.toarray() + 1e-3
    with mock.patch("scipy.linalg.blas.dsymv", side_effect=lambda sign, a, x: sign * a @ x) as single:
        results = pcg.Solver(dense, "jacobi", rtol=1e-11).solve_many(B[:, :8])
    exact = np.linalg.solve(dense, B[:, :8])
    assert distance(np.transpose([result.x for result in results]), exact) < 1e-8
    assert single.call_count < results[0].iterations


@on_ranks(1, 2)
def test_an_error_ends_all_columns_and_the_solver_goes_on(comm):
    A, B, calls = pcg.DistributedMatrix.from_root(L, comm), normal((400, 9)), []

    def M(r):
        calls.append(None)
        if len(calls) == 30 and comm.rank == comm.size - 1:
            raise KeyError("from M")
        return r / 4

    with on_panels():
        solver = pcg.Solver(A, M, "gvcg")
        with pytest.raises(KeyError, match="from M"):
            solver.solve_many(mine(A, B))
        assert [*map(bits, solver.solve_many(mine(A, B)))] == [bits(solver.solve(b)) for b in mine(A, B).T]
        with warnings.catch_warnings(action="ignore"):
            solver = pcg.Solver(pcg.DistributedMatrix.from_root(with_empty_rows(L, [5]), comm), "jacobi", "gvcg")
        B[5, :8] = 0
        with pytest.raises(pcg.InputError, match="there is no solution"):
            solver.solve_many(mine(solver._held.reduced.domain, B))
        assert all(each.converged for each in solver.solve_many(mine(solver._held.reduced.domain, B)[:, :8]))


def test_ctrl_c_leaves_the_solver_usable():
    steps = []

    def interrupted_once(space):
        for coefficients in hscg(space):
            steps.append(None)
            if len(steps) == 50:
                raise KeyboardInterrupt
            yield coefficients

    solver, B = pcg.Solver(L, "jacobi", interrupted_once), normal((400, 8))
    with on_panels():
        with pytest.raises(KeyboardInterrupt):
            solver.solve_many(B)
        assert [*map(bits, solver.solve_many(B))] == [bits(solver.solve(b)) for b in B.T]


@on_ranks(2)
def test_columns_share_their_messages(comm):
    from mpi4py import MPI

    calls = Counter()

    class Comm(MPI.Intracomm):
        def Allreduce(self, *buffers):
            calls["sums"] += 1
            super().Allreduce(*buffers)

        def Iallreduce(self, *buffers):
            calls["sums"] += 1
            return super().Iallreduce(*buffers)

    def start(exchange, start=HaloExchange.start):
        calls["halos"] += 1
        start(exchange)

    with mock.patch.object(HaloExchange, "start", start), on_all_levels():
        A = pcg.DistributedMatrix(RowBlock.from_root(laplacian(40), Comm(comm)))
        for M, variant in (("jacobi", "hscg"), ("amg", "hscg"), ("amg", "gvcg")):
            solver, counts = pcg.Solver(A, M, variant), []
            for count in (1, 8):
                calls.clear()
                solver.solve_many(mine(A, normal((1600, count))))
                counts.append(calls.copy())
            assert all(0 < counts[1][kind] < 2 * counts[0][kind] for kind in ("sums", "halos")), counts


def test_a_finished_column_gives_its_place_to_the_next_and_the_last_goes_on_alone():
    # A block of order 2 is solved in two steps.
    matrix, B = sparse.block_diag([laplacian(30), [[2, 1], [1, 3]]], format="csr"), normal((902, 64))
    B[:900, np.arange(64) % 8 > 0] = 0
    with on_panels(3), panel_runs() as runs:
        slow = pcg.Solver(matrix).solve_many(B)[0].iterations
        # A step is two sweeps, and eight groups in turn would take eight times the steps.
        assert 2 * slow < runs.call_count < 3 * 2 * slow
        runs.reset_mock()
        assert pcg.Solver(matrix).solve_many(B[:, :8])[0].iterations == slow
        assert runs.call_count < slow / 3


def test_the_default_shares_where_rows_are_long_and_not_on_a_small_grid():
    for matrix, M, is_shared in (
        (elastic_body(10, 10, 10)[0], "jacobi", True),
        (laplacian(100), "amg", True),
        (laplacian(200), "jacobi", False),
        (L, "amg", False),
    ):
        with panel_runs() as runs:
            (solver := pcg.Solver(matrix, M, rtol=1e-2)).solve_many(normal((matrix.shape[0], 16)))
        assert runs.called == bool(solver._held.many._by_width) == is_shared


@pytest.mark.parametrize("goes_on", [False, True])
def test_memory_beside_the_results_does_not_grow_with_the_columns(goes_on):
    matrix, b = hidden_errors.two_layers(side=60) if goes_on else (laplacian(100), np.eye(10_000, 1).ravel())

    def peak(count):
        solver = pcg.Solver(matrix, "jacobi" if goes_on else "amg", rtol=1e-3)
        B = sparse.csr_array(b[:, None]) @ sparse.csr_array(np.ones((1, count)))
        tracemalloc.start()
        with on_panels(), warnings.catch_warnings(record=True, action="always") as notes:
            results = solver.solve_many(B)
        assert bool(notes) == goes_on
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        # A result also keeps its steps' coefficients.
        return most - sum(result.x.nbytes + 6 * result.residual_norms.nbytes for result in results)

    assert peak(64) < 1.2 * peak(16)


@on_ranks(1, 2)
def test_a_group_is_no_wider_than_the_memory_allows(comm):
    A, B = pcg.DistributedMatrix.from_root(L, comm), normal((400, 9))
    for room, widths in ((10**8, [8]), (700_000, [4]), (200_000, [])):
        solver, limits = pcg.Solver(A, "amg"), [MemoryLimit(room // comm.size, "ulimit -v", None)]
        with (
            on_panels(),
            mock.patch.multiple(
                "pcg.parallel.memory",
                memory_limits=lambda limits=limits: limits,
                memory_in_use=lambda: (0, 0),
                _LEAST_TO_CHECK=0,
            ),
        ):
            results = solver.solve_many(mine(A, B))
        assert list(solver._held.many._by_width) == widths
        assert [*map(bits, results)] == [bits(solver.solve(b)) for b in mine(A, B).T]


def test_a_dropped_solver_frees_its_panels_at_once():
    with on_panels():
        solver = pcg.Solver(L, "amg")
        solver.solve_many(normal((400, 8)))
    vectors = [weakref.ref(each) for each in solver._held.many._by_width[8]._group._by_name.values()]
    gc.disable()
    try:
        del solver
        assert vectors and not any(each() for each in vectors)
    finally:
        gc.enable()


def test_a_solver_can_still_be_pickled_and_threads_solve_at_once():
    B = normal((400, 9))
    with on_panels(), ThreadPoolExecutor(3) as pool:
        solver = pcg.Solver(L, "amg")
        expected = [*map(bits, solver.solve_many(B))]
        copies = [solver, *(pickle.loads(pickle.dumps(solver)) for _ in range(2))]
        assert list(pool.map(lambda each: [*map(bits, each.solve_many(B))], copies)) == [expected] * 3


@on_ranks(1, 2)
def test_earlier_solutions_serve_later_groups(comm):
    A, B = pcg.DistributedMatrix.from_root(L, comm), normal((400, 3)) @ normal((3, 24), 1)
    with on_panels():
        results = pcg.Solver(A, "jacobi", remember=8, rtol=1e-11).solve_many(mine(A, B), rtol=1e-9)
    assert distance(np.transpose([joined(comm, result.x) for result in results]), spsolve(L.tocsc(), B)) < 1e-7
    assert max(result.iterations for result in results[8:]) < min(result.iterations for result in results[:8]) / 2


@on_ranks(1, 2)
def test_reproducible_columns_that_depend_on_each_other_run_as_the_loop_does(comm):
    assert_like_the_loop(comm, L, uneven(400, 11), "jacobi", remember=3)
    assert_like_the_loop(comm, laplacian(60), uneven(3600, 11), "auto")


@on_ranks(1, 2)
def test_m_may_change_while_columns_run(comm):
    first, changed, B = conducting(40), conducting(40, contrast=1e5, across=1e-3), normal((1600, 11))
    for M, updates in (("auto", []), ("amg", [changed]), ("cholesky", [changed])):
        A = pcg.DistributedMatrix.from_root(first if updates else changed, comm)
        solver = pcg.Solver(A, M, rtol=1e-7, remember=0)
        for matrix in updates:
            solver.solve(mine(A, B[:, 0]))
            solver.update(matrix if comm.rank == 0 else None)
        preconditioner, rows = solver._held.engine.method.preconditioner, solver._held.reduced.domain
        before = preconditioner.key
        with on_panels(), warnings.catch_warnings(action="ignore"):
            results = solver.solve_many(mine(rows, B))
        assert M == "cholesky" or preconditioner.key is not before
        assert all(result.converged for result in results)
        assert distance(np.transpose([joined(comm, each.x) for each in results]), spsolve(changed.tocsc(), B)) < 1e-4


@on_ranks(1, 2)
def test_bad_blocks_are_refused_before_any_solve(comm):
    A = pcg.DistributedMatrix.from_root(L, comm)
    solver, B, bad = pcg.Solver(A), mine(A, normal((400, 12))), normal((400, 12))
    bad[-1, 10] = np.nan
    for cause, arguments in {
        r"B\[:, 10\] is not finite": [mine(A, bad)],
        r"X0\[:, 10\] is not finite": [B, sparse.csr_array(mine(A, bad))],
        "B has 12 columns, but X0 has 11": [B, B[:, 1:]],
        "X0 needs a column for each": [B, B[:, 0]],
        "complex but the matrix is real": [1j * B],
        "must hold numbers": [B.astype(str)],
    }.items():
        with pytest.raises(pcg.InputError, match=cause):
            solver.solve_many(*arguments)
    with pytest.raises(pcg.InputError, match="rtol must be"):
        solver.solve_many(B, rtol=-1)
    if comm.size > 1:
        with pytest.raises(pcg.InputError, match="disagree on whether X0"):
            solver.solve_many(B, B if comm.rank else None)


def test_any_layout_and_type_of_block_and_it_stays_as_it_was():
    whole = np.round(10 * normal((400, 18)))
    B, solver = whole[:, ::2], pcg.Solver(L, "amg")
    with on_panels():
        expected = [bits(solver.solve(b)) for b in B.T]
        for form in (
            B,
            np.asfortranarray(B),
            B.astype(np.int8),
            B.astype(np.float32),
            B.tolist(),
            sparse.coo_matrix(B),
        ):
            assert [*map(bits, solver.solve_many(form))] == expected
    assert np.array_equal(whole, np.round(10 * normal((400, 18))))


@on_ranks(1, 2, 3)
def test_numbers_that_are_not_finite_linger_in_no_padding_and_no_ghost(comm):
    """A product reads a little past the columns that it needs, with weight zero."""
    matrix, nodes = elastic_body(8, 4, 4)
    for size in every_storage:
        with blocks_of(size), on_all_levels():
            A = pcg.DistributedMatrix.from_root(matrix, comm)
            M = pcg.multigrid(A, nodes if comm.rank == 0 else None)
        B = mine(A, normal((matrix.shape[0], 16)))
        for block in (B[:, 0], B):
            expected = M @ block
            M @ (np.nan * block)
            assert np.array_equal(M @ block, expected)
        # The first eight guesses overflow.
        X0 = B * np.repeat([1e200, 1.0], 8)
        for preconditioner, variant in ((M, "groppcg"), (lambda r: r, "groppcg")):
            expected = bits(pcg.Solver(A, preconditioner, variant, maxiter=3).solve(B[:, 8], X0[:, 8]))
            solver = pcg.Solver(A, preconditioner, variant, maxiter=3)
            with on_panels():
                results = solver.solve_many(B, X0)
            assert [result.reason for result in results] == ["not finite"] * 8 + ["step limit"] * 8
            assert solver.solve(B[:, 0], X0[:, 0]).reason == "not finite"
            assert bits(solver.solve(B[:, 8], X0[:, 8])) == expected


def test_a_scalar_that_is_not_finite_spoils_no_later_column():
    starts = []

    def first_ones_fail(space):
        @space.sweep
        def spoil(scalar):
            for vector in (space.x, space.r, space.z):
                vector[:] = scalar * vector

        starts.append(None)
        if len(starts) <= 8:
            spoil(np.nan)
        yield from hscg(space)

    with on_panels():
        solver = pcg.Solver(L, lambda r: r / 4, first_ones_fail, refine=False)
        results = solver.solve_many(normal((400, 16)), normal((400, 16), 1))
    assert [result.converged for result in results] == [False] * 8 + [True] * 8
