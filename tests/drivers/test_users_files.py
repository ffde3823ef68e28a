"""Nothing of the user's is replaced unasked, and their text stays text."""

import csv
import os
import shlex
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from sample_systems import distance, laplacian, normal
from scipy.sparse.linalg import spsolve
from stopped_runs import stopped
from support import analyse, as_object, assert_refused, run, shared_matrix

import pcg

A, B = laplacian(10), normal(100)
X = spsolve(A, B)


def write_system(folder="."):
    Path(folder).mkdir(parents=True, exist_ok=True)
    scipy.io.mmwrite(f"{folder}/A.mtx", A)
    np.savetxt(f"{folder}/b.txt", B)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("run_file", ["run.h5", "runs/run.h5"])
@pytest.mark.parametrize("names", ["relative", "whole"])
@pytest.mark.parametrize("is_moved", [False, True])
def test_a_job_resumes_in_a_copy_of_its_folder_and_touches_nothing_else(run_file, names, is_moved, monkeypatch):
    top = Path.cwd()
    write_system("job")
    monkeypatch.chdir("job")
    paths = [Path(name).absolute() if names == "whole" else name for name in ("A.mtx", "b.txt", "x.npy", run_file)]
    flags = zip(("--matrix", "--rhs", "--save-solution", "--out"), paths, strict=True)
    stopped(5, *(each for pair in flags for each in pair), "--variants", "hscg")
    monkeypatch.chdir(top)
    (shutil.move if is_moved else shutil.copytree)("job", "copy")
    if not is_moved:
        np.savetxt("job/b.txt", 2 * B)
    before = contents(top / "job")
    monkeypatch.chdir("copy")
    assert run("--resume", run_file).returncode == 0
    assert distance(np.load("x.npy"), X) < 1e-7 and contents(top / "job") == before


def test_a_copy_of_the_run_file_alone_does_not_write_the_originals_solution(monkeypatch):
    write_system("job")
    monkeypatch.chdir("job")
    stopped(5, "--matrix", "A.mtx", "--rhs", "b.txt", "--save-solution", "../x.npy", "--out", "run.h5")
    monkeypatch.chdir("..")
    Path("other").mkdir()
    shutil.copy("job/run.h5", "other")
    before = Path("x.npy").read_bytes()
    assert_refused(run("--resume", "other/run.h5"), "is a copy", "--save-solution")
    assert run("--resume", "other/run.h5", "--save-solution", "y.npy").returncode == 0
    assert Path("x.npy").read_bytes() == before and distance(np.load("y.npy"), X) < 1e-7


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_run_that_improves_its_first_guess_in_place_resumes(ranks):
    write_system()
    np.save("g.npy", normal(100, 1))
    flags = "--matrix", "A.mtx", "--rhs", "b.txt", "--x0", "g.npy", "--save-solution", "g.npy", "--force"
    stopped(5, *flags, "--out", "run.h5")
    assert run("--resume", "run.h5", ranks=ranks).returncode == 0 and distance(np.load("g.npy"), X) < 1e-7


def test_the_saved_solution_is_a_converged_one():
    matrix = shared_matrix("bcsstk03")
    scipy.io.mmwrite("A.mtx", matrix)
    np.save("b.npy", b := matrix @ normal(112))
    flags = "--matrix", "A.mtx", "--rhs", "b.npy", "--variants", "hscg", "gvcg", "--save-solution", "x.npy"
    finished = run(*flags, "--rtol", 1e-13)
    assert finished.returncode == 1 and "x.npy, from hscg" in finished.stdout
    assert np.linalg.norm(b - matrix @ np.load("x.npy")) < 1.1e-13 * np.linalg.norm(b)


def test_recording_replaces_only_a_recording():
    run("--steps", 5, "--out", "run.h5")
    before = Path("run.h5").read_bytes()
    with pytest.raises(pcg.InputError, match="not a run file that record= wrote"):
        pcg.solve(A, B, record="run.h5")
    assert Path("run.h5").read_bytes() == before
    assert all(pcg.solve(A, B, record="own.h5").converged for _ in range(2))


def test_a_report_replaces_only_its_own_page_and_figures():
    run("--steps", 5, "--variants", "hscg", "--out", "run.h5")
    for rendered in (True, False):
        assert analyse("report", "run.h5", "--figures", "figures", rendered=rendered).returncode == 0
    for path in [Path("run.html"), min(Path("figures").glob("*.pdf")), min(Path("figures").glob("*.csv"))]:
        path.write_text("my own work")
        assert_refused(analyse("report", "run.h5", "--figures", "figures"), str(path), "did not write it")
        assert path.read_text() == "my own work"
        path.unlink()


def test_a_replaced_file_keeps_its_mode():
    flags = "--steps", 5, "--out", "run.h5", "--save-solution", "x.npy", "--force"
    run(*flags)
    modes = {"run.h5": 0o600, "x.npy": 0o640, "run.png": 0o600}
    for name, mode in modes.items():
        os.chmod(name, mode)
    run(*flags)
    assert {name: stat.S_IMODE(os.stat(name).st_mode) for name in modes} == modes


def test_a_matrix_that_is_named_like_a_formula_is_text_in_a_csv_file():
    scipy.io.mmwrite("=1+1.mtx", A)
    run("--matrix", "=1+1.mtx", "--out", "run.h5")
    analyse("report", "run.h5", "--figures", "figures")
    rows = [row for path in Path("figures").glob("*.csv") for row in csv.reader(path.read_text().splitlines())]
    texts = {cell for row in rows for cell in row[:5]}
    assert any("=1+1" in cell for cell in texts) and not any(cell.startswith(tuple("=+-@")) for cell in texts)


@pytest.mark.parametrize("name", ["-a.h5", "it's $here; now.h5"])
def test_the_printed_commands_run(name):
    printed = stopped(5, "--matrix", "poisson2d:10", "--variants", "hscg", f"--out={name}").stdout
    assert analyse("report", *shlex.split(printed.partition("pcg.analysis report")[2])).returncode == 0
    flags = printed.partition("run with ")[2].partition("; or with other")[0]
    assert as_object(run(*shlex.split(flags), "--json"))["runs"][0]["converged"]
