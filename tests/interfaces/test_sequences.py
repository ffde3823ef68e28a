"""pcg.Solver as users see it: against direct solves and `solve`, through updates, and with bad input."""

import doctest
import gc
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_systems import as_assembled, conducting, distance, laplacian, normal, rod, with_identity_rows, with_phases
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, splu, spsolve
from support import VARIANTS, joined, mine, on_ranks

import pcg
from pcg.interfaces import solver as interface
from pcg.space.workspace import Workspace

L, OTHER = laplacian(), conducting(20, contrast=30)


def outcome(result):
    return result.x.tobytes(), result.iterations, result.reason


@on_ranks(1, 2)
def test_each_solve_has_the_bits_of_solve(comm):
    A, x0 = pcg.DistributedMatrix.from_root(L, comm), normal(400, 9)
    for variant, M in zip(
        VARIANTS, [None, "jacobi", "amg", np.copy, pcg.multigrid(A), "amg", None, "amg", np.copy], strict=True
    ):
        solver = pcg.Solver(A, M, variant, rtol=1e-6, maxiter=300)
        for seed, own in enumerate([{}, {"rtol": 1e-10}, {"maxiter": 3}, {"atol": 1.0}, {"x0": mine(A, x0)}, {}]):
            b, options = mine(A, normal(400, seed)), {"rtol": 1e-6, "maxiter": 300, **own}
            assert outcome(solver.solve(b, **own)) == outcome(pcg.solve(A, b, variant, M=M, refine=True, **options))


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, sparse.csr_array.toarray, aslinearoperator])
@pytest.mark.parametrize("sign", [1, -1, 1j])
def test_every_form_of_matrix_can_follow_every_other(form, sign):
    first, second = (with_phases(each) if sign == 1j else sign * each for each in (L, OTHER))
    b = normal(400) * (1 + 2j if sign == 1j else 1)
    solver = pcg.Solver(form(first), rtol=1e-11, remember=2)
    assert distance(solver.solve(b).x, spsolve(first.tocsc(), b)) < 1e-8
    for later in (form, sparse.csc_array, sparse.csr_array.toarray, aslinearoperator, form):
        first, second = second, first
        solver.update(later(first))
        assert distance(solver.solve(b).x, spsolve(first.tocsc(), b)) < 1e-8


@pytest.mark.parametrize("form", [sparse.csr_array.copy, sparse.csr_array.toarray])
@pytest.mark.parametrize("kernels", ["", "numpy"])
def test_the_users_arrays_may_change_until_the_next_update(form, kernels, monkeypatch):
    monkeypatch.setenv("PCG_KERNELS", kernels)
    A, b = form(L + sparse.csr_array(np.full((400, 400), 1e-3))), normal(400)
    solver, values = pcg.Solver(A, "jacobi", rtol=1e-11), A.data if sparse.issparse(A) else A
    for _ in range(3):
        expected = np.linalg.solve(sparse.csr_array(A).toarray(), b)
        values *= 2
        assert distance(solver.solve(b).x, expected) < 1e-8
        solver.update(A)


