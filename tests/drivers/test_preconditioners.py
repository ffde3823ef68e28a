"""The run command with multigrid."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.io
from processes import wait_until
from sample_systems import distance, elastic_body, laplacian, normal
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import analyse, as_object, assert_refused, run

from pcg.analysis import open_run
from pcg.base import progress

AMG = "--precond", "amg", "--variants", "hscg", "--force"


def test_the_levels_are_printed_and_recorded():
    finished = run("--matrix", "diffusion3d:20", *AMG, "--out", "run.h5", ranks=2)
    assert (finished.returncode, finished.stderr) == (0, "")
    with open_run("run.h5") as file:
        levels = file.multigrid
        assert levels["rows"][0] == 8000 and levels["nonzeros"][0] == file.nnz and levels["ranks"][::2] == [2, 1]
    assert levels["complexity"] == sum(levels["nonzeros"]) / levels["nonzeros"][0] and levels["set_up_seconds"] > 0
    for shown in (f"{levels['nonzeros'][1]:,}", f"complexity {levels['complexity']:.2f}", "set-up took"):
        assert shown in finished.stdout
    assert as_object(run("--matrix", "diffusion3d:20", *AMG, "--json"))["multigrid"]["rows"] == levels["rows"]
    assert "preconditioned" in as_object(analyse("report", "run.h5", "--json"))["notes"][0]


def test_a_long_set_up_shows_progress(capsys):
    with mock.patch.object(progress, "_on_terminal", lambda: True), progress.ticking("setting up", shown=True):
        wait_until(lambda: "setting up: 00:" in capsys.readouterr().err)


def test_a_long_solve_suggests_auto():
    def suggests(*flags):
        return "--precond auto" in run("--variants", "hscg", *flags).stdout

    assert suggests("--matrix", "poisson2d:150") and suggests("--matrix", "poisson2d:150", "--maxiter", 9)
    assert not suggests("--matrix", "poisson2d:20") and not suggests("--matrix", "poisson2d:150", "--steps", 400)
    assert not suggests("--matrix", "poisson2d:150", "--precond", "amg", "--maxiter", 2)


@pytest.mark.parametrize(
    ("ranks", "name", "scale"), [(None, "x.txt", "none"), (2, "x.npy", "diagonal"), (None, "x.csv", "norm")]
)
def test_coordinates_give_the_rigid_motions(ranks, name, scale):
    body, nodes = elastic_body(24, 4, 4)
    # One node is held by a penalty.
    A = body + sparse.diags_array(1e30 * (np.arange(body.shape[0]) // 3 == 7))
    scipy.io.mmwrite("A.mtx", A)
    np.save("b.npy", normal(A.shape[0]))
    np.save("x.npy", nodes)
    np.savetxt("x.txt", nodes)
    np.savetxt("x.csv", nodes, delimiter=",", header="x,y,z", comments="")
    flags = "--matrix", "A.mtx", "--rhs", "b.npy", "--scale", scale, *AMG, "--json", "--save-solution", "solution.npy"
    without, given = run(*flags, ranks=ranks), run(*flags, "--coordinates", name, ranks=ranks)
    assert without.stderr.count("--coordinates") == 1 and "--coordinates" not in given.stderr
    steps = [as_object(finished)["runs"][0]["iterations"] for finished in (given, without)]
    assert steps[0] < 30 and 1.3 * steps[0] < steps[1] and as_object(given)["multigrid"]["modes"] == 6
    assert distance(np.load("solution.npy"), spsolve(sparse.csc_array(A), normal(A.shape[0]))) < 1e-6


def test_scaling_does_not_cost_steps():
    stiffness = np.random.default_rng(0).choice([1, 1e4], (8, 8)).repeat(6, axis=0).repeat(6, axis=1).ravel()
    links = -sparse.triu(laplacian(48), 1).multiply(np.minimum.outer(stiffness, stiffness))
    scipy.io.mmwrite("A.mtx", -(sparse.csgraph.laplacian(links + links.T) + 1e-3 * sparse.identity(48**2)))
    runs = [run("--matrix", "A.mtx", "--scale", scale, *AMG, "--json") for scale in ("none", "diagonal")]
    plain, scaled = (as_object(finished)["runs"][0]["iterations"] for finished in runs)
    assert scaled <= plain + 5 < 35


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--precond", "ilu"], "unknown preconditioner 'ilu'"),
        (["--precond", "petsc:"], "unknown preconditioner"),
        (["--precond", "petsc:gamg"], "pip install petsc petsc4py"),
        (["--coordinates", "nodes.txt"], "--coordinates is only for"),
        (["--precond", "jacobi", "--block-size", 2], "--block-size is only for"),
        ([*AMG, "--block-size", 5], "does not divide"),
        ([*AMG, "--coordinates", "missing.txt"], "missing.txt"),
        ([*AMG, "--coordinates", "wide.txt"], "3 by 12 numbers"),
        ([*AMG, "--coordinates", "short.txt"], "11 nodes do not fit"),
        ([*AMG, "--coordinates", "nodes.txt", "--block-size", 2], "block size of 2"),
        ([*AMG, "--coordinates", "both.npz"], "--coordinates-variable"),
        ([*AMG, "--coordinates", "nodes.txt", "--save-solution", "nodes.txt"], "named twice"),
    ],
)
def test_bad_flags(flags, cause):
    nodes = normal(36).reshape(12, 3)
    for name, table in (("nodes", nodes), ("wide", nodes.T), ("short", nodes[1:])):
        np.savetxt(f"{name}.txt", table)
    np.savez("both.npz", before=nodes, after=nodes + 1)
    assert_refused(run("--matrix", "poisson2d:6", *flags), cause)
    assert not list(Path().glob("runs/*.h5"))


def test_bad_coordinates_are_told_once_on_several_ranks():
    np.savetxt("nodes.txt", normal(33).reshape(11, 3))
    assert_refused(run("--matrix", "poisson2d:6", *AMG, "--coordinates", "nodes.txt", ranks=2), "do not fit")


def test_the_settings_are_flags():
    flags = "--amg-coarsening", "classical", "--amg-threshold", 0.5, "--amg-sweeps", 4
    usual, chosen = (as_object(run("--matrix", "diffusion3d:14", *AMG, "--json", *each)) for each in ((), flags))
    assert (usual["multigrid"]["coarsening"], chosen["multigrid"]["coarsening"]) == ("aggregation", "classical")
    assert chosen["runs"][0]["iterations"] < 0.7 * usual["runs"][0]["iterations"]
    for flag, value in (("--amg-coarsening", "fast"), ("--amg-threshold", 2), ("--amg-sweeps", 0)):
        assert_refused(run(*AMG, flag, value), flag)
    assert_refused(run("--precond", "jacobi", "--amg-sweeps", 2), "--amg-sweeps is only for --precond amg or auto")


@pytest.mark.parametrize(
    ("matrix", "name", "shown"), [("poisson2d:20", "jacobi", "Jacobi was kept"), ("poisson2d:300", "amg", "complexity")]
)
def test_auto_records_all_variants_with_the_m_that_it_chose(matrix, name, shown):
    flags = "--precond", "auto", "--amg-coarsening", "classical", "--record", "summary", "--out", "run.h5"
    finished = run("--matrix", matrix, "--solution", "ones", *flags, ranks=2)
    assert (finished.returncode, finished.stderr) == (0, "") and shown in finished.stdout
    with open_run("run.h5") as file:
        assert file.preconditioner == name and [each.iterations < 70 for each in file.runs.values()] == [True] * 3
        assert name == "jacobi" or file.multigrid["coarsening"] == "classical"
    assert sorted(path.name for path in Path().glob("*run*")) == ["run.h5", "run.png"]
