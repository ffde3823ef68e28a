"""The analysis from Python, and its figures for print."""

import csv
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from processes import ROOT, execute, python_on
from support import analyse, as_object, assert_refused, generated, run, shared

import pcg
from pcg.analysis import audit, forecast, open_run, report, sensitivity
from pcg.analysis.reports.curves import plot_variant
from pcg.analysis.reports.export import as_csv
from pcg.analysis.reports.style import new_figure
from pcg.variants import hscg


def curves_in(text):
    curves = {}
    for row in csv.DictReader(text.splitlines()):
        curves.setdefault((int(row["panel"]), row["curve"]), []).append(float(row["y"]))
    return curves


def test_the_functions_give_the_commands_numbers_and_text():
    run("--matrix", "poisson2d:8", "--out", "run.h5")
    for outcome, line in (
        (report("run.h5"), "report run.h5"),
        (forecast(Path("run.h5"), ["gvcg", hscg], 1e-6), "forecast run.h5 --variants gvcg hscg --rtol 1e-6"),
        (sensitivity("model:12", scale="diagonal"), "sensitivity --matrix model:12 --scale diagonal"),
    ):
        command = line.split()
        printed = as_object(analyse(*command, "--json"))
        printed.pop("page", None)
        assert outcome.numbers == printed and outcome.findings == printed["findings"]
        assert outcome.figures and all(isinstance(figure, Figure) for figure in outcome.figures.values())
    assert analyse(*command).stdout == f"{outcome}\n"
    assert outcome.figures["convergence"]._repr_png_().startswith(b"\x89PNG") and "<img" in outcome._repr_html_()


def test_they_take_matrices_functions_and_open_files():
    assert sensitivity(generated("model:12:0.8").toarray()).hscg_steps == sensitivity("model:12").hscg_steps
    outcome = audit(lambda space: hscg(space), [np.diag(np.arange(2.0, 12)) - 0.1])
    assert outcome.passed and outcome.problems[-1]["kind"] == "named" and outcome.reductions == 2
    run("--matrix", "model:9", "--variants", "hscg", "--out", "run.h5")
    with open_run("run.h5") as file:
        assert forecast(file, "cgcg").recommended == "cgcg"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: report(pcg.solve(np.eye(2), np.ones(2))), "record= writes one"),
        (lambda: forecast("run.h5", rtol=0), "rtol"),
        (lambda: forecast("run.h5", []), "at least one"),
        (lambda: audit(3), "unknown variant"),
        (lambda: audit("petsc:cg", bits=24), "inside PETSc"),
        (lambda: audit("gvcg", seed=-1), "seed"),
        (lambda: sensitivity(np.ones((2, 3))), "not square"),
        (lambda: sensitivity("model", scale="unit"), "scale"),
        (lambda: sensitivity("model", digits=3), "digits"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(pcg.InputError, match=cause):
        call()


def test_figures_are_written_as_pdf_with_their_curves():
    run("--matrix", "model:12", "--steps", 210, "--variants", "hscg", "gvcg", "--record", "vectors", "--out", "run.h5")
    written = as_object(analyse("report", "run.h5", "--figures", "print", "--json", rendered=True))["figures"]
    names = "convergence", "rounding", "gap", "spectrum", "forecast"
    assert written == [f"print/run-{name}.{ending}" for name in names for ending in ("pdf", "csv")]
    assert all(Path(path).read_bytes().startswith(b"%PDF") for path in written[::2])
    with open_run("run.h5") as file:
        assert curves_in(Path(written[1]).read_text())[1, "GVCG"] == file.run("gvcg").error_a.tolist()
        eigenvalues = curves_in(Path(written[7]).read_text())[1, "A"]
        assert len(eigenvalues) == 12
    extension = "run.h5", "--variant", "hscg", "--steps", 8, "--digits", 30, "--figures", "print", "--json"
    _, table = as_object(analyse("extend", *extension))["figures"]
    assert sum(sum(counts) for (panel, _), counts in curves_in(Path(table).read_text()).items() if panel == 3) == 8
    assert_refused(analyse("forecast", "run.h5", "--figures", "run.h5"), "cannot write")


def test_panels_that_are_compared_share_their_axes():
    run("--steps", 210, "--out", "run.h5")
    figures = report("run.h5").figures
    for name in ("gap", "rounding"):
        assert len({(axes.get_xlim(), axes.get_ylim()) for axes in figures[name].axes}) == 1


def test_long_and_coinciding_curves_stay_legible_and_keep_their_data():
    values = np.geomspace(1, 1e-8, 5000) * 10 ** np.random.default_rng(0).uniform(-1, 1, 5000)
    figure, (axes,) = new_figure()
    for variant in ("hscg", "cgcg"):
        plot_variant(axes, variant, [values])
    lines, _ = axes.get_legend_handles_labels()
    # The data go up and down by some 3,000 digits.
    assert all(np.abs(np.diff(np.log10(line.get_ydata()))).sum() < 30 for line in lines)
    assert not set.intersection(*(set(line.get_xdata()[line.get_markevery()]) for line in lines))
    assert curves_in(as_csv(figure))[1, "CGCG"] == values.tolist()


def test_the_line_of_a_long_curve_passes_through_its_peaks():
    values = 1e-15 * 10 ** np.random.default_rng(0).uniform(-1, 1, 5000)
    values[[700, 3333]] = 1e-6, 1e-9
    _, (axes,) = new_figure()
    plot_variant(axes, "gvcg", [values])
    (line,), _ = axes.get_legend_handles_labels()
    assert {(700, 1e-6), (3333, 1e-9)} < set(map(tuple, line.get_xydata())) and len(line.get_xdata()) < 100


@pytest.mark.slow
def test_the_laboratory_page_is_made_by_one_command():
    folder = str(shared("bcsstk03").parent)
    finished = execute(python_on(1, ROOT / "drivers" / "laboratory.py", "made", "--repeats", 2), PCG_MATRIX_DIR=folder)
    assert finished.returncode == 0, finished.stderr
    made, kept = (path.read_text() for path in (Path("made/laboratory.md"), ROOT / "docs" / "laboratory.md"))
    assert made.count("\n| ") == kept.count("\n| ") == 2 + 9 + 9 and len(list(Path("made/figures").glob("*.png"))) == 2


@pytest.mark.slow
def test_the_manuals_answers_on_mixed_precision_hold():
    driver, folder = ROOT / "drivers" / "mixed_precision.py", str(shared("bcsstk14").parent)
    finished = execute(python_on(1, driver, "made", "--sides", 3), PCG_MATRIX_DIR=folder)
    assert finished.returncode == 0 and Path("made/figures/mixed-precision.png").exists(), finished.stderr
    rows = [line.split("|") for line in finished.stdout.splitlines()[2:8]]
    # Whether HSCG and GVCG converge with nothing rounded, with M in half precision, and with the product in single.
    expected = [(True, True), (True, False), (False, False)] * 2
    assert [("never" not in row[4], "never" not in row[7]) for row in rows] == expected
