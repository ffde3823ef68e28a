"""Repeats, and findings that must not be luck or a false alarm."""

import re
from unittest import mock

import numpy as np
import pytest
import scipy.io
from chance import share
from sample_systems import laplacian, normal
from support import VARIANTS, analyse, as_object, assert_refused, mmread, run, shared

import pcg
from pcg.analysis import open_run
from pcg.analysis.comparison import compare, is_delayed, is_delayed_beyond_chance
from pcg.analysis.reports.rates import rates
from pcg.analysis.reports.report import build_report


def findings(path="run.h5"):
    with open_run(path) as file:
        return " ".join(build_report(file).findings)


@pytest.mark.parametrize("ranks", [None, 2])
def test_repeats_differ_only_in_rounding(ranks):
    flags = "--matrix", "model", "--precond", "jacobi", "--variants", "hscg", "gvcg", "--record", "vectors"
    run(*flags, "--out", "once.h5", ranks=ranks)
    table = run(*flags, "--repeats", 4, "--out", "run.h5", ranks=ranks).stdout
    with open_run("once.h5") as once, open_run("run.h5") as file:
        for name, first in file.runs.items():
            assert np.array_equal(first.solution, once.run(name).solution) and len(first.repeats) == 3
            assert len({each.a.tobytes() for each in first.with_repeats}) == 4
            for each in first.repeats:
                np.testing.assert_allclose(
                    [each.a[:5], each.error_norm[:5]], [first.a[:5], first.error_norm[:5]], 1e-12
                )
            residuals = sorted(each.relative_residual for each in first.with_repeats)
            assert f"{residuals[2]:.1e} ({residuals[0]:.1e} to {residuals[3]:.1e})" in table


def test_a_table_of_many_variants_is_split_to_fit_and_loses_no_column():
    run("--variants", *VARIANTS, "--repeats", 3, "--steps", 100, "--out", "run.h5")
    with open_run("run.h5") as file:
        report = build_report(file)
        (rows, headers), parts = report.table(), report.tables()
        assert len(parts) > 1 and max(map(len, report.text().splitlines())) <= 140
    assert [header for _, own in parts for header in own[1:]] == headers[1:]
    for index, row in enumerate(rows):
        assert {own[index][0] for own, _ in parts} == {row[0]}
        assert [cell for own, _ in parts for cell in own[index][1:]] == row[1:]


def test_the_report_gives_ranges_and_a_band():
    run("--matrix", "model:100:0.9", "--steps", 210, "--variants", "hscg", "gvcg", "--repeats", 5, "--out", "run.h5")
    outcome = pcg.analysis.report("run.h5")
    assert re.search(r"changed the rate.* GVCG took \d+ \(\d+ to \d+; \d+% more\)", outcome.findings[1])
    assert len(outcome.runs[0]["repeats"]) == 4 and len(outcome.figures["convergence"].axes[0].collections) == 2
    assert_refused(run("--repeats", 0), "--repeats")


def test_a_delay_within_the_spread_is_not_real():
    assert is_delayed_beyond_chance([120, 130, 140], [90, 100, 119])
    assert not is_delayed_beyond_chance([120, 130, 140], [90, 100, 120])
    assert not is_delayed_beyond_chance([108, 109, 110], [99, 100, 101])


@pytest.mark.parametrize("level", ["summary", "errors"])
def test_the_first_crossing_of_an_oscillating_residual_is_not_taken_for_a_rate(level):
    """These three variants have one rate on nos6."""
    matrix, differ, claimed = mmread(shared("inputs/faults/nos6.mtx.gz")).tocsr(), [], []
    for seed in range(8):
        order = np.random.default_rng(seed).permutation(675)
        scipy.io.mmwrite("A.mtx", matrix[order][:, order])
        # So that no solve goes on past its tolerance.
        with mock.patch("pcg.files.problems.problem.find_row_scales", return_value=None):
            flags = "--solution", "ones", "--rtol", 1e-6, "--variants", "hscg", "groppcg", "flexible", "--record", level
            steps = [
                each["iterations"]
                for each in as_object(run("--matrix", "A.mtx", *flags, "--out", "run.h5", "--force", "--json"))["runs"]
            ]
        with open_run("run.h5") as file:
            claimed.append("changed the rate" in " ".join(rates(file, compare(list(file.runs.values()), file.b_norm))))
        differ.append(is_delayed(max(steps), min(steps)))
    assert share(differ) > 0.3 and share(claimed) < 0.15


