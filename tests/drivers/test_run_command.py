"""The run command, as a user meets it."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from processes import BIN, execute
from scipy import sparse
from support import as_object, assert_refused, generated, mmread, random_spd, run, run_as_job


@pytest.mark.slow
def test_the_default_run_on_eight_ranks():
    finished = run_as_job(ranks=8)
    (path,) = Path("runs").glob("*.h5")
    assert (finished.returncode, finished.stderr) == (0, "")
    for text in ("n = 48", "8 ranks", "best error", "gvcg  ", f"report {path}"):
        assert finished.stdout.count(text) == 1
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_help_is_printed_once():
    finished = run_as_job("--help", ranks=2)
    assert (finished.returncode, finished.stdout.count("examples:")) == (0, 1)


def test_the_console_script():
    assert as_object(execute([BIN / "pcg", "run", "--json"]))["problem"] == {"name": "model", "n": 48, "nnz": 48**2}


def test_importing_starts_no_mpi_and_loads_no_plotting():
    heavy = {"mpi4py.MPI", "matplotlib", "scipy.sparse.linalg"}
    # An old SciPy loads its sparse.linalg with scipy.sparse.
    code = "import scipy.sparse, sys; before = set(sys.modules); import pcg; pcg.solve([[2]], [1]); "
    code += f"print(list({heavy} & (set(sys.modules) - before)))"
    assert execute([sys.executable, "-c", code]).stdout == "[]\n"


@pytest.mark.parametrize(("scale", "ending"), [("none", "npy"), ("norm", "mtx"), ("diagonal", "txt")])
def test_the_solution_is_saved_for_the_system_as_given(scale, ending):
    weights = sparse.diags(2.0 ** np.arange(12))
    matrix, x = weights @ random_spd(12, 0, 0.5) @ weights, np.arange(1.0, 13)
    scipy.io.mmwrite("A.mtx", matrix, precision=17)
    save = {"npy": np.save, "txt": np.savetxt, "mtx": lambda path, v: scipy.io.mmwrite(path, v[:, None], precision=17)}
    load = {"npy": np.load, "txt": np.loadtxt, "mtx": mmread}[ending]
    save[ending](f"b.{ending}", matrix @ x)
    flags = ["--matrix", "A.mtx", "--rhs", f"b.{ending}", "--scale", scale, "--variants", "hscg", "--json"]
    first = as_object(run(*flags, "--rtol", 1e-14, "--save-solution", f"x.{ending}", ranks=2))["runs"][0]
    np.testing.assert_allclose(load(f"x.{ending}").ravel(), x, rtol=1e-6)
    assert first["converged"] and "error_a" not in first
    assert as_object(run(*flags, "--x0", f"x.{ending}"))["runs"][0]["iterations"] == 0


def test_solution_ones_is_ones_whatever_the_scaling():
    run("--matrix", "diffusion3d:4", "--scale", "diagonal", "--solution", "ones", "--save-solution", "x.npy")
    np.testing.assert_allclose(np.load("x.npy"), 1, rtol=1e-6)


def test_status_1_when_the_tolerance_is_not_met():
    runs = as_object(run("--rtol", 1e-14, "--json"), status=1)["runs"]
    assert [entry["reason"] for entry in runs] == ["converged", "converged", "accuracy limit"]


def test_an_existing_file_is_replaced_only_with_force():
    Path("run.h5").write_text("earlier")
    assert_refused(run("--out", "run.h5"), "--force")
    assert Path("run.h5").read_text() == "earlier"
    assert run("--out", "run.h5", "--force").returncode == 0
    assert sorted(path.name for path in Path().iterdir()) == ["run.h5", "run.png"]


BAD_INPUT = {
    "no such file": "--matrix missing.mtx",
    "runcated": "--matrix cut.mtx",
    "not square": "--matrix wide.mtx",
    "not symmetric": "--matrix lopsided.mtx",
    "not finite": "--matrix nan.mtx",
    "not positive definite: its factorization": "--matrix indefinite.mtx",
    "not positive definite: at step": "--matrix indefinite.mtx --rhs b.txt --variants gvcg",
    "the matrix has 48 rows": "--rhs b.txt",
    "unknown variant 'sor'": "--variants hscg sor",
    "not allowed with": "--steps 3 --rtol 1e-3",
    "--steps: needs a whole number": "--steps -3",
    "unrecognized": "--step 3",
    "generators are": "--matrix poison3d:4",
    "disk": "--record vectors --steps 1000000000000000",
    "is a folder": "--out .",
    "cannot write b.txt/run.h5": "--out b.txt/run.h5",
    "named twice": "--rhs b.txt --save-solution b.txt --force",
}


@pytest.mark.parametrize(
    ("cause", "ranks"), [(cause, None) for cause in BAD_INPUT] + [(cause, 3) for cause in list(BAD_INPUT)[:9]]
)
def test_bad_input(cause, ranks):
    good = generated("poisson2d:4")
    for name, matrix in {
        "cut": good,
        "wide": good[:9],
        "lopsided": good + sparse.eye(16, k=-9),
        "nan": good * np.nan,
        "indefinite": good - 2 * sparse.identity(16),
    }.items():
        scipy.io.mmwrite(f"{name}.mtx", matrix)
    Path("cut.mtx").write_text("".join(Path("cut.mtx").read_text().splitlines(keepends=True)[:-3]))
    np.savetxt("b.txt", np.arange(16.0))
    assert_refused(run(*BAD_INPUT[cause].split(), ranks=ranks), cause)
    assert not list(Path().glob("runs/*"))
