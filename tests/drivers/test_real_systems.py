"""The run command and the report on fixed, singular, negative and refined systems."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import skfem
from sample_systems import assembled, distance, laplacian, normal, rod, with_empty_rows
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import analyse, as_object, assert_refused, run, shared

from pcg.analysis import diagnose, open_run, spectrum_of
from pcg.analysis.eigenvalues import nonzero_spectrum

NEUMANN, B = laplacian(neumann=True), normal(400) - normal(400).mean() + 0.01
NONZERO_ENDS = 2 - 2 * np.cos(np.pi / 20), 4 - 4 * np.cos(np.pi * 19 / 20)
alone_and_on_3 = pytest.mark.parametrize("ranks", [None, 3])


def solve(A, b, *flags, ranks=None, status=0):
    """What the command printed, and its x."""
    scipy.io.mmwrite("A.mtx", A)
    if b is not None:
        np.save("b.npy", b)
    files = "--matrix", "A.mtx", "--out", "run.h5", "--save-solution", "x.npy", "--force"
    finished = run(*files, *([] if b is None else ["--rhs", "b.npy"]), *flags, ranks=ranks)
    assert finished.returncode == status, finished.stdout + finished.stderr
    return finished, np.load("x.npy")


def report():
    return as_object(analyse("report", "run.h5", "--json"))


@alone_and_on_3
def test_fixed_unknowns(ranks):
    A, b, exact = rod()
    finished, x = solve(A, b, ranks=ranks)
    assert distance(x, exact) < 1e-10 and finished.stderr.count("pcg: note:") == 1
    assert "fixes 2 unknowns" in report()["notes"][0]

    _, A, b, boundary, values = assembled("elastic")
    negative, rhs = skfem.enforce(-A, -b, x=values, D=boundary)
    _, x = solve(negative, rhs, "--scale", "diagonal", "--precond", "jacobi", ranks=ranks)
    assert distance(x, spsolve(negative.tocsc(), rhs)) < 1e-6
    assert "negative" in report()["notes"][1]


@pytest.mark.parametrize(("penalty", "scale"), list(itertools.product([1e8, 1e30], ["none", "diagonal"])))
def test_a_known_solution_of_a_penalized_system(penalty, scale):
    finished, x = solve(rod(penalty=penalty)[0], None, "--solution", "ones", "--scale", scale, "--json")
    assert distance(x, np.ones(50)) < 1e-9
    assert all(min(each["error_a"]) < 1e-9 for each in as_object(finished)["runs"])


@alone_and_on_3
def test_an_empty_row_keeps_x0_or_is_named(ranks):
    A, x0 = with_empty_rows(laplacian(), [399]), normal(400, 1)
    np.save("x0.npy", x0)
    _, x = solve(A, np.append(B[:399], 0), "--x0", "x0.npy", "--scale", "diagonal", ranks=ranks)
    assert x[399] == x0[399] and distance(x[:399], spsolve(A[:399, :399], B[:399])) < 1e-6
    np.save("b.npy", B)
    assert_refused(run("--matrix", "A.mtx", "--rhs", "b.npy", ranks=ranks), "row 400", "empty")


@alone_and_on_3
def test_pure_neumann(ranks):
    exact = np.linalg.pinv(NEUMANN.toarray(), 1e-10) @ B
    finished, x = solve(NEUMANN, B, "--null-space", "constant", "--scale", "diagonal", ranks=ranks)
    assert distance(x, exact) < 1e-6 and finished.stderr.count("of b's norm lies in the null space") == 1

    finished, x = solve(NEUMANN, B, ranks=ranks, status=1)
    assert finished.stderr.count("null space, as when") == 1 and "--null-space" in finished.stdout
    assert np.linalg.norm(x) < 10 * np.linalg.norm(exact)

    finished, _ = solve(NEUMANN, None, ranks=ranks)
    assert "errors are not measured" in finished.stdout
    assert report()["kappa"] == pytest.approx(NONZERO_ENDS[1] / NONZERO_ENDS[0])


def test_errors_are_measured_without_the_null_space():
    np.save("x0.npy", np.full(400, 1e3))
    flags = "--null-space", "constant", "--precond", "jacobi", "--x0", "x0.npy", "--rtol", 1e-13, "--refine", "--json"
    assert all(min(each["error_a"]) < 1e-11 for each in as_object(solve(NEUMANN, None, *flags)[0])["runs"])
    with open_run("run.h5") as file:
        assert np.array_equal(file.null_space, np.ones((1, 400)))


def test_the_spectrum_of_a_singular_matrix_leaves_out_its_null_space():
    for most_rows in (100, 1000):
        for spectrum in (spectrum_of(NEUMANN, most_rows), nonzero_spectrum(NEUMANN, [np.ones(400)], most_rows)):
            assert (spectrum.smallest, spectrum.largest) == pytest.approx(NONZERO_ENDS, rel=1e-2)


@pytest.mark.parametrize("name", ["columns.txt", "rows.txt", "columns.npy", "columns.mtx", "Z.mat"])
def test_a_null_space_from_a_file(name):
    A, b = sparse.block_diag([laplacian(4, True), laplacian(5, True)]), normal(41)
    vectors = np.transpose([np.arange(41) < 16, np.ones(41)])
    np.savetxt("columns.txt", vectors)
    np.savetxt("rows.txt", vectors.T)
    np.save("columns.npy", vectors)
    scipy.io.mmwrite("columns.mtx", vectors)
    scipy.io.savemat("Z.mat", {"A": A, "b": b, "Z": vectors})
    _, x = solve(A, b, "--null-space", name, *(["--null-space-variable", "Z"] if name == "Z.mat" else []))
    assert distance(x, np.linalg.pinv(A.toarray(), 1e-10) @ b) < 1e-6


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--null-space", "constant"], "not one of this matrix"),
        (["--null-space", "constants"], "the word constant or a file"),
        (["--null-space", "zero.txt"], "is zero"),
        (["--null-space", "indexed.txt"], "an index or a vector"),
        (["--null-space", "zero.txt", "--save-solution", "zero.txt", "--force"], "named twice"),
        (["--stop", "error", "--steps", 5], "give --rtol"),
    ],
)
def test_refusals(flags, cause):
    np.savetxt("zero.txt", np.zeros(16))
    np.savetxt("indexed.txt", np.transpose([np.arange(16), np.ones(16)]))
    assert_refused(run("--matrix", "poisson2d:4", *flags), cause)


@alone_and_on_3
def test_the_shared_samples(ranks):
    def x_of(name, *flags):
        files = "--matrix", shared(f"inputs/systems/{name}-A.mtx"), "--save-solution", "x.npy", "--force"
        finished = run(*files, *flags, ranks=ranks)
        assert finished.returncode == 0 and finished.stderr.count("pcg: note:") == 1, finished.stderr
        return np.load("x.npy")

    x = x_of("penalty", "--rhs", shared("inputs/systems/penalty-b.txt"))
    assert distance(x, np.linspace(1, 2, len(x))) < 1e-10
    assert distance(x_of("single-precision", "--solution", "ones"), np.ones(400)) < 1e-6


def test_advice_names_only_options_that_are_off():
    def advice(*flags):
        finished = run("--matrix", "poisson2d:12", "--variants", "gvcg", *flags)
        assert finished.returncode == 1
        return next(line for line in finished.stdout.splitlines() if "(gvcg):" in line)

    assert "--refine" in advice("--rtol", 1e-30) and "--refine" not in advice("--rtol", 1e-30, "--refine")
    assert "auto" in advice("--maxiter", 3) and "auto" not in advice("--maxiter", 3, "--precond", "auto")


def test_stopping_on_the_error():
    for each in as_object(run("--matrix", "diffusion3d:8", "--stop", "error", "--rtol", 1e-6, "--json"))["runs"]:
        assert each["converged"] and each["error_a"][-1] / 2 < each["error_estimate"] <= 1e-6
        assert each["condition_estimate"] > 1


@pytest.mark.slow
@alone_and_on_3
def test_each_restart_cycle_of_a_refined_run_is_analysed_as_a_run_from_its_first_x(ranks):
    common = "--matrix", "model", "--variants", "gvcg", "--record", "vectors", "--reproducible"
    refined = as_object(run(*common, "--rtol", 1e-30, "--refine", "--out", "run.h5", "--json", ranks=ranks), status=1)
    first, second = [*refined["runs"][0]["restarts"], refined["runs"][0]["iterations"] + 1][:2]
    with open_run("run.h5") as file:
        whole, spectrum = file.run("gvcg"), spectrum_of(file.matrix)
        assert whole.restarts[0] == first and whole.residual_gap[first] == 0 == whole.b[first]
        diagnosis = diagnose(file, "gvcg", spectrum)
        np.save("x0.npy", whole.x[first])
    assert (diagnosis.last_step, diagnosis.later[0].first_step) == (first - 1, first)

    assert run(*common, "--x0", "x0.npy", "--steps", second - first - 1, "--out", "again.h5").returncode == 0
    with open_run("again.h5") as file:
        again = diagnose(file, "gvcg", spectrum)
    assert np.array_equal(again.alpha, diagnosis.later[0].alpha)
    np.testing.assert_allclose(again.rounding, diagnosis.later[0].rounding, rtol=1e-6)

    told = report()
    assert f"From step {first}, " in " ".join(told["findings"]) and told["runs"][0]["later"][0]["first_step"] == first
    assert f"{first}-{second - 1}" in Path("run.html").read_text()
    assert_refused(analyse("extend", "run.h5", "--variant", "gvcg", "--steps", first), "before its first restart")
