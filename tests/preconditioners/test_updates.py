"""A multigrid's updates: what is kept, what step counts renew, and that nothing depends on the ranks."""

import pickle
import weakref
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from sample_systems import (
    as_assembled,
    conducting,
    distance,
    elastic_body,
    normal,
    picture,
    with_conductivities,
    with_identity_rows,
    with_phases,
)
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve
from support import joined, mine, on_all_levels, on_ranks

import pcg
from pcg.matrices import ordering
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.ghosts import GhostMap
from pcg.preconditioners.multigrid.renewal import Kept
from pcg.solving.systems.row_groups import Grouping

SIDE = 48
FIRST, B = conducting(SIDE), normal(SIDE**2)
# The prolongators of the first matrix take several times the steps of its own.
STRETCHED = conducting(SIDE, across=1e-4)
SHUFFLED = np.random.default_rng(0).permutation(SIDE**2)


def kept(M):
    return M._updatable.age.kept


def steps(A, M, b=B):
    result = pcg.solve(A, b, M=M)
    assert result.converged
    return result.iterations


def scaled(matrix, seed, spread):
    """The same pattern, with every row and column scaled a little or a lot."""
    scales = sparse.diags_array(np.exp(spread * np.sin(seed + np.arange(matrix.shape[0]) // 3 / 50)))
    return as_assembled(scales @ matrix @ scales, seed)


def calls_of(owner):
    return mock.patch.object(owner, "__init__", autospec=True, side_effect=owner.__init__)


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (conducting(SIDE, contrast=1.1), Kept.COARSE_LEVELS),
        (conducting(SIDE, contrast=100), Kept.PROLONGATORS),
        (1e-30 * FIRST, Kept.PROLONGATORS),
        # The diagonal hardly shows these two.
        (FIRST + 0.1 * sparse.identity(SIDE**2), Kept.PROLONGATORS),
        (conducting(SIDE, across=0.4) / 0.7, Kept.PROLONGATORS),
        (with_identity_rows(FIRST, [100]), Kept.NOTHING),
        (FIRST + 1e-9 * FIRST @ FIRST, Kept.NOTHING),
        (FIRST[SHUFFLED][:, SHUFFLED], Kept.NOTHING),
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix does not coarsen")
def test_an_update_keeps_what_the_change_allows(changed, expected):
    M, fresh = pcg.multigrid(FIRST), pcg.multigrid(changed)
    steps(FIRST, M)
    M.update(changed)
    assert isinstance(M, pcg.Multigrid) and kept(M) == expected
    assert expected != Kept.NOTHING or np.array_equal(M @ B, fresh @ B)
    # The first solve shows whether more must be renewed for the second.
    taken, needed = [steps(changed, M) for _ in range(2)], steps(changed, fresh)
    assert taken[0] <= (needed + 1 if expected == Kept.COARSE_LEVELS else 2 * needed + 10) and taken[1] <= 1.3 * needed
    assert np.array_equal(pickle.loads(pickle.dumps(M)) @ B, M @ B)


@pytest.mark.parametrize("contrast", [1.25, 1e6])
def test_an_updated_multigrid_is_symmetric_and_positive_definite(contrast):
    M = pcg.multigrid(conducting(18))
    M.update(conducting(18, contrast=contrast))
    dense = M @ np.identity(324)
    assert kept(M) and distance(dense, dense.T) < 1e-9 and np.linalg.eigvalsh(dense)[0] > 0


@on_ranks(1, 3)
def test_later_updates_find_no_halo_and_plan_no_storage(comm):
    body, nodes = elastic_body(10, 4, 4)
    A = pcg.DistributedMatrix.from_root(body, comm)
    solver = pcg.Solver(A, M := pcg.multigrid(A, None if comm.rank else nodes))
    solver.update(mine(A, scaled(body, 0, 0.5)))
    changed = scaled(body, 2, 0.5)
    # An entry that cancels is still part of the pattern.
    changed[0, 4] = changed[4, 0] = 0
    with calls_of(GhostMap) as maps, calls_of(Grouping) as groupings, calls_of(StoredMatrix) as storages:
        solver.update(mine(A, changed))
    # The groups of the check of the answer depend on the values, and each grouping has a map of its own.
    assert (maps.call_count - groupings.call_count, storages.call_count, kept(M)) == (0, 0, Kept.PROLONGATORS)
    b = normal(body.shape[0])
    assert distance(joined(comm, solver.solve(mine(A, b)).x), spsolve(changed.tocsc(), b)) < 1e-5


@pytest.mark.filterwarnings("ignore:the matrix fixes")
def test_a_zero_that_comes_and_goes_is_no_new_pattern():
    def with_penalty(link):
        matrix = FIRST + sparse.diags_array(1e30 * (np.arange(SIDE**2) < 5))
        matrix[700, 701] = matrix[701, 700] = link
        return matrix

    M = pcg.multigrid(with_penalty(0))
    for link in (-1, 0, -1):
        M.update(pcg.DistributedMatrix.from_root(with_penalty(link), MPI.COMM_SELF))
        assert kept(M)


@pytest.mark.parametrize("variant", ["hscg", "gvcg", "gvcg-shifted"])
@pytest.mark.parametrize("extra", [0, 8, 30, 5000])
def test_a_stale_multigrid_never_runs_to_the_step_limit(variant, extra):
    needed = max(pcg.solve(A, B, variant, M="amg").iterations for A in (FIRST, STRETCHED))
    solver = pcg.Solver(FIRST, M := pcg.multigrid(FIRST), variant, maxiter=needed + extra)
    solver.solve(B)
    solver.update(STRETCHED)
    assert kept(M) and cg(STRETCHED, B, rtol=1e-8, M=M, maxiter=4 * needed)[1]
    result = solver.solve(B)
    assert result.converged and not kept(M) and result.iterations <= min(needed + extra, 3 * needed)
    assert distance(result.x, spsolve(STRETCHED.tocsc(), B)) < 1e-6


def test_a_slow_drift_stays_near_the_steps_of_new_multigrids():
    solver, taken, fresh = pcg.Solver(FIRST, M := pcg.multigrid(FIRST)), 0, 0
    seen = set()
    for k in range(40):
        A = conducting(SIDE, contrast=1.15**k, across=0.88**k)
        solver.update(A)
        taken, fresh = taken + solver.solve(B).iterations, fresh + steps(A, "amg")
        seen.add(kept(M))
    assert taken <= 1.3 * fresh and seen == set(Kept)


def with_moving_square(contrast, count):
    """A square of another material crosses the grid. The pattern is always the same."""
    for left in np.linspace(2, SIDE - 18, count).astype(int):
        k = np.ones((SIDE, SIDE))
        k[16:32, left : left + 16] = contrast
        yield with_conductivities(k)


def steps_over_those_of_new_multigrids(matrices):
    x, solver, taken, fresh = np.cos(np.arange(SIDE**2) / 500), pcg.Solver(matrices[0], "amg"), 0, 0
    for A in matrices:
        solver.update(A)
        taken, fresh = taken + solver.solve(A @ x).iterations, fresh + steps(A, "amg", A @ x)
    return taken / fresh


@pytest.mark.filterwarnings("ignore:.*went on")
def test_steps_past_the_tolerance_count_against_kept_levels():
    assert steps_over_those_of_new_multigrids(list(with_moving_square(1e-9, 20))) <= 1.3


@pytest.mark.filterwarnings("ignore:.*went on")
@pytest.mark.parametrize("count", [4, 8, 12])
@pytest.mark.parametrize("contrast", [1e-9, 1e6])
def test_a_short_sequence_makes_up_for_its_wasted_steps(contrast, count):
    assert steps_over_those_of_new_multigrids(list(with_moving_square(contrast, count))) <= 1.3


def test_unrelated_matrices_soon_get_new_levels_without_a_try():
    solver, taken, fresh = pcg.Solver(FIRST, "amg"), 0, 0
    for seed in range(30):
        solver.update(A := conducting(SIDE, seed, 100, across=1e3 ** (-1) ** seed))
        taken, fresh = taken + solver.solve(B).iterations, fresh + steps(A, "amg")
    assert taken <= 1.15 * fresh


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_a_singular_matrix_may_change_its_scale(factor):
    A, b = conducting(SIDE, contrast=3, held=False), B - B.mean()
    M = pcg.multigrid(A)
    image = M @ b
    M.update(factor * A)
    assert kept(M) == Kept.PROLONGATORS and distance(A @ (factor * M @ b), A @ image) < 1e-6
    assert np.abs(factor * M @ B).max() < 10 * np.abs(image).max()


def test_another_librarys_solver_is_counted_until_the_next_update():
    M = pcg.multigrid(FIRST)
    for A, expected in [(FIRST, Kept.NOTHING), (STRETCHED, Kept.PROLONGATORS), (1.01 * STRETCHED, Kept.NOTHING)]:
        M.update(A)
        assert kept(M) == expected and cg(A, B, rtol=1e-8, M=M)[1] == 0


def test_solvers_that_share_a_multigrid_keep_their_own_matrices():
    M, changed = pcg.multigrid(FIRST), conducting(SIDE, contrast=100)
    first, second = pcg.Solver(FIRST, M), pcg.Solver(FIRST, M)
    before = first.solve(B)
    second.update(changed)
    assert np.array_equal(first.solve(B).x, before.x)
    assert distance(second.solve(B).x, spsolve(changed.tocsc(), B)) < 1e-6
    assert np.array_equal(pcg.solve(changed, B, M=M).x, second.solve(B).x)
    M.update(changed := 3 * changed)
    with mock.patch.object(type(M._updatable), "renew", None):
        second.update(changed)
    assert distance(second.solve(B).x, spsolve(changed.tocsc(), B)) < 1e-6
    # One that was made for another matrix is the user's own choice, and stays.
    image = M @ B
    pcg.Solver(FIRST, M).update(2 * FIRST)
    assert np.array_equal(M @ B, image)


def bits_of_a_sequence(comm, first, nodes, later):
    A, bits = pcg.DistributedMatrix.from_root(first, comm), []
    solver = pcg.Solver(A, M := pcg.multigrid(A, None if comm.rank else nodes), "cgcg", reproducible=True, remember=3)
    for index, matrix in enumerate([first, *later]):
        solver.update(None if comm.rank else matrix)
        result = solver.solve(mine(A, normal(A.shape[0]) + 1e-3 * normal(A.shape[0], index + 1)))
        assert result.converged
        bits.append((kept(M), result.restarts, joined(comm, result.x).tobytes()))
    return bits


def assert_same_bits(comm):
    body, nodes = elastic_body(10, 4, 4)
    noisy, _ = picture(40, 0, shift=1e-3)
    grids = [
        conducting(SIDE, contrast=1.1),
        conducting(SIDE, contrast=9),
        conducting(SIDE, 1, 9),
        STRETCHED,
        2 * STRETCHED,
    ]
    sequences = [
        (FIRST[SHUFFLED][:, SHUFFLED], None, [as_assembled(each)[SHUFFLED][:, SHUFFLED] for each in grids]),
        # This one is coarsened classically.
        (noisy, None, [1.1 * noisy, noisy + sparse.diags_array(noisy.diagonal() * (np.arange(1580) < 9)), 9 * noisy]),
        (body, nodes, [scaled(body, seed, spread) for seed, spread in enumerate([0.02, 0.3, 0.3])]),
        (with_phases(conducting(20)), None, [with_phases(conducting(20, 0, contrast)) for contrast in (1.1, 9, 30)]),
    ]
    # Otherwise such small matrices would keep their order, and their coarse levels would lie on one rank.
    with on_all_levels(), mock.patch.object(ordering, "LEAST_ROWS", 2000):
        assert ordering.better_order(sequences[0][0].sorted_indices()) is not None
        for sequence in sequences:
            bits = bits_of_a_sequence(comm, *sequence)
            assert bits == bits_of_a_sequence(MPI.COMM_SELF, *sequence) and {each for each, *_ in bits} == set(Kept)


@on_ranks(2, slow=3)
def test_a_whole_sequence_has_the_same_bits_on_any_ranks(comm):
    assert_same_bits(comm)


@pytest.mark.slow
@on_ranks(5, 8)
def test_a_whole_sequence_has_the_same_bits_on_many_ranks(comm):
    assert_same_bits(comm)


@pytest.mark.filterwarnings("ignore:multigrid found 3 unknowns")
@pytest.mark.parametrize("M", ["amg", "jacobi", "cholesky", "auto"])
@pytest.mark.parametrize("is_elastic", [False, True])
def test_the_users_arrays_are_neither_changed_nor_kept(M, is_elastic):
    first = elastic_body(10, 4, 4)[0] if is_elastic else conducting(40)
    b, solver = normal(first.shape[0]), None
    for turn in range(4):
        expected = sparse.csr_array(scaled(first, turn, 0.3)).sorted_indices()
        given = expected.copy()
        if solver:
            solver.update(given)
        solver = solver or pcg.Solver(given, M)
        assert all(
            np.array_equal(getattr(given, name), getattr(expected, name)) for name in ("data", "indices", "indptr")
        )
        arrays = [weakref.ref(each if each.base is None else each.base) for each in (given.data, given.indices)]
        given.data[:], given.indices[:] = np.nan, 0
        del given
        assert [each() for each in arrays] == [None, None]
        assert distance(solver.solve(b).x, spsolve(expected.tocsc(), b)) < 1e-5
