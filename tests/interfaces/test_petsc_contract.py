"""What a PETSc program may expect of any KSP, beside PETSc's own cg. `make test-petsc` runs these."""

import gc
import itertools
import re
import warnings
from unittest import mock

import numpy as np
import pytest
from petsc_support import CONTEXTS, as_mat, as_vec, ours, petsc, solver, theirs
from sample_systems import distance, laplacian, normal, rod, scaled_by, springs, with_identity_rows
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import joined, on_ranks, shared_system

import pcg

L, B = laplacian(), normal(400)


def outcome(A, b, options, x=None):
    ksp = solver(A, options)
    x = A.createVecRight() if x is None else x
    ksp.solve(b, x)
    return ksp.getConvergedReason(), ksp.getIterationNumber(), joined(A.comm.tompi4py(), x.array)


@on_ranks(1, 2)
def test_no_solve_leaves_an_object_behind(comm):
    """A communicator lives as long as any PETSc object on it, so its end shows that all of them are gone."""
    from mpi4py import MPI

    freed = []
    key = MPI.Comm.Create_keyval(delete_fn=lambda *arguments: freed.append(True))
    gc.disable()
    for turn, context in enumerate(list(CONTEXTS) * 2):
        own = comm.Dup()
        A = as_mat(L, own)
        A.comm.tompi4py().Set_attr(key, True)
        if turn % 2:
            A.convert("baij")
        b, x = as_vec(B, A), A.createVecRight()
        ksp = solver(A, ours(context, pc_type=["jacobi", "bjacobi", "none"][turn % 3]))
        ksp.solve(b, x)
        ksp.solveTranspose(b, x)
        pc = ksp.getPC()
        result = pcg.solve(A, b, M=pc)
        assert ksp.getConvergedReason() > 0 and result.converged
        for each in (result.x, pc, ksp, b, x, A):
            each.destroy()
        own.Free()
        assert len(freed) == turn + 1


@on_ranks(1, 2)
def test_values_that_change_in_place_are_seen(comm):
    A = as_mat(L, comm)
    b, x = as_vec(B, A), A.createVecRight()
    ksp = solver(A, ours("GVCG", pc_type="none", ksp_rtol=1e-10))
    ksp.solve(b, x)
    if comm.size == 1:
        values = L.data.copy()
        A = petsc().Mat().createAIJWithArrays(L.shape, (L.indptr.astype("i"), L.indices.astype("i"), values), comm=comm)
        ksp.setOperators(A)
        ksp.solve(b, x)
        values[values > 0] += 1
    else:
        A.getDiagonalBlock().shift(1)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert distance(joined(comm, x.array), spsolve(L + sparse.eye_array(400), B)) < 1e-9


@on_ranks(1, 2)
def test_a_copy_cannot_vouch_for_x(comm):
    A = as_mat(L, comm)
    b, x = as_vec(B, A), A.createVecRight()
    ksp = solver(A, ours("HSCG", pc_type="none"))
    ksp.setMonitor(lambda ksp, step, norm: step == 3 and A.getDiagonalBlock().scale(3))
    notes_of(ksp.solve, b, x)
    assert ksp.getConvergedReason() < 0 or (b - A * x).norm() < 1e-5 * b.norm()


@on_ranks(1, 2)
def test_the_null_space_of_a_mat_with_multigrid(comm):
    neumann, rhs = laplacian(neumann=True), B - B.mean()
    A, exact = as_mat(neumann, comm), np.linalg.pinv(neumann.toarray(), 1e-10) @ rhs
    for null_space in ({"constant": True}, {"vectors": [as_vec(np.full(400, 0.05), A)]}):
        A.setNullSpace(petsc().NullSpace().create(comm=comm, **null_space))
        options = {"pc_type": "gamg", "mg_coarse_pc_type": "svd", "ksp_rtol": 1e-9}
        for settings in (options, {"pc_type": "gamg", "ksp_rtol": 1e-9}):
            steps = outcome(A, as_vec(rhs, A), theirs(**options))[1]
            for context in CONTEXTS:
                reason, our_steps, x = outcome(A, as_vec(rhs, A), ours(context, **settings))
                assert reason > 0 and our_steps <= steps + 3, (context, settings, reason, our_steps, steps)
                assert abs(x.mean()) < 1e-13 and distance(x, exact) < 1e-7


