"""pcg.petsc.Auto, and both PCs on nonsymmetric matrices. `make test-petsc` and `make test-newest` run this."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from petsc_support import as_mat, as_vec, ours, petsc, refill, solved, solver
from processes import ROOT, execute, python_on
from sample_systems import conducting, cube, distance, laplacian, normal, plate
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import on_ranks

import pcg


def options(name, kind="cg"):
    return {"ksp_type": kind, "ksp_rtol": 1e-9, "pc_type": "python", "pc_python_type": f"pcg.petsc.{name}"}


def viewed(ksp):
    name = ksp.comm.tompi4py().bcast(str(Path("view.txt").absolute()))
    viewer = petsc().Viewer().createASCII(name, comm=ksp.comm)
    ksp.view(viewer)
    viewer.destroy()
    return ksp.comm.tompi4py().bcast(None if ksp.comm.rank else Path(name).read_text())


def convection(m, peclet):
    flow = peclet / (m + 1) / 2 * sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(m, m))
    return sparse.csr_array(laplacian(m) + sparse.kron(sparse.identity(m), flow))


@on_ranks(1, 2)
def test_the_first_solve_already_has_the_right_choice(comm):
    cases = (
        (laplacian(60) + sparse.identity(3600), "Jacobi", 50),
        (cube(22), "coarsening", 25),
        (plate(50), "Cholesky", 4),
    )
    for whole, shown, most in cases:
        x = normal(whole.shape[0])
        for kind in ("cg", "gmres"):
            ksp = solver(as_mat(whole, comm), options("Auto", kind))
            assert distance(solved(ksp, whole @ (1 + x)), 1 + x) < 1e-5 and ksp.getIterationNumber() < most
            assert shown in viewed(ksp)
    assert comm.size == 1 or "by MUMPS" in viewed(ksp)


@on_ranks(1, 2)
def test_it_is_one_linear_map_during_a_solve(comm):
    ksp, images = solver(as_mat(plate(30), comm), options("Auto")), []
    r = as_vec(normal(900), ksp.getOperators()[0])

    def watch(ksp, step, norm):
        image = r.duplicate()
        ksp.getPC().apply(r, image)
        images.append(image.array.copy())

    ksp.setMonitor(watch)
    for shift in (0, 1e-6, 1.0, 1.0):
        images.clear()
        refill(ksp.getOperators()[0], plate(30) + shift * sparse.identity(900))
        solved(ksp, np.ones(900))
        assert ksp.getConvergedReason() > 0 and all(distance(each, images[0]) < 1e-9 for each in images)
        assert ksp.getIterationNumber() < 8 and ("kept from an earlier" in viewed(ksp)) == (shift == 1e-6)


@on_ranks(1, 2)
def test_a_matrix_that_becomes_hard_gets_a_stronger_m(comm):
    ksp = solver(as_mat(laplacian(80) + sparse.identity(6400), comm), options("Auto", "gmres"))
    for shift in (1.0, 1e-6):
        whole = sparse.csr_array(laplacian(80) + shift * sparse.identity(6400))
        refill(ksp.getOperators()[0], whole)
        assert distance(solved(ksp, np.ones(6400)), spsolve(whole.tocsc(), np.ones(6400))) < 1e-6
        assert ksp.getIterationNumber() < 50 and ("Jacobi" in viewed(ksp)) == (shift == 1)


@on_ranks(1, 2)
def test_under_our_ksp_it_changes_within_the_solve(comm):
    ksp = solver(as_mat(plate(50), comm), options("Auto") | ours("HSCG", pc_type="python", ksp_rtol=1e-7))
    exact, steps = spsolve(plate(50).tocsc(), np.ones(2500)), []
    ksp.setMonitor(lambda ksp, step, norm: steps.append(step))
    for _ in range(2):
        assert distance(solved(ksp, np.ones(2500)), exact) < 1e-6 and ksp.getConvergedReason() > 0
        assert ksp.getIterationNumber() <= 2
    # The first solve began again with the factor.
    assert steps.count(0) == 3 and 4 < max(steps) < 200 and "Cholesky" in viewed(ksp)


@on_ranks(1, 2)
def test_a_null_space_and_an_indefinite_matrix(comm):
    floating, x = conducting(50, held=False), normal(2500)
    A = as_mat(floating, comm)
    A.setNullSpace(petsc().NullSpace().create(constant=True, comm=A.comm))
    assert distance(solved(solver(A, options("Auto")), floating @ x), x - x.mean()) < 1e-6
    shifted = sparse.csr_array(laplacian(30) - 0.05 * sparse.identity(900))
    for kind in ("cg", "gmres"):
        ksp = solver(as_mat(shifted, comm), options("Auto", kind))
        with warnings.catch_warnings(action="ignore"):
            x = solved(ksp, np.ones(900))
        assert ksp.getConvergedReason() < 0 or distance(x, spsolve(shifted.tocsc(), np.ones(900))) < 1e-5


@on_ranks(1, 2)
def test_both_pcs_take_convection_under_gmres(comm):
    for name in ("Multigrid", "Auto"):
        ksp = solver(as_mat(convection(60, 1), comm), options(name, "gmres"))
        for peclet in (1, 10, 0):
            refill(ksp.getOperators()[0], whole := convection(60, peclet))
            assert distance(solved(ksp, np.ones(3600)), spsolve(whole.tocsc(), np.ones(3600))) < 1e-6
            assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() < 30


@on_ranks(1, 2)
def test_cg_never_solves_with_the_symmetric_part_that_a_pc_has_made(comm):
    whole = convection(20, 10)
    A = as_mat(whole, comm)
    ksp = solver(A, options("Multigrid", "gmres"))
    solved(ksp, np.ones(400))
    for matrix in (A, whole)[: 3 - comm.size]:
        with pytest.raises(pcg.InputError, match=r"not symmetric.*GMRES.*pcg.petsc.Auto"):
            pcg.solve(matrix, np.ones(A.getLocalSize()[0]), M=ksp.getPC())
    assert distance(solved(ksp, np.ones(400)), spsolve(whole.tocsc(), np.ones(400))) < 1e-6


@pytest.mark.slow
def test_the_race_under_gmres_runs():
    finished = execute(python_on(1, ROOT / "drivers" / "nonsymmetric.py", "--side", 20))
    rows = [line.strip("| ").split("|") for line in finished.stdout.splitlines() if "| Auto" in line]
    assert len(rows) == 3 and all(float(row[-1]) < 1e-5 for row in rows), finished.stderr