def test_the_true_error_is_given_after_stopping_on_the_error():
    np.save("x0.npy", 50 * normal(400))
    run("--matrix", "poisson2d:20", "--x0", "x0.npy", "--stop", "error", "--rtol", 1e-4, "--out", "run.h5")
    with open_run("run.h5") as file:
        error = file.solution - file.run("hscg").solution[:]
        expected = np.sqrt(error @ (file.matrix @ error) / (file.solution @ file.b))
    report = as_object(analyse("report", "run.h5", "--json"))
    assert report["runs"][0]["true_error"] == pytest.approx(expected)
    assert f"a true error of {expected:.1e}" in report["findings"][0]


def test_a_harmless_drift_of_z_raises_no_alarm_and_a_harmful_one_does():
    flags = "--record", "rounding", "--variants", "hscg", "gvcg", "--out", "run.h5", "--force"
    run("--matrix", "poisson2d:40", "--precond", "amg", "--rtol", 1e-11, *flags)
    assert "stopped following" not in findings() and "did no harm" in findings()
    run("--matrix", "model", "--precond", "jacobi", "--rtol", 1e-14, *flags)
    assert "GVCG's residuals stopped following" in findings()


def test_the_thresholds_follow_the_bits():
    run("--bits", 40, "--steps", 150, "--out", "run.h5")
    text = findings()
    assert re.findall(r"(\w+)'s residuals stopped following.*?passed (\S+) ", text) == [("GVCG", "9e-06")]
    run("--bits", 16, "--variants", "hscg", "--steps", 30, "--out", "run.h5", "--force")
    assert "stopped following" not in findings() and "tridiagonal matrix" not in findings()


def test_what_assumes_a_fixed_m_is_left_out_where_it_may_vary():
    random = np.random.default_rng(0)
    pcg.solve(laplacian(), normal(400), "flexible", M=lambda r: r * random.uniform(0.8, 1.2, 400), record="run.h5")
    outcome = pcg.analysis.report("run.h5")
    assert (outcome.kappa, outcome.forecast, outcome.runs[0]["eps1"], outcome.runs[0]["t_largest"]) == (None,) * 4
    assert any("M that may vary" in note for note in outcome.notes) and "converged" in outcome.findings[0]
    assert_refused(analyse("forecast", "run.h5"), "M may vary")


def test_a_variants_own_restarts_are_analysed_as_one_run():
    run("--variants", "hscg", "deep:3", "--steps", 120, "--out", "run.h5")
    with open_run("run.h5") as file:
        record, spectrum = file.run("deep:3"), pcg.analysis.spectrum_of_run(file)
        diagnosis = pcg.analysis.diagnose(file, "deep:3", spectrum)
        step = record.restarts[-2]
        r, a = record.r[step : step + 2], record.a[step]
        f = np.linalg.norm(file.matrix @ r[0] + (r[1] - r[0]) / a) / np.linalg.norm(r[0])
        assert diagnosis.rounding.norm_defect[step] < 1e-15 < 1e-9 < diagnosis.rounding.norm_defect[step - 2]
    assert not diagnosis.later and len(diagnosis.alpha) == 120 and diagnosis.alpha[step] == 1 / a
    assert diagnosis.rounding.eps1[step] == pytest.approx(f, abs=5e-16)
    assert f"DEEP:3 started again by itself {len(record.restarts)} times" in findings()