@on_ranks(1, 2)
def test_x_does_not_run_off_when_petscs_test_sees_divergence(comm):
    neumann = laplacian(neumann=True)
    A, exact = as_mat(neumann, comm), np.linalg.pinv(neumann.toarray(), 1e-10) @ B
    with pytest.warns(RuntimeWarning, match="null space"):
        reason, steps, x = outcome(A, as_vec(B, A), ours("HSCG"))
    assert (reason, steps) == outcome(A, as_vec(B, A), theirs())[:2]
    assert np.linalg.norm(x) < 10 * np.linalg.norm(exact)


@on_ranks(1, 2)
def test_rows_that_petsc_zeroes(comm):
    A, fixed = as_mat(L, comm), np.arange(0, 400, 20, dtype="i")
    A.zeroRows(fixed, 1.0)
    whole = L.tolil()
    whole[fixed] = sparse.eye_array(400).tolil()[fixed]
    with warnings.catch_warnings(record=True, action="always") as notes:
        for context in CONTEXTS:
            reason, _, x = outcome(A, as_vec(B, A), ours(context, ksp_rtol=1e-11))
            assert reason > 0 and distance(x, spsolve(whole.tocsc(), B)) < 1e-9
    assert len(notes) == 1 and "fixes 20 unknowns" in str(notes[0].message)

    ksp, x = solver(A, ours("GVCG", ksp_rtol=1e-11)), A.createVecRight()
    ksp.solveTranspose(as_vec(B, A), x)
    assert ksp.getConvergedReason() > 0 and distance(joined(comm, x.array), spsolve(whole.T.tocsc(), B)) < 1e-9


@on_ranks(1, 2)
def test_penalty_rows_and_negative_matrices_in_any_storage(comm):
    matrix, rhs, exact = rod()
    for kind, sign, guess in itertools.product(("aij", "baij", "sbaij"), (1, -1), (False, True)):
        A = as_mat(sign * matrix, comm)
        A.setOption(petsc().Mat.Option.SYMMETRIC, True)
        A.convert(kind)
        options = ours("GVCG", ksp_rtol=1e-9, ksp_initial_guess_nonzero=guess)
        with pytest.warns(RuntimeWarning, match="2 unknowns by a penalty"):
            reason, _, x = outcome(A, as_vec(sign * rhs, A), options, as_vec(np.ones(50), A))
        assert reason > 0 and distance(x, exact) < 1e-8, (kind, sign, guess, reason)

        A = as_mat(sign * L, comm)
        A.setOption(petsc().Mat.Option.SYMMETRIC, True)
        A.convert(kind)
        for pc in ("none", "jacobi"):
            reason, _, x = outcome(A, as_vec(sign * B, A), options | {"pc_type": pc})
            assert reason > 0 and distance(x, spsolve(L, B)) < 1e-7, (kind, sign, pc, reason)


