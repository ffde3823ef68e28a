"""The sample files, through the command."""

import numpy as np
import pytest
from processes import execute, python_on
from support import assert_refused, mmread, on_ranks, shared

from pcg.base.arrays import as_csr
from pcg.files.formats import read_matrix

CAUSES = {
    "empty": "empty",
    "general-header-one-triangle": "only one triangle",
    "header-claims-a-trillion": "header claims 5,000,000,000,000",
    "indefinite-positive-diagonal": "not positive definite",
    "index-out-of-range": "line 6: the index 7 is out of range",
    "integer-header-real-values": "header says integer",
    "nan-entry": "not finite",
    "negative-diagonal": "diagonal entry in row 2",
    "not-square": "not square",
    "not-symmetric": "not symmetric",
    "pattern-only": "pattern",
    "symmetric-header-triangles-disagree": "(1, 2) is -1.0 but entry (2, 1) is -1.5",
    "truncated": "truncated",
    "web-page-saved-as-matrix": "web page",
}
EXPORTS_CAUSES = {
    "A-octave-truncated.txt": "truncated",
    "A-table-not-square.csv": "not square",
    "A-values-missing.csv": "values are missing",
    "b-three-columns.txt": "three columns",
}


def command(comm, *arguments):
    """Many runs share one start of the ranks; only rank 0 has the output."""
    from unittest import mock

    from support import in_process

    from pcg.drivers.run import main

    with (
        mock.patch("pcg.analysis.reports.style.save_figure"),
        mock.patch("pcg.analysis.reports.convergence.convergence_figure"),
    ):
        return comm.bcast(in_process(main, *arguments, "--out", "run.h5", "--force"))


@pytest.mark.slow
@on_ranks(1, 3)
def test_every_sample_solves_or_is_refused(comm):
    rhs = ["--rhs", shared("inputs/rhs.txt")]
    for path in sorted(shared("inputs/same").iterdir()):
        assert command(comm, "--matrix", path, *rhs, "--save-solution", "x.txt").returncode == 0, path
        np.testing.assert_allclose(np.loadtxt("x.txt"), [1, 2, 3], rtol=1e-12)
    for path in sorted(shared("inputs/public").iterdir()):
        assert command(comm, "--matrix", path, "--variants", "hscg").returncode == 0, path
    for name, cause in CAUSES.items():
        for flags in ([], rhs):
            finished = command(comm, "--matrix", shared(f"inputs/refuse/{name}.mtx"), *flags)
            finished.stderr = finished.stderr.replace(f"{name}.mtx", "")
            assert_refused(finished, cause)


@on_ranks(1, slow=3)
def test_every_export_gives_the_clean_solution_or_is_refused(comm):
    clean = {"--matrix": shared("inputs/exports/A.mtx"), "--rhs": shared("inputs/exports/b.txt")}
    x = np.linalg.solve(mmread(clean["--matrix"]).toarray(), np.loadtxt(clean["--rhs"]))

    def solve_with(path, *flags):
        holds = path.stem.partition("-")[0]
        files = [(flag, path if part in holds else clean[flag]) for flag, part in (("--matrix", "A"), ("--rhs", "b"))]
        return command(comm, *files[0], *files[1], *flags, "--variants", "hscg", "--save-solution", "x.npy")

    for path in sorted(shared("inputs/exports").iterdir()):
        choice = ["--variable", "K"] if "K-and-M" in path.name else []
        assert solve_with(path, *choice).returncode == 0, path
        np.testing.assert_allclose(np.load("x.npy"), x, rtol=1e-12, err_msg=path.name)
    for path in sorted(shared("inputs/exports-refuse").iterdir()):
        finished = solve_with(path)
        finished.stderr = finished.stderr.replace(path.name, "")
        assert_refused(finished, EXPORTS_CAUSES[path.name])


@on_ranks(1, 3)
def test_the_files_that_were_misread(comm):
    def solve_with(matrix, rhs):
        files = "--matrix", shared(f"inputs/faults/{matrix}"), "--rhs", shared(f"inputs/faults/{rhs}")
        return command(comm, *files, "--variants", "hscg", "--rtol", 1e-12, "--save-solution", "x.npy")

    pairs = ("A-petsc-sbaij-blocks.bin", "b.txt"), ("A-matlab4-big-endian.mat", "b.txt"), ("A.mtx", "b-counted.txt")
    for matrix, rhs in pairs:
        assert solve_with(matrix, rhs).returncode == 0, (matrix, rhs)
        np.testing.assert_allclose(np.load("x.npy"), np.arange(1, 13), rtol=1e-9)
    assert_refused(solve_with("A.mtx", "b-values-missing.csv"), "the column 'load' is empty")


@on_ranks(1, 3)
def test_the_files_that_could_be_misread_give_the_clean_solution_a_question_or_a_refusal(comm):
    folder, causes = shared("inputs/misread"), {"refuse": "truncated", "b-pandas": "labels in its first column"}
    for path in sorted(folder.iterdir()):
        matrix, rhs = (path, folder / "b.txt") if path.name.startswith("A") else (folder / "A.mtx", path)
        flags = ["--matrix", matrix, "--rhs", rhs, "--variants", "hscg", "--save-solution", "x.npy"]
        if cause := [cause for start, cause in causes.items() if path.name.startswith(start)]:
            assert_refused(command(comm, *flags), *cause)
            continue
        if path.name.startswith("ask"):
            assert_refused(command(comm, *flags), "--decimal")
            flags += ["--decimal", "comma"]
        assert command(comm, *flags).returncode == 0, path
        b = [2000, 6250, -2000, 750 if path.name.startswith("ask") else 7250, 11750, 1000]
        np.testing.assert_allclose(mmread(folder / "A.mtx") @ np.load("x.npy"), b, err_msg=path.name)


def test_a_huge_claim_under_a_memory_cap():
    refused = python_on(3, "-m", "pcg.drivers.run", "--matrix", shared("inputs/refuse/header-claims-a-trillion.mtx"))
    assert_refused(execute(["prlimit", "--as=2000000000", *refused]), "header claims")


def test_two_forms_give_one_matrix():
    for one, other in (
        ("inputs/public/bcsstk01.rb", "inputs/public/bcsstk01.rsa"),
        ("inputs/public/bcsstk03.mat", "bcsstk03"),
    ):
        assert np.array_equal(*(as_csr(read_matrix(shared(name))).toarray() for name in (one, other)))
