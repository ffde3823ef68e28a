"""M="petsc:TYPE" against PETSc's own solver, and our multigrid on a Mat. `make test-petsc` runs these."""

import os
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
from petsc_support import as_mat, as_vec, petsc, solver, theirs
from processes import ROOT, execute, python_on
from sample_systems import assert_solved, elastic_body, laplacian, normal, rigid_motions_of, solved_by_all, with_phases
from scipy import sparse
from stopped_runs import assert_same_run, stopped
from support import as_object, assert_refused, generated, joined, mine, on_ranks, run, run_as_job, solving

import pcg


@on_ranks(1, 2)
def test_the_steps_are_those_of_petscs_cg(comm):
    whole, b = generated("diffusion3d:14"), normal(14**3)
    A = as_mat(whole, comm)
    for kind in ("gamg", "hypre", "icc", "sor", "jacobi"):
        options = {"pc_type": "bjacobi", "sub_pc_type": "icc"} if kind == "icc" else {"pc_type": kind}
        ksp = solver(A, theirs(ksp_rtol=1e-8, **options))
        ksp.solve(as_vec(b, A), A.createVecRight())
        result = pcg.solve(A, as_vec(b, A), "gvcg", M=f"petsc:{kind}")
        assert result.converged and abs(result.iterations - ksp.getIterationNumber()) <= 2, kind
        ksp.destroy()


@on_ranks(2)
def test_petscs_options_tune_it_but_do_not_replace_it(comm):
    A = pcg.DistributedMatrix.from_root(laplacian(40), comm)
    b, options = mine(A, normal(1600)), petsc().Options()
    plain = pcg.solve(A, b, M="petsc:icc").iterations
    options["pc_factor_levels"], options["pc_type"] = 5, "none"
    assert pcg.solve(A, b, M="petsc:icc").iterations < 0.7 * plain
    assert options["pc_type"] == "none"
    del options["pc_factor_levels"], options["pc_type"]
    with pytest.raises(pcg.InputError, match=r"PETSc refuses petsc:nonsense: .*PC type nonsense"):
        pcg.solve(A, b, M="petsc:nonsense")
    assert "pc_type" not in options


@on_ranks(2)
def test_fixed_singular_negative_and_complex_matrices(comm):
    x = normal(900) - normal(900).mean()
    penalized = laplacian(30) + sparse.diags_array(1e30 * (np.arange(900) % 50 == 0))
    for A, exact, options in (
        (laplacian(30, neumann=True), x, {"null_space": "constant"}),
        (-laplacian(30), x, {}),
        (with_phases(laplacian(30)), x + 1j, {}),
        (penalized, x, {"notes": ["the matrix fixes"]}),
    ):
        results = solved_by_all(comm, A, A @ exact, M="petsc:gamg", **options)
        assert_solved(results, exact, 1e-5)
        assert results[0].iterations < 30


@on_ranks(2)
def test_a_mats_near_null_space_serves_both_multigrids(comm):
    whole, nodes = elastic_body(24, 4, 4)
    A = as_mat(whole, comm)
    b = as_vec(normal(whole.shape[0]), A)
    with warnings.catch_warnings(action="ignore"):
        without = [pcg.solve(A, b, M=M).iterations for M in ("amg", "petsc:gamg")]
    coordinates = petsc().Vec().createMPI((b.getLocalSize(), b.getSize()), bsize=3, comm=comm)
    coordinates.setArray(nodes.ravel()[slice(*A.getOwnershipRange())])
    by_coordinates = pcg.solve(A, b, M=pcg.multigrid(A, coordinates)).iterations
    A.setNearNullSpace(petsc().NullSpace().createRigidBody(coordinates))
    results = [pcg.solve(A, b, M=M) for M in ("amg", "petsc:gamg")]
    assert abs(results[0].iterations - by_coordinates) <= 2
    for result, before in zip(results, without, strict=True):
        assert 1.3 * result.iterations < before
        assert np.linalg.norm(normal(whole.shape[0]) - whole @ joined(comm, result.x.array)) < 1e-8 * b.norm()


