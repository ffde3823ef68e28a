"""Exact CG, the sensitivity verdict, and the extension of T."""

from fractions import Fraction
from itertools import islice

import boxes
import mpmath
import numpy as np
import pytest
from chance import recorded
from hypothesis import given, settings
from hypothesis import strategies as st
from support import analyse, as_object, assert_refused, run, shared, shared_matrix, steps_to

from pcg.analysis import delays, extend, open_run, widened_cg
from pcg.analysis.arithmetic import as_mpf
from pcg.analysis.reports.extension_plots import extension_figure
from pcg.analysis.tridiagonal import Tridiagonal


def test_exact_cg_against_fractions():
    centres, width = [2.0**-9, 0.5, 1.0], 2.0**-30
    points = np.array([Fraction(c) + Fraction(width) * Fraction(j - 5, 10) for c in centres for j in range(11)])
    solution = np.array([Fraction(v) for v in np.repeat(np.random.default_rng(0).standard_normal(3), 11)])
    steps = islice(boxes.hscg(np.diag(points), points * solution, 0 * solution), 8)
    squares = np.array([(points * (solution - x) ** 2).sum() for x, _, _ in steps])
    expected = np.sqrt((squares / squares[0]).astype(float))
    np.testing.assert_allclose(widened_cg(centres, width, 7, digits=60).errors, expected, rtol=1e-14)


@pytest.mark.slow
def test_double_precision_agrees_with_multiprecision_on_bcsstk03():
    eigenvalues = np.linalg.eigvalsh(shared_matrix("bcsstk03").toarray())
    double, exact = (widened_cg(eigenvalues, 1e-14, 130, digits).errors for digits in (None, 32))
    np.testing.assert_allclose(double, exact, rtol=0.1)
    assert steps_to(double, 2e-3) == pytest.approx(steps_to(exact, 2e-3), abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scale", "sensitive"),
    [
        ("bcsstk03", "none", True),
        ("bcsstk03", "diagonal", False),
        ("model", "none", True),
        ("bcsstk14", "diagonal", False),
        ("bcsstk27", "diagonal", False),
    ],
)
def test_sensitivity(name, scale, sensitive):
    spec = name if name == "model" else shared(name)
    assert as_object(analyse("sensitivity", "--matrix", spec, "--scale", scale, "--json"))["sensitive"] is sensitive


def test_sensitivity_states_its_rule_and_takes_large_matrices():
    text = analyse("sensitivity", "--matrix", "poisson2d:12").stdout
    assert "Sensitive: no" in text and "10% more steps" in text
    assert_refused(analyse("sensitivity", "--matrix", "poisson3d:20000"), "memory")
    large = as_object(analyse("sensitivity", "--matrix", "poisson3d:20", "--json"))
    assert not large["sensitive"] and large["kappa"] == pytest.approx(1 / np.tan(np.pi / 42) ** 2, rel=0.01)


def test_the_verdict_does_not_change_with_the_seed():
    flags = "--matrix", shared("bcsstk03"), "--scale", "diagonal", "--json"
    assert len({as_object(analyse("sensitivity", *flags, "--seed", seed))["findings"][0] for seed in range(3)}) == 1


@pytest.mark.slow
def test_intervals_get_the_points_that_they_need_and_a_short_run_is_said(monkeypatch):
    found = as_object(analyse("sensitivity", "--matrix", shared("bcsstk03"), "--json"))
    eigenvalues = np.linalg.eigvalsh(shared_matrix("bcsstk03").toarray())
    with_11_points = steps_to(widened_cg(eigenvalues, 1e-7, 1232, until=found["level"]).errors, found["level"])
    assert found["most_points"] > 66 and found["wide_steps"] > 1.5 * with_11_points
    assert "stopped short of 1e-08, since GVCG stalls" in found["findings"][0]

    monkeypatch.setattr(delays, "_MOST_WORK_PER_RUN", 0)
    monkeypatch.setattr(delays, "_MOST_EXACT_WORK", 1e6)
    found = as_object(analyse("sensitivity", "--matrix", shared("bcsstk03"), "--json"))
    assert found["level"] > found["runs_level"] > 1e-5
    assert all("stopped short" in text and "limit on work" in text for text in found["findings"])


@settings(max_examples=15)
@given(n=st.integers(1, 9), seed=st.integers(0, 999))
def test_tridiagonal_eigenpairs_against_mpmath(n, seed):
    alpha, beta = np.random.default_rng(seed).standard_normal((2, n))
    with mpmath.workdps(40):
        T = Tridiagonal(as_mpf(alpha), as_mpf(beta[1:]))
        dense = np.diag(alpha) + np.diag(beta[1:], 1) + np.diag(beta[1:], -1)
        expected = mpmath.eigsy(mpmath.matrix(dense.tolist()), eigvals_only=True)
        for value, reference in zip(T.eigenvalues(), expected, strict=True):
            vector = T.eigenvector(value)
            assert abs(value - reference) < 1e-36 and np.abs(T.multiply(vector) - vector * value).max() < 1e-35