@on_ranks(1, 2)
def test_newtons_method_with_finite_differences(comm):
    PETSc, database = petsc(), petsc().Options()
    A = as_mat(L, comm)
    b = as_vec(B, A)

    def residual(snes, u, f):
        A.mult(u, f)
        f.array += u.array_r**3 - b.array_r

    def jacobian(snes, u, J, P):
        A.copy(P)
        P.setDiagonal(A.getDiagonal() + 3 * u * u)
        J.assemble()

    def newton(options):
        options = {"snes_mf_operator": True, "snes_rtol": 1e-10, **options}
        for name, value in options.items():
            database[name] = value
        snes, u = PETSc.SNES().create(comm), A.createVecRight()
        snes.setFunction(residual, A.createVecLeft())
        snes.setJacobian(jacobian, A.copy())
        snes.setFromOptions()
        snes.solve(None, u)
        for name in options:
            del database[name]
        return snes.getConvergedReason(), snes.getIterationNumber(), joined(comm, u.array)

    _, steps, exact = newton(theirs("pipecg"))
    for context in CONTEXTS:
        for options in ({}, {"ksp_rtol": 1e-30, "pcg_accept_accuracy_limit": True}):
            reason, our_steps, u = newton(ours(context, **options))
            assert reason > 0 and our_steps <= steps + 1 and distance(u, exact) < 1e-8, (context, options, reason)
    with pytest.warns(RuntimeWarning, match="pcg_accept_accuracy_limit"):
        assert newton(ours("GVCG", ksp_rtol=1e-30))[0] == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE


@on_ranks(1, 2)
def test_petscs_convergence_test_and_its_options_decide(comm):
    A = as_mat(L, comm)
    b, guess = as_vec(B, A), 100 * normal(400, 1)
    with_guess = {"ksp_initial_guess_nonzero": True}
    for options in (
        {"ksp_rtol": 1e-2, "ksp_min_it": 45},
        {"ksp_convergence_test": "skip", "ksp_max_it": 70},
        {"ksp_convergence_test": "skip", "ksp_max_it": 300},
        {"ksp_norm_type": "none", "ksp_max_it": 30},
        {"ksp_divtol": 2, **with_guess},
        {"ksp_converged_use_initial_residual_norm": True, **with_guess},
        {"ksp_converged_use_min_initial_residual_norm": True, **with_guess},
        {"ksp_converged_maxits": True, "ksp_max_it": 7},
        with_guess,
    ):
        expected = outcome(A, b, theirs(**options), as_vec(guess, A))
        for context in ("HSCG", "GVCG"):
            found = outcome(A, b, ours(context, **options), as_vec(guess, A))
            assert found[:2] == expected[:2] and distance(found[2], expected[2]) < 1e-7, (
                options,
                found[:2],
                expected[:2],
            )


@on_ranks(1, 2)
def test_the_transpose_is_solved_and_eigenvalues_are_refused(comm):
    A = as_mat(L, comm)
    ksp, x = solver(A, ours("GVCG", ksp_rtol=1e-11)), A.createVecRight()
    ksp.solveTranspose(as_vec(B, A), x)
    assert ksp.getConvergedReason() > 0 and distance(joined(comm, x.array), spsolve(L, B)) < 1e-9

    for ask in ("setComputeEigenvalues", "setComputeSingularValues"):
        ksp = solver(A, ours("HSCG"))
        getattr(ksp, ask)(True)
        with pytest.raises((pcg.InputError, petsc().Error)) as refusal:
            ksp.solve(as_vec(B, A), x)
        assert "no way to supply eigenvalues" in f"{refusal.value} {refusal.value.__cause__}"
        del refusal


@on_ranks(1, 2)
def test_failures_have_petscs_reasons(comm):
    reasons, A = petsc().KSP.ConvergedReason, as_mat(L, comm)
    signs = as_vec(np.where(np.arange(400) % 3, 1.0, -1.0), A)
    # Definite, but the first pivot is too small for a factorization that may not shift it.
    unfactorable = {"pc_type": "bjacobi", "sub_pc_type": "lu", "sub_pc_factor_zeropivot": 10}

    class Indefinite:
        def apply(self, pc, source, target):
            target.pointwiseMult(signs, source)

    def reason(options, rhs=B, pc=None):
        ksp = solver(A, options)
        if pc:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(pc)
        ksp.solve(as_vec(rhs, A), A.createVecRight())
        return ksp.getConvergedReason()

    for options in (theirs(), *map(ours, CONTEXTS)):
        assert reason(options, np.where(np.arange(400) == 399, np.nan, B)) == reasons.DIVERGED_NANORINF
        assert reason(options, pc=Indefinite()) == reasons.DIVERGED_INDEFINITE_PC
        assert reason(options | unfactorable) == reasons.DIVERGED_PCSETUP_FAILED, options