def test_the_run_command():
    def steps(*flags, **environment):
        finished = run_as_job("--matrix", "A.npz", "--variants", "hscg", "--json", *flags, ranks=2, **environment)
        return as_object(finished)["runs"][0]["iterations"]

    # The middle of its rows falls inside a node.
    whole, nodes = elastic_body(23, 4, 4)
    sparse.save_npz("A.npz", whole)
    np.save("nodes.npy", nodes)
    assert 1.3 * steps("--precond", "petsc:gamg", "--coordinates", "nodes.npy") < steps("--precond", "petsc:gamg")
    assert steps("--precond", "petsc:icc", PETSC_OPTIONS="-pc_factor_levels 3") < steps("--precond", "petsc:icc")
    assert_refused(run("--precond", "petsc:nonsense", ranks=2), "PC type nonsense")


def test_a_run_resumes_on_as_many_ranks_and_no_others():
    flags = "--matrix", "poisson2d:30", "--precond", "petsc:icc", "--variants", "gvcg", "--reproducible"
    run(*flags, "--out", "unbroken.h5", ranks=2)
    stopped(5, *flags, "--out", "run.h5", ranks=2)
    assert_refused(run("--resume", "run.h5", ranks=3), "--precond petsc:icc", "on 2 ranks")
    assert run("--resume", "run.h5", "--out", "resumed.h5", ranks=2).returncode == 0
    assert_same_run("resumed.h5", "unbroken.h5")


def test_a_preconditioner_that_fails_or_is_indefinite_is_blamed():
    # Kershaw's matrix is positive definite, but its incomplete factorization has a negative pivot.
    kershaw = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    sparse.save_npz("A.npz", sparse.csr_array(kershaw))
    flags = "--matrix", "A.npz", "--precond"
    assert_refused(run(*flags, "petsc:ilu", ranks=1), "petsc:ilu is not positive definite")
    assert_refused(
        run_as_job(*flags, "petsc:ilu", ranks=1, PETSC_OPTIONS="-pc_factor_zeropivot 9"), "set-up of petsc:ilu failed"
    )


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGTERM"])
def test_a_signal_still_saves_the_run(name):
    with solving(2, "--precond", "petsc:jacobi") as (job, ranks):
        for process in ranks:
            os.kill(process, getattr(signal, name))
        out, _ = job.communicate(timeout=60)
    assert "interrupted" in out and Path("run.h5").exists()


def test_petsc_starts_on_the_ranks_that_use_it():
    Path("program.py").write_text(
        "import numpy, pcg\n"
        "from mpi4py import MPI\n"
        "from sample_systems import rigid_motions_of, laplacian\n"
        "world = MPI.COMM_WORLD\n"
        "if world.rank == 1:\n"
        "    assert pcg.solve(laplacian(), numpy.ones(400), M='petsc:icc').converged\n"
        "world.Barrier()\n"
        "A = pcg.DistributedMatrix.from_root(laplacian())\n"
        "assert pcg.solve(A, numpy.ones(len(A.rows)), M='petsc:gamg').iterations < 20\n"
        "from petsc4py import PETSc\n"
        "assert PETSc.COMM_WORLD.size == PETSc.Sys.getDefaultComm().size == 2\n"
    )
    finished = execute(python_on(2, "program.py"), 60)
    assert (finished.returncode, finished.stderr) == (0, "")


@on_ranks(1, 2)
def test_a_floating_bodys_null_space_serves_multigrid(comm):
    whole, nodes = elastic_body(30, 20, clamped=False)
    A, b = as_mat(whole, comm), whole @ normal(whole.shape[0])
    motions = np.linalg.qr(rigid_motions_of(nodes))[0]
    A.setNullSpace(petsc().NullSpace().create(vectors=[as_vec(each, A) for each in motions.T], comm=comm))
    known = pcg.multigrid(A, nodes if comm.rank == 0 else None)
    steps = [pcg.solve(A, as_vec(b, A), M=M).iterations for M in (known, pcg.multigrid(A), "amg")]
    assert max(steps) <= steps[0] + 1


def test_the_race_runs():
    finished = execute(python_on(2, ROOT / "drivers" / "answers.py", "elastic:5", "plane:30", "--repeats", 1))
    assert finished.returncode == 0, finished.stderr
    rows = [line.split("|") for line in finished.stdout.splitlines() if line.startswith(("| elastic", "| plane"))]
    assert {row[4].strip() for row in rows} >= {"amg", "jacobi", "gamg", "icc", "boomeramg"}
    assert all(float(row[-2]) < 1.1e-8 for row in rows)
