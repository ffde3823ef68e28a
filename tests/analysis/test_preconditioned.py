"""The analysis of preconditioned runs, and rounding as the ranks measure it."""

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from support import analyse, as_object, assert_refused, generated, random_spd, run, shared

import pcg
from pcg.analysis import diagnose, lanczos_baseline, open_run, spectrum_of, spectrum_of_run
from pcg.analysis.reports.report import build_report
from pcg.variants import VARIANTS


def rounding_of(path):
    with open_run(path) as file:
        spectrum = spectrum_of_run(file)
        restart_cycles = {name: diagnose(file, name, spectrum).restart_cycles for name in file.runs}
    return {
        name: np.hstack([each.rounding for each in parts if each.rounding]) for name, parts in restart_cycles.items()
    }


def test_jacobi_with_powers_of_two_is_the_plain_run_of_the_scaled_matrix():
    """Then no operation rounds differently, so every value must be the same."""
    matrix = generated("model:30:0.7").toarray()
    unit = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    np.fill_diagonal(unit, 1)
    factors, b = 2.0 ** np.random.default_rng(0).integers(-40, 40, 30), np.sin(np.arange(1.0, 31))
    for name, scales, precond in (("plain", np.ones(30), "none"), ("jacobi", factors, "jacobi")):
        sparse.save_npz("A.npz", sparse.csr_array(unit * np.outer(scales, scales)))
        np.save("b.npy", b * scales)
        flags = "--precond", precond, "--variants", *VARIANTS, "--shift", 0.1, "--steps", 30, "--record", "vectors"
        assert run("--matrix", "A.npz", "--rhs", "b.npy", *flags, "--out", f"{name}.h5").stderr == ""
    plain, jacobi = rounding_of("plain.h5"), rounding_of("jacobi.h5")
    # The other two decide by the 2-norm and by a random trial, which the scaling changes.
    for name in VARIANTS.keys() - {"gvcg-replaced", "deep:2"}:
        np.testing.assert_allclose(jacobi[name], plain[name], rtol=1e-2, atol=1e-21)


def test_jacobi_and_diagonal_scaling_agree_on_bcsstk03():
    reports = []
    for flags in (["--precond", "jacobi"], ["--scale", "diagonal"]):
        run("--matrix", shared("bcsstk03"), *flags, "--steps", 110, "--record", "vectors", "--out", "run.h5", "--force")
        with open_run("run.h5") as file:
            reports.append(build_report(file).summary())
            np.testing.assert_allclose(lanczos_baseline(file, 8), file.run("hscg").error_a[:9], rtol=1e-6)
    jacobi, scaled = reports
    assert jacobi["kappa"] == pytest.approx(scaled["kappa"], rel=1e-9) == pytest.approx(1.47e4, rel=0.01)
    for ours, theirs in zip(jacobi["runs"], scaled["runs"], strict=True):
        assert ours["leaves_at"] is None and ours["t_largest"] == pytest.approx(jacobi["largest_eigenvalue"])
        # GVCG updates z, whose drift from M r shows in ε₂ and ε₃.
        for name in ["eps1"] if ours["variant"] == "gvcg" else ["eps1", "eps2", "eps3"]:
            assert 1 / 30 < ours[name] / theirs[name] < 30


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "ranks"),
    [
        ("--matrix model --steps 80", None),
        ("--matrix model --precond jacobi --rtol 1e-15 --refine", 3),
        ("--matrix complex.mtx --precond jacobi --steps 25", None),
    ],
)
def test_the_ranks_measure_what_the_vectors_show(flags, ranks):
    scipy.io.mmwrite("complex.mtx", random_spd(40, 0, 0.2, complex))
    for level in ("rounding", "vectors"):
        run(*flags.split(), "--variants", *VARIANTS, "--record", level, "--out", f"{level}.h5", ranks=ranks)
    with open_run("rounding.h5") as file:
        assert file.run("gvcg").r is None
    on_ranks, exact = rounding_of("rounding.h5"), rounding_of("vectors.h5")
    assert exact["gvcg"][0].max() > 1e-9
    for name in VARIANTS:
        assert np.isnan(on_ranks[name][2]).all()
        np.testing.assert_allclose(on_ranks[name][[0, 1, 3]], exact[name][[0, 1, 3]], rtol=0.1, atol=1e-15)


def test_multigrid_against_dense_algebra():
    flags = "--matrix", "poisson2d:34", "--precond", "amg", "--variants", "hscg", "gvcg", "--rtol", 1e-11
    run(*flags, "--record", "vectors", "--out", "run.h5")
    report = as_object(analyse("report", "run.h5", "--json"))
    with open_run("run.h5") as file:
        A, cycle, gvcg = file.matrix, pcg.multigrid(file.matrix), file.run("gvcg")
        # A's own spectrum must not be taken for that of M A.
        measured, r, a, nu = diagnose(file, "gvcg", spectrum_of(A)).rounding.eps1, gvcg.r[:], gvcg.a, gvcg.nu
    L = np.linalg.cholesky(np.column_stack([cycle @ column for column in np.identity(A.shape[0])]))
    symmetric, k = L.T @ A @ L, len(measured)
    values, q = np.linalg.eigvalsh(symmetric), (-1.0) ** np.arange(k + 1)[:, None] * (r @ L) / np.sqrt(nu)[:, None]
    beta = np.sqrt(nu[1:] / nu[:-1]) / a[:-1]
    alpha = 1 / a[k - 1] + nu[k - 1] / nu[k - 2] / a[k - 2]
    f = symmetric @ q[k - 1] - beta[k - 2] * q[k - 2] - alpha * q[k - 1] - beta[k - 1] * q[k]
    assert measured[-1] == pytest.approx(np.linalg.norm(f) / values[-1], rel=0.05) and measured[-1] > 1e-9
    assert report["kappa"] == pytest.approx(values[-1] / values[0], rel=0.1)
    assert all(0 < report["runs"][0][name] < 1e-14 for name in ("eps1", "eps2", "eps3"))
    assert_refused(analyse("extend", "run.h5", "--variant", "hscg", "--steps", 5), "those of the preconditioner amg")


def test_extend_follows_jacobi():
    run("--precond", "jacobi", "--variants", "hscg", "--out", "run.h5")
    found = as_object(analyse("extend", "run.h5", "--variant", "hscg", "--steps", 50, "--digits", 30, "--json"))
    with open_run("run.h5") as file:
        of_ma = np.linalg.eigvals(file.matrix.toarray() / file.matrix.diagonal()[:, None]).real
    of_t = np.linalg.eigvalsh(np.diag(found["alpha"]) + np.diag(found["beta"], -1))
    assert found["explains"] and np.abs(of_t[:, None] - of_ma).min(axis=1).max() < 1e-9