@on_ranks(1, 3)
def test_a_distributed_matrix_is_updated_from_rows_from_rank_0_or_from_another(comm):
    A, b = pcg.DistributedMatrix.from_root(conducting(24), comm), normal(576)
    solver = pcg.Solver(A, "amg", rtol=1e-10, remember=3)
    for seed in range(6):
        whole = as_assembled(conducting(24, seed, contrast=10), seed)
        if seed % 3 == 2:
            # It has another partition.
            A = pcg.DistributedMatrix.from_local_rows(
                whole[576 * comm.rank**2 // comm.size**2 : 576 * (comm.rank + 1) ** 2 // comm.size**2], comm
            )
        solver.update([mine(A, whole), None if comm.rank else whole, A][seed % 3])
        assert distance(joined(comm, solver.solve(mine(A, b)).x), spsolve(whole.tocsc(), b)) < 1e-7


@settings(max_examples=25)
@given(
    changes=st.lists(
        st.tuples(st.sampled_from(["values", "pattern", "rows", "penalty", "sign", "scale"]), st.integers(0, 99)),
        min_size=1,
        max_size=6,
    ),
    M=st.sampled_from(["amg", "jacobi"]),
)
@pytest.mark.filterwarnings("ignore:the matrix fixes")
def test_any_run_of_updates_ends_with_the_right_x(changes, M):
    solver, state = pcg.Solver(conducting(18), M, rtol=1e-11, remember=3), {}
    for change, seed in changes:
        state[change] = seed
        A = conducting(18, state.get("values", 0), contrast=20)
        if "pattern" in state:
            link = sparse.csr_array(([1.0, -1.0], ([0, 0], [state["pattern"], 323])), (1, 324))
            A = A + link.T @ link
        if "penalty" in state:
            A = A + sparse.diags_array(1e30 * (np.arange(324) % 100 == state["penalty"]))
        if "rows" in state:
            A = with_identity_rows(A, [state["rows"], 200])
        A, b = (
            as_assembled((-1) ** state.get("sign", 0) * 10.0 ** (state.get("scale", 50) - 50) * A, seed),
            normal(324, seed % 2),
        )
        solver.update(A)
        result = solver.solve(b)
        assert result.converged and distance(result.x, splu(A.tocsc(), diag_pivot_thresh=0).solve(b)) < 1e-7


@on_ranks(1, 2)
def test_a_refused_matrix_leaves_the_solver_as_it_was(comm):
    A, b = pcg.DistributedMatrix.from_root(conducting(24), comm), normal(576)
    solvers = [pcg.Solver(A, "amg", remember=2) for _ in range(2)]
    for solver in solvers:
        solver.solve(mine(A, normal(576, 1)))
        solver.update(mine(A, conducting(24, contrast=5)))

    def with_entry(row, column, value):
        matrix = conducting(24)
        matrix[row, column] = value
        return mine(A, matrix)

    refused = {
        "not finite": with_entry(500, 501, np.nan),
        "not symmetric": with_entry(500, 501, 3),
        "not positive definite": with_entry(500, 500, -4),
        "this rank's|not square": mine(A, laplacian(25)),
        "same 576 rows": pcg.DistributedMatrix.from_root(L, comm),
        "real matrix": mine(A, with_phases(conducting(24))),
        "stored matrix": pcg.DistributedOperator(np.copy, len(A.rows), comm),
        "entries|must hold the matrix": None,
        "must hold numbers": "A.mtx",
    }
    for cause, matrix in refused.items():
        with pytest.raises(pcg.InputError, match=cause):
            solvers[0].update(matrix)
    for later in (None, conducting(24, contrast=50)):
        if later is not None:
            for solver in solvers:
                solver.update(mine(A, later))
        assert len({outcome(solver.solve(mine(A, b))) for solver in solvers}) == 1


@on_ranks(1, 2)
def test_solve_many_takes_columns_and_checks_them_first(comm):
    A, B = pcg.DistributedMatrix.from_root(L, comm), normal((400, 3))
    solver = pcg.Solver(A, "jacobi", rtol=1e-11)
    for form in (np.array, sparse.csr_array):
        X = np.transpose([joined(comm, result.x) for result in solver.solve_many(form(mine(A, B)))])
        assert distance(X, spsolve(L.tocsc(), B)) < 1e-8
    assert solver.solve_many(mine(A, B)[:, :0]) == []
    B[-1, -1] = np.inf
    for cause, bad in {"not finite": mine(A, B), "a column for each": mine(A, B)[:, 0], "length 3": B.T}.items():
        with pytest.raises(pcg.InputError, match=cause):
            solver.solve_many(bad)
    if comm.size > 1:
        with pytest.raises(pcg.InputError, match="disagree on the number of columns"):
            solver.solve_many(mine(A, B)[:, : 1 + comm.rank])
        with pytest.raises(pcg.InputError, match="disagree on rtol"):
            solver.solve(mine(A, B)[:, 0], rtol=1e-3 if comm.rank else None)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"remember": -1}, "remember"),
        ({"remember": 1.5}, "remember"),
        ({"rtol": -1}, "rtol"),
        ({"M": "ilu"}, "unknown"),
    ],
)
def test_bad_settings_are_refused_at_once(options, cause):
    with pytest.raises(pcg.InputError, match=cause):
        pcg.Solver(L, **options)