@on_ranks(1, 2)
def test_a_ksp_keeps_its_solver_until_something_changes(comm):
    from pcg.interfaces import ksp_solver

    A = as_mat(L, comm)
    b, x, ksp = as_vec(B, A), A.createVecRight(), solver(A, ours("GVCG", ksp_rtol=1e-10))

    def set_ups_for(matrix):
        with mock.patch.object(ksp_solver, "Engine", wraps=ksp_solver.Engine) as made:
            ksp.solve(b, x)
        assert distance(joined(comm, x.array), spsolve(matrix, B)) < 1e-7
        return made.call_count

    assert [set_ups_for(L), set_ups_for(L)] == [1, 0]
    ksp.setTolerances(rtol=1e-11)
    assert set_ups_for(L) == 0
    A.shift(1.0)
    shifted = L + sparse.eye_array(400)
    assert [set_ups_for(shifted), set_ups_for(shifted)] == [1, 0]
    ksp.getPC().setType("bjacobi")
    assert [set_ups_for(shifted), set_ups_for(shifted)] == [1, 0]
    petsc().Options()["pcg_reproducible"] = True
    assert [set_ups_for(shifted), set_ups_for(shifted)] == [1, 0]


def notes_of(action, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return action(*arguments), [str(each.message) for each in caught]


@on_ranks(1, 2)
def test_identity_rows_are_set_first_unless_the_steps_are_fixed(comm):
    held = np.arange(0, 400, 20)
    for unit, guess in itertools.product((1e-9, 2e11), (False, True)):
        whole, rhs = with_identity_rows(unit * L, held), unit * B
        rhs[held] = 3
        A = as_mat(whole, comm)
        options = ours("GVCG", ksp_rtol=1e-9, pc_type="none", ksp_initial_guess_nonzero=guess)
        (reason, _, x), notes = notes_of(outcome, A, as_vec(rhs, A), options, as_vec(np.ones(400), A))
        assert reason > 0 and distance(x, spsolve(whole, rhs)) < 1e-7 and not notes

    A, options = as_mat(with_identity_rows(9 * L, held), comm), {"ksp_max_it": 3, "pc_type": "none"}
    for fixed in ({"ksp_convergence_test": "skip"}, {"ksp_norm_type": "none"}):
        expected, found = (outcome(A, as_vec(B, A), each | options | fixed) for each in (theirs(), ours("HSCG")))
        assert found[:2] == expected[:2] and distance(found[2], expected[2]) < 1e-12


@on_ranks(1, 2)
def test_a_soft_layer_beside_identity_rows_converges(comm):
    whole, rhs = shared_system("identity-soft")
    A = as_mat(whole, comm)
    reason, _, x = outcome(A, as_vec(rhs, A), ours("HSCG", ksp_rtol=1e-11))
    assert reason > 0 and distance(x, spsolve(whole, rhs)) < 1e-6


@on_ranks(1, 2)
def test_a_wrong_x_and_an_accuracy_limit_are_each_told_once(comm):
    def twice(whole, rhs, options):
        A = as_mat(whole, comm)
        ksp = solver(A, options)
        for factor in (1, 3):
            ksp.solve(as_vec(factor * rhs, A), A.createVecRight())
        return ksp.getConvergedReason(), ksp.getIterationNumber()

    plain = ours("HSCG", ksp_norm_type="unpreconditioned")
    (reason, _), (note,) = notes_of(twice, *springs(), plain)
    assert reason > 0 and "went on" in note
    (reason, _), (note,) = notes_of(twice, *springs(), plain | {"ksp_max_it": 12})
    assert reason == petsc().KSP.ConvergedReason.DIVERGED_MAX_IT and "wrong by at least" in note
    (reason, _), (note,) = notes_of(twice, L, B, ours("GVCG", ksp_rtol=1e-20))
    assert reason == petsc().KSP.ConvergedReason.DIVERGED_BREAKDOWN
    assert re.search(r"true residual at \d\.\de-1\d .*-pcg_accept_accuracy_limit", note)


@on_ranks(1, 2)
def test_the_norm_type_none_runs_all_steps(comm):
    A = as_mat(L, comm)
    b, options = as_vec(B, A), {"ksp_norm_type": "none", "ksp_max_it": 70}
    for test in ({}, {"ksp_convergence_test": "skip"}):
        expected, found = (outcome(A, b, each | options | test) for each in (theirs(), ours("HSCG")))
        assert found[:2] == expected[:2] and found[1] == 70 and distance(found[2], expected[2]) < 1e-9


@on_ranks(1, 2)
def test_the_norm_type_and_its_default_are_those_of_petscs_cg(comm):
    A = as_mat(scaled_by(L, np.linspace(1, 3, 400)), comm)

    def norms_of(options, by_call=None):
        ksp = solver(A, options)
        if by_call:
            ksp.setNormType(getattr(petsc().KSP.NormType, by_call.upper()))
        ksp.setConvergenceHistory()
        ksp.solve(as_vec(B, A), A.createVecRight())
        return ksp.getConvergenceHistory()

    for pc in ("jacobi", "bjacobi"):
        for norm in (None, "preconditioned", "unpreconditioned", "natural"):
            options = {"pc_type": pc} | ({"ksp_norm_type": norm} if norm else {})
            expected = norms_of({"ksp_type": "cg", **options})
            # Deep's default is that of pipelcg.
            for context in (name for name in CONTEXTS if norm or name != "Deep"):
                np.testing.assert_allclose(norms_of(ours(context, **options)), expected, rtol=1e-4, err_msg=context)
            np.testing.assert_allclose(norms_of(ours("HSCG", pc_type=pc), norm), expected, rtol=1e-4)


@on_ranks(1, 2)
def test_our_options_outlast_their_deletion(comm):
    A = as_mat(L, comm)
    reason = outcome(A, as_vec(B, A), ours("GVCG", ksp_rtol=1e-30, pcg_accept_accuracy_limit=True))[0]
    assert reason == petsc().KSP.ConvergedReason.CONVERGED_HAPPY_BREAKDOWN


@on_ranks(1, 2)
def test_eisenstats_trick_is_refused_before_it_changes_b(comm):
    A = as_mat(L, comm)
    with pytest.raises((pcg.InputError, petsc().Error)) as refusal:
        solver(A, ours("HSCG", pc_type="eisenstat"))
    assert "-pc_type eisenstat" in f"{refusal.value} {refusal.value.__cause__}"
    del refusal
    assert outcome(A, as_vec(B, A), ours("HSCG", pc_type="sor", pc_sor_local_symmetric=True))[0] > 0


@on_ranks(1, 2)
def test_a_null_space_that_is_given_by_a_function(comm):
    whole = sparse.block_diag([laplacian(10, neumann=True)] * 2)
    A, halves = as_mat(whole, comm), np.kron(np.eye(2), np.full(100, 0.1))
    basis = [as_vec(each, A) for each in halves]

    def remove(null_space, vector):
        for each in basis:
            vector.axpy(-vector.dot(each), each)

    null_space = petsc().NullSpace().create(comm=comm)
    null_space.setFunction(remove)
    A.setNullSpace(null_space)
    (reason, _, x), (note,) = notes_of(outcome, A, as_vec(B[:200] + 1, A), ours("GVCG", ksp_rtol=1e-10))
    assert reason > 0 and distance(x, np.linalg.pinv(whole.toarray(), 1e-10) @ B[:200]) < 1e-7
    assert "lies in the null space" in note
