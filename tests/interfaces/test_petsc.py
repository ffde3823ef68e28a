"""Both directions, on 2 ranks. `make test-petsc` runs these."""

import re
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from petsc_support import CONTEXTS, as_mat, as_vec, ours, petsc, solver
from support import generated, joined, on_ranks

import pcg


def system(comm, shift=0.0):
    whole = generated("diffusion3d:7")
    A = as_mat(whole, comm)
    A.shift(shift)
    return petsc(), A, as_vec(whole @ np.cos(np.arange(343)), A), A.createVecRight()


@on_ranks(2)
def test_solve_takes_petscs_objects(comm):
    PETSc, A, b, x0 = system(comm)
    pc = solver(A, {"pc_type": "bjacobi", "sub_pc_type": "icc"}).getPC()
    steps = []
    for mat, M in ((A, None), (A, "jacobi"), (A, pc), (A.convert("baij", PETSc.Mat()), None)):
        result = pcg.solve(mat, b, "gvcg", x0=x0, M=M)
        assert result.converged and result.x.getOwnershipRange() == A.getOwnershipRange()
        np.testing.assert_allclose(joined(comm, result.x.array), np.cos(np.arange(343)), atol=1e-6)
        steps.append(result.iterations)
    assert steps[2] < steps[0] == steps[3]

    converted = A.getAttr("pcg")[1]
    pcg.solve(A, b)
    assert A.getAttr("pcg")[1] is converted
    A.scale(2)
    np.testing.assert_allclose(joined(comm, pcg.solve(A, b).x.array), np.cos(np.arange(343)) / 2, atol=1e-6)


@on_ranks(2)
def test_each_variant_follows_its_counterpart(comm):
    PETSc, A, b, x = system(comm)
    for context, counterpart in CONTEXTS.items():
        for pc in ("none", "jacobi"):
            common = {"pc_type": pc, "ksp_rtol": 1e-9, "ksp_norm_type": "unpreconditioned"}
            peer = {"ksp_type": counterpart, **common}
            peer |= {"ksp_cg_single_reduction": True} if context == "CGCG" else {}
            histories = []
            for options in (ours(context, **common), peer):
                ksp, norms = solver(A, options), []
                ksp.setMonitor(lambda ksp, step, norm, norms=norms: norms.append(norm))
                ksp.solve(b, x)
                assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
                assert (b - A * x).norm() < 1.01e-9 * b.norm()
                histories.append((norms[:15], ksp.getIterationNumber()))
            np.testing.assert_allclose(histories[0][0], histories[1][0], rtol=1e-8)
            assert histories[0][1] == pytest.approx(histories[1][1], abs=1)


@on_ranks(2)
def test_the_programs_settings_and_reasons(comm):
    PETSc, A, b, x = system(comm)
    reasons = PETSc.KSP.ConvergedReason

    def outcome(ksp):
        ksp.solve(b, x)
        return ksp.getConvergedReason(), ksp.getIterationNumber()

    assert outcome(solver(A, ours("GVCG", ksp_max_it=3))) == (reasons.DIVERGED_MAX_IT, 3)
    with pytest.warns(RuntimeWarning, match="rounding errors keep"):
        assert outcome(solver(A, ours("GVCG", ksp_rtol=1e-30)))[0] == reasons.DIVERGED_BREAKDOWN
    assert outcome(solver(A, ours("GVCG", ksp_rtol=1e-30, ksp_atol=1e-7)))[0] == reasons.CONVERGED_ATOL
    assert outcome(solver(A, ours("GVCG", ksp_initial_guess_nonzero=True))) == (reasons.CONVERGED_RTOL, 0)
    assert outcome(solver(system(comm, -3)[1], ours("HSCG")))[0] == reasons.DIVERGED_INDEFINITE_MAT

    ksp = solver(A, ours("PipePRCG", pc_type="gamg", ksp_norm_type="unpreconditioned"))
    ksp.setConvergenceHistory()
    ksp.setMonitor(lambda ksp, step, norm: np.testing.assert_allclose(ksp.buildResidual().norm(), norm, rtol=1e-6))
    assert outcome(ksp)[1] == len(ksp.getConvergenceHistory()) - 1 < 12

    ksp = solver(A, ours("CGCG"))
    ksp.setConvergenceTest(lambda ksp, step, norm: reasons.CONVERGED_ITS if step == 30 else reasons.ITERATING)
    assert outcome(ksp) == (reasons.CONVERGED_ITS, 30)


@on_ranks(2)
def test_the_released_options_reach_the_solve(comm):
    PETSc, A, b, x = system(comm)
    database, solutions = PETSc.Options(), []
    for options in ({"shift": 0.25}, {"shift": 0.5}, {"shift": 0.5, "reproducible": True}):
        for name, value in options.items():
            database[f"pcg_{name}"] = value
        solver(A, ours("GVCGShifted", pc_type="none", ksp_rtol=1e-8)).solve(b, x)
        assert np.array_equal(x.array, pcg.solve(A, b, "gvcg-shifted", **options).x.array)
        solutions.append(joined(comm, x.array).tobytes())
    assert len(set(solutions)) == 3


@on_ranks(2)
def test_petscs_own_monitors_see_every_iterate(comm):
    _, A, b, x = system(comm)
    options = {"ksp_monitor_true_residual": "ascii:norms.txt", "ksp_rtol": 1e-6, "ksp_norm_type": "unpreconditioned"}
    ksp = solver(A, ours("GVCG", **options))
    ksp.solve(b, x)
    steps = ksp.getIterationNumber()
    ksp.destroy()
    comm.Barrier()
    updated, true = np.array(
        re.findall(r"resid norm (\S+) true resid norm (\S+)", Path("norms.txt").read_text()), float
    ).T
    assert len(true) == steps + 1 > 10
    np.testing.assert_allclose(true, updated, rtol=1e-6)


@on_ranks(2)
def test_petscs_jacobi_runs_inside_the_sweeps_with_its_options(comm):
    _, A, b, _ = system(comm)
    work = A.createVecs()
    for kind in ("diagonal", "rowmax"):
        pc = solver(A, {"pc_type": "jacobi", "pc_jacobi_type": kind}).getPC()

        def called_out(r, pc=pc):
            work[0].setArray(r)
            pc.apply(*work)
            return work[1].array.copy()

        options = {"rtol": 0, "maxiter": 9, "reproducible": True}
        expected = pcg.solve(A, b, M=called_out, **options).x.array
        with mock.patch("pcg.interfaces.preconditioner_argument.FunctionPreconditioner", None):
            assert np.array_equal(pcg.solve(A, b, M=pc, **options).x.array, expected)