@on_ranks(1, 2)
def test_a_callback_and_a_run_file_belong_to_one_solve(comm):
    A, seen = pcg.DistributedMatrix.from_root(conducting(24), comm), []
    solver, b = pcg.Solver(A, "amg", remember=2), mine(A, normal(576))
    solver.solve(mine(A, normal(576, 1)))
    solver.update(mine(A, changed := conducting(24, contrast=9)))
    result = solver.solve(b, rtol=1e-6, callback=seen.append, record="run.h5")
    assert len(seen) == result.iterations and np.array_equal(seen[-1], result.x)
    solver.solve(b + 1)
    assert len(seen) == result.iterations
    with pcg.analysis.open_run("run.h5") as file:
        assert not (file.matrix != changed).nnz and file.options["rtol"] == 1e-6
    with pytest.raises(pcg.InputError, match="in use"):
        solver.solve(b + 2 * mine(A, normal(576, 2)), callback=solver.solve)
    assert solver.solve(b).converged


@on_ranks(1, 2)
def test_its_memory_is_freed_without_the_collector(comm):
    def storage_of(solver):
        solver.update(mine(A, OTHER))
        solver.solve(mine(A, normal(400)))
        set_up = solver._held.engine.set_up
        return [weakref.ref(each) for each in (set_up.space.b, set_up.reduced, set_up.preconditioner)]

    A = pcg.DistributedMatrix.from_root(L, comm)
    gc.disable()
    try:
        assert not any(each() for each in storage_of(pcg.Solver(A, "amg", remember=2)))
        with pcg.Solver(A, "amg", remember=2) as solver:
            held = storage_of(solver)
            assert all(each() for each in held)
        assert not any(each() for each in held)
    finally:
        gc.enable()
    with pytest.raises(pcg.InputError, match="with block has ended"):
        solver.solve(mine(A, normal(400)))


@pytest.mark.slow
@on_ranks(1, 2)
def test_memory_is_flat_over_2000_solves_and_200_updates(comm):
    A, sizes = pcg.DistributedMatrix.from_root(conducting(32), comm), []
    matrices = [mine(A, as_assembled(conducting(32, seed // 2, contrast=10 + seed))) for seed in range(10)]
    solver = pcg.Solver(A, "amg", "gvcg", rtol=1e-4, remember=4)
    tracemalloc.start()
    for update in range(200):
        solver.update(matrices[update % 10])
        for seed in range(10):
            assert solver.solve(mine(A, normal(1024, seed))).converged
        if update % 50 == 49:
            # This also empties Python's lists of free tuples, which fill slowly.
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # One vector left over from each update would add 600 kB or more.
    assert sizes[-1] < sizes[0] + 100_000


@pytest.mark.filterwarnings("ignore:the matrix fixes")
def test_small_solves_share_their_sweeps_and_nothing_else():
    def solved(task):
        matrix, b, variant, M = task
        return outcome(pcg.solve(matrix, b, variant, M=M))

    shuffled = np.random.default_rng(0).permutation(400)
    matrices = [
        L,
        -1e50 * OTHER,
        L[shuffled][:, shuffled],
        with_identity_rows(L, [7]),
        rod(400)[0],
        conducting(20, 1, 1e4),
    ]
    tasks = [
        (A, normal(400, seed), variant, M)
        for variant in VARIANTS
        for M in (None, "jacobi")
        for seed, A in enumerate(matrices)
    ]
    expected = [outcome(pcg.Solver(A, M, variant, refine=False).solve(b)) for A, b, variant, M in tasks]
    assert list(map(solved, tasks)) == expected
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(solved, tasks)) == expected

    A, b = L.copy(), normal(400)
    given = [weakref.ref(each if each.base is None else each.base) for each in (A.data, A.indices, b)]
    with mock.patch.object(Workspace, "sweep", autospec=True, side_effect=Workspace.sweep) as traced:
        pcg.cg(OTHER, b, M="jacobi")
        traced.reset_mock()
        pcg.cg(A, b, M="jacobi")
    assert not traced.called
    del A, b
    assert not any(each() is not None for each in given)


def test_the_docstrings_example():
    assert tuple(doctest.testmod(interface)) == (0, 6)


def test_threads_whose_solvers_share_a_multigrid_each_get_what_they_would_alone():
    def sequence(M, seed):
        solver, solutions = pcg.Solver(conducting(60), M), []
        for step in range(6):
            solver.update(conducting(60, seed, contrast=2.0 + 3 * step))
            solutions.append(solver.solve(normal(3600, step)).x)
        return np.array(solutions)

    alone = [sequence(pcg.multigrid(conducting(60)), seed) for seed in (1, 2)]
    for _ in range(4):
        shared = pcg.multigrid(conducting(60))
        with ThreadPoolExecutor(2) as threads:
            assert all(map(np.array_equal, threads.map(sequence, [shared] * 2, (1, 2)), alone))
