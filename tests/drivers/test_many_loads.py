"""The run command with several right-hand sides, against SciPy's direct solver."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
from sample_systems import distance, laplacian, normal, rod, with_empty_rows, with_phases
from scipy import io as scipy_io
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import as_object, assert_refused, run, solving

from pcg.analysis import open_run
from pcg.base.words import as_ranges

L, B = laplacian(), normal((400, 11))
EXACT = spsolve(L.tocsc(), B)


def system(matrix=L, loads=B):
    sparse.save_npz("A.npz", matrix)
    np.save("B.npy", loads)
    return "--matrix", "A.npz", "--rhs", "B.npy"


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.parametrize("flags", [(), ("--precond", "amg", "--scale", "diagonal"), ("--precond", "auto")])
def test_it_prints_a_line_for_each_variant_and_saves_all_solutions(ranks, flags):
    finished = run(*system(), *flags, "--rtol", 1e-10, ranks=ranks)
    assert finished.returncode == 0 and not finished.stderr and "11 right-hand sides" in finished.stdout
    assert [line.split()[0] for line in finished.stdout.splitlines() if "converged" in line] == ["hscg", "cgcg", "gvcg"]
    (saved,) = Path("runs").iterdir()
    assert f"solution: {saved}" in finished.stdout and distance(np.load(saved), EXACT) < 1e-8


@pytest.mark.parametrize("ending", ["npy", "mtx", "txt", "csv"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_solutions_read_back_as_guesses(ending, is_complex):
    matrix, loads = (with_phases(L), B + 1j * B[::-1]) if is_complex else (L, B)
    flags, path = (*system(matrix, loads), "--variants", "hscg", "--json"), f"X.{ending}"
    assert as_object(run(*flags, "--rtol", 1e-11, "--save-solution", path))["solution"] == path
    read = {"npy": np.load, "mtx": scipy_io.mmread}.get(ending)
    X = read(path) if read else np.loadtxt(path, loads.dtype, delimiter="," if ending == "csv" else None)
    assert distance(X, spsolve(matrix.tocsc(), loads)) < 1e-9
    assert as_object(run(*flags, "--x0", path, "--x0-variable", "all"))["runs"][0]["iterations"] == [0] * 11


def test_it_names_the_columns_that_failed_and_records_the_hardest():
    loads = B * np.isin(np.arange(11), [1, 2, 3, 6])
    flags = *system(loads=loads), "--maxiter", 20, "--variants", "hscg"
    finished = run(*flags, "--out", "run.h5", ranks=2)
    assert finished.returncode == 1 and "step limit (hscg): columns 2 to 4 and 7, counting from 1" in finished.stdout
    assert "of column 2, the hardest" in finished.stdout
    with open_run("run.h5") as file:
        assert distance(file.runs["hscg"].solution[:], np.load("run-solutions.npy")[:, 1]) < 1e-10
    assert as_object(run(*flags, "--json"), status=1)["runs"][0]["failed_columns"] == [2, 3, 4, 7]
    assert_refused(run("--resume", "run.h5"), "several right-hand sides")


def test_each_x_is_from_a_variant_that_converged():
    Path("stuck.py").write_text(
        "def stuck(space):\n    rho = space.sweep(lambda: space.r @ space.r)().reduce()\n"
        "    while True:\n        yield 1.0, 0.0, rho, rho\n"
    )
    finished = run(*system(), "--variants", "hscg", "stuck.py", "--maxiter", 200, "--save-solution", "X.npy")
    assert finished.returncode == 1 and distance(np.load("X.npy"), EXACT) < 1e-6


def test_fixed_unknowns_and_a_null_space():
    matrix, b, exact = rod()
    assert run(*system(matrix, np.outer(b, [1, -2, 0])), "--save-solution", "X.npy", ranks=2).returncode == 0
    assert distance(np.load("X.npy"), np.outer(exact, [1, -2, 0])) < 1e-6
    floating = laplacian(neumann=True)
    finished = run(*system(floating), "--null-space", "constant", "--save-solution", "Y.npy", ranks=2)
    assert finished.returncode == 0 and finished.stderr.count("pcg: note:") == 1
    assert distance(np.load("Y.npy"), np.linalg.pinv(floating.toarray(), 1e-10) @ B) < 1e-6


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
def test_reproducible_solutions_are_those_of_single_runs_however_they_are_read(form):
    flags = "--matrix", "diffusion3d:7", "--precond", "amg", "--reproducible", "--bits", 40, "--variants", "gvcg"
    scipy_io.mmwrite("B.mtx", form(B[:343, :3]), precision=17)
    np.save("b.npy", B[:343, 2])
    run(*flags, "--rhs", "B.mtx", "--parallel-read", "--save-solution", "X.npy", ranks=3)
    run(*flags, "--rhs", "b.npy", "--save-solution", "x.npy")
    assert np.array_equal(np.load("X.npy")[:, 2], np.load("x.npy"))


def test_bad_input_is_refused_once_and_loses_no_file():
    spoiled = B.copy()
    spoiled[9, 4] = np.nan
    assert_refused(run(*system(loads=spoiled), ranks=2), "column 5 of --rhs", "not finite")
    assert_refused(run(*system(L - sparse.identity(400)), ranks=2), "not positive definite")
    finished = run(*system(with_empty_rows(L, [7]), B * (np.arange(11) > 1)), ranks=2)
    assert_refused(finished, "column 3 of --rhs", "no solution")
    np.save("X0.npy", B[:, :2])
    assert_refused(run(*system(), "--x0", "X0.npy"), "--x0 has 2 columns, for 11 right-hand sides")
    for flag in ("--repeats", "--checkpoint-every"):
        assert_refused(run(*system(), flag, 2, ranks=2), f"{flag} is for one right-hand side")
    Path("run-solutions.npy").write_text("mine")
    assert_refused(run(*system(), "--out", "run.h5", ranks=2), "run-solutions.npy exists")
    assert Path("run-solutions.npy").read_text() == "mine"


def test_a_signal_saves_what_all_columns_have_reached():
    np.save("B.npy", normal((160_000, 8)))
    with solving(2, "--rhs", "B.npy", "--precond", "amg") as (job, ranks):
        os.kill(ranks[-1], signal.SIGTERM)
        out, err = job.communicate(timeout=60)
    assert job.returncode == 1 and "interrupted (slow): columns 1 to 8" in out and "Traceback" not in err, err
    assert "--x0 run-solutions.npy" in out and "gvcg" not in out and np.load("run-solutions.npy").all()


def test_ranges():
    assert [as_ranges(each) for each in ([4], [1, 2], [1, 2, 3, 5, 7, 8])] == ["4", "1 and 2", "1 to 3, 5, 7 and 8"]