@pytest.mark.slow
def test_extend_on_bcsstk03():
    flags = ["--scale", "norm", "--steps", 500, "--variants", "gvcg", "--record", "vectors", "--out", "run.h5"]
    run("--matrix", shared("bcsstk03"), *flags)
    found = as_object(analyse("extend", "run.h5", "--variant", "gvcg", "--steps", 500, "--json", rendered=True))
    with open_run("run.h5") as file:
        record, of_a = file.runs["gvcg"], np.linalg.eigvalsh(file.matrix.toarray())
    a, b, norms = record.a[:500], record.b[:500], record.residual_norm
    np.testing.assert_allclose(found["alpha"][:500], 1 / a + np.append(0, b[1:] / a[:-1]), rtol=1e-14)
    np.testing.assert_allclose(found["beta"][:500], norms[1:] / (a * norms[:-1]), rtol=1e-14)
    of_t = np.linalg.eigvalsh(np.diag(found["alpha"]) + np.diag(found["beta"], -1))
    assert np.abs(of_t[:, None] - of_a).min(axis=1).max() == pytest.approx(found["interval_width"], rel=1e-4)
    assert len(of_t) == 500 + 112 - found["unconverged"]
    assert found["residual_mismatch"] < 1e-14 and found["error_mismatch"] < 0.1
    assert list(np.loadtxt(found["saved"], delimiter=",", skiprows=1)[:, 0]) == found["alpha"]


@pytest.mark.slow
def test_gvcgs_intervals_on_bcsstk03_are_ten_times_narrower_than_the_papers(monkeypatch):
    # The width needs no exact CG on T, which takes most of the time and is checked above.
    monkeypatch.setattr("pcg.analysis.extension.exact_cg", lambda *arguments: None)
    widths = []
    for seed in range(5):
        with recorded(shared("bcsstk03"), seed, 500, "norm", ["gvcg"], "vectors") as file:
            widths.append(extend(file, "gvcg", 500, digits=25).interval_width)
    assert np.median(widths) < 3e-8


@pytest.mark.parametrize(("spec", "steps"), [("model", 70), ("model", 1), ("poisson2d:4", 5)])
def test_extend_on_small_problems(spec, steps):
    run("--matrix", spec, "--steps", steps, "--solution", "ones", "--record", "vectors", "--out", "run.h5")
    with open_run("run.h5") as file:
        steps = min(steps, file.runs["hscg"].iterations)
        searched, given = extend(file, "hscg", steps, 30), extend(file, "hscg", steps, 30, 1e-8, 1e-7)
    assert (given.cluster_width, given.conv_tol) == (1e-8, 1e-7)
    assert searched.interval_width < min(1e-11, given.interval_width + 1e-14)
    np.testing.assert_allclose(searched.exact.residuals, searched.recorded.residuals, rtol=1e-10)


def test_extend_says_when_it_explains_nothing():
    run("--matrix", "model:24", "--variants", "gvcg", "--steps", 90, "--record", "vectors", "--out", "run.h5")
    early, late = (analyse("extend", "run.h5", "--variant", "gvcg", "--steps", J, "--digits", 30) for J in (20, 90))
    assert "behaved as exact CG" in early.stdout and "behaved" not in late.stdout
    assert "does not explain" in late.stdout and "parted from the true one" in " ".join(late.stdout.split())
    with open_run("run.h5") as file:
        figure = extension_figure(extend(file, "gvcg", 90, 30), "gvcg", "")
    assert "in between: 0" not in figure.axes[-1].get_legend_handles_labels()[1]


def test_extend_says_what_is_missing():
    run("--record", "errors", "--out", "errors.h5")
    run("--record", "vectors", "--out", "run.h5")
    assert_refused(analyse("extend", "errors.h5", "--variant", "hscg", "--steps", 9), "--record vectors")
    assert_refused(analyse("extend", "run.h5", "--variant", "sor", "--steps", 9), "it has hscg, cgcg, gvcg")
    assert_refused(analyse("extend", "run.h5", "--variant", "hscg", "--steps", 101), "from 1 to 100")
    too_fine = ["--conv-tol", 0, "--cluster-width", 0]
    assert_refused(analyse("extend", "run.h5", "--variant", "hscg", "--steps", 99, *too_fine), "larger thresholds")
