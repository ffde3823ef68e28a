"""The solver that is set up once: a later solve must not depend on an earlier one, and must repeat no set-up."""

import gc
import weakref
from unittest import mock

import numpy as np
import pytest
from sample_systems import laplacian, normal, rod
from scipy.sparse.linalg import LinearOperator, spsolve
from support import mine, on_ranks

import pcg
from pcg.matrices.stored import StoredMatrix
from pcg.preconditioners.multigrid.hierarchy import Hierarchy
from pcg.space.workspace import Workspace
from pcg.variants import VARIANTS

L = laplacian()
TOLERANCES = {"rtol": 1e-10, "maxiter": 400}


def same(first, second):
    return (first.x.tobytes(), first.iterations, first.reason) == (second.x.tobytes(), second.iterations, second.reason)


def calls_of(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@on_ranks(1, slow=3)
def test_a_later_solve_has_the_bits_of_a_new_solver_and_repeats_no_set_up(comm):
    A = pcg.DistributedMatrix.from_root(L, comm)
    for M in (None, pcg.multigrid(A)):
        for variant in VARIANTS:
            solver = pcg.Solver(A, M, variant, **TOLERANCES)
            # These leave other units, another guess, and overflowed vectors behind.
            solver.solve(mine(A, 1e100 * normal(400)), mine(A, normal(400, 1)))
            solver.solve(mine(A, normal(400)), rtol=0)
            b = mine(A, normal(400, 2))
            with calls_of(Workspace, "sweep") as traced, calls_of(Workspace, "vector") as allocated:
                again = solver.solve(b)
            assert (traced.call_count, allocated.call_count) == (0, 0)
            assert again.converged and same(again, pcg.Solver(A, M, variant, **TOLERANCES).solve(b))


@pytest.mark.filterwarnings("ignore:the matrix fixes")
def test_each_solve_sets_its_own_fixed_unknowns():
    matrix, b, solution = rod()
    solver = pcg.Solver(-matrix, **TOLERANCES)
    for factor in (1, -3):
        np.testing.assert_allclose(solver.solve(factor * b).x, -factor * solution, rtol=1e-9)


@on_ranks(1, 2)
def test_it_serves_again_after_an_error(comm):
    A, calls = pcg.DistributedMatrix.from_root(L, comm), []

    def fails_once(r):
        calls.append(None)
        if len(calls) == 5 and comm.rank == 0:
            raise KeyError("once")
        return r / 4

    solver, b = pcg.Solver(A, fails_once, "gvcg", **TOLERANCES), mine(A, normal(400))
    with pytest.raises(KeyError, match="once"):
        solver.solve(b)
    with pytest.raises(pcg.InputError, match="not finite"):
        solver.solve(np.nan * b)
    assert same(solver.solve(b), pcg.Solver(A, fails_once, "gvcg", **TOLERANCES).solve(b))


def test_a_functions_sign_is_found_in_each_solve():
    signs = {"A": 1, "M": 1}
    A = LinearOperator(L.shape, lambda x: signs["A"] * (L @ x), dtype=float)
    solver = pcg.Solver(A, lambda r: signs["M"] * r, **TOLERANCES)
    for signs["A"], signs["M"] in ((-1, -1), (1, 1), (-1, 1), (1, 1)):
        np.testing.assert_allclose(solver.solve(normal(400)).x, signs["A"] * spsolve(L, normal(400)), atol=1e-7)


def test_a_sweep_that_reads_outside_values_is_traced_again():
    settings = mock.Mock(damping=0.1)

    def richardson(space):
        A, x, r, s = space.A, space.x, space.r, space.vector()

        @space.sweep
        def advance():
            s[:] = A @ r
            x[:] = x + settings.damping * r
            r[:] = r - settings.damping * s

        while True:
            yield 1.0, 0.0, 1.0, 1.0
            advance()

    solver = pcg.Solver(L, None, richardson, rtol=0, maxiter=1)
    for settings.damping in (0.1, 0.2):
        np.testing.assert_allclose(solver.solve(normal(400)).x, settings.damping * normal(400))


@on_ranks(1, 2)
def test_a_dropped_solver_frees_its_vectors_without_the_collector(comm):
    A, memory = pcg.DistributedMatrix.from_root(L, comm), []

    def watched(space):
        memory.append(weakref.ref(space.x.local.base))
        yield from VARIANTS["gvcg"](space)

    gc.disable()
    try:
        solver = pcg.Solver(A, "amg", watched)
        result = solver.solve(mine(A, normal(400)))
        assert memory[0]() is not None
        del solver
        assert result.converged and memory[0]() is None
    finally:
        gc.enable()


def test_a_multigrid_of_the_same_entries_lends_its_matrix_and_no_other_does():
    M, b = pcg.multigrid(L), normal(400)
    with calls_of(StoredMatrix, "__init__") as stored, calls_of(Hierarchy, "map_in") as fused:
        assert same(pcg.solve(L.tocoo(), b, M=M), pcg.solve(L.copy(), b, M=M))
    assert (stored.call_count, fused.call_count) == (0, 2)

    for row, column in ((7, 7), (7, 8)):
        changed = L.copy()
        changed[row, column] = changed[column, row] = 1.01 * L[row, column]
        np.testing.assert_allclose(pcg.solve(changed, b, M=M, rtol=1e-12).x, spsolve(changed, b), atol=1e-9)
    np.testing.assert_allclose(pcg.solve(-L, b, M=M, rtol=1e-12).x, -spsolve(L, b), atol=1e-9)
