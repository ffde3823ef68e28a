import json
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.io
from processes import execute
from support import VARIANTS, analyse, as_object, random_spd, run, shared

from pcg.analysis import open_run
from pcg.analysis.reports.report import build_report
from pcg.analysis.reports.report_plots import report_figures
from pcg.base.outputs import as_json


def test_the_finding_follows_the_numbers():
    run("--matrix", shared("bcsstk03"), "--scale", "norm", "--steps", 1200, "--record", "vectors", "--out", "a.h5")
    report = as_object(analyse("report", "a.h5", "--out", "pages", "--json"))
    outcomes, rate, worst, *_ = report["findings"]
    assert outcomes.startswith("HSCG ended (step limit) after 1200 steps, with a true residual of")
    assert "changed the rate" in rate and re.search(r"GVCG took \d+ \(\d+% more\)", rate)
    assert worst.startswith(
        f"GVCG's updated residual parted from the true one at step {report['runs'][2]['parted_at']}"
    )
    page = Path("pages/a.html").read_text()
    assert page.index("changed the rate") < page.index("<img")
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 5

    run("--matrix", "poisson2d:20", "--out", "b.h5")
    text = " ".join(analyse("report", "b.h5").stdout.split())
    assert "did not change the rate" in text and "agreed with the true one" in text and "--record vectors" in text


def test_a_failure_is_not_hidden_by_the_updated_residual():
    np.savetxt("b.txt", np.ones(112))
    run("--matrix", shared("bcsstk03"), "--rhs", "b.txt", "--variants", "gvcg", "--steps", 1500, "--out", "run.h5")
    report = as_object(analyse("report", "run.h5", "--json"))
    with open_run("run.h5") as file:
        true = np.linalg.norm(1 - file.matrix @ file.run("gvcg").solution[:]) / 112**0.5
    assert (report["runs"][0]["reason"], report["runs"][0]["relative_residual"]) == ("step limit", pytest.approx(true))
    assert report["findings"][0].endswith(f"true residual of {true:.1e}.") and true > 1e-5
    assert float(re.search(r"updated residual to (\S+),", report["findings"][1])[1]) > true


def test_the_first_report_has_every_value_and_a_forecast():
    run("--out", "run.h5")
    with open_run("run.h5") as file:
        report = json.loads(as_json(build_report(file).summary()))
    assert all(each[name] > 0 for each in report["runs"] for name in ("eps1", "eps2", "eps3"))
    assert report["forecast"]["runs"] == as_object(analyse("forecast", "run.h5", "--json"))["runs"]


@pytest.mark.parametrize(
    "flags",
    [
        "--steps 30",
        "--matrix model --steps 300 --record rounding",
        "--matrix model --rhs b.txt --precond jacobi",
        "--matrix poisson2d:40 --precond amg --record rounding",
    ],
)
def test_captions_speak_of_what_is_drawn_and_legends_cover_nothing(flags):
    np.savetxt("b.txt", np.ones(48))
    run(*flags.split(), "--variants", *VARIANTS, "--out", "run.h5")
    with open_run("run.h5") as file:
        sections = list(report_figures(build_report(file)))
    guide, legend = sections[0].guide, " ".join(text.get_text() for text in sections[0].figure.legends[0].texts)
    for word, curve in (("bound in κ",) * 2, ("Lanczos",) * 2, ("minimax",) * 2, ("cross is", "true residual of x")):
        assert (word in guide) == (curve in legend)
    for section in sections:
        section.figure.draw_without_rendering()
        (legend,) = section.figure.legends
        assert not any(
            axes.get_legend() or axes.bbox.overlaps(legend.get_window_extent()) for axes in section.figure.axes
        )


def test_a_minimax_bound_that_cannot_be_found_is_left_out():
    run("--steps", 10, "--out", "run.h5")
    with mock.patch("pcg.analysis.reports.report_plots.minimax_certificate", side_effect=ArithmeticError):
        page = Path(as_object(analyse("report", "run.h5", "--json"))["page"]).read_text()
    assert "Lanczos in double" in page and "minimax" not in page


def test_names_stay_text():
    name = "<img src=x onerror=alert(1)>$\\frac{$"
    scipy.io.mmwrite("A.mtx", random_spd(9, 0))
    Path("A.mtx").rename(f"{name}.mtx")
    assert run("--matrix", f"{name}.mtx", "--out", "<b>.h5").stderr == ""
    assert analyse("report", "<b>.h5", rendered=True).returncode == 0
    page = Path("<b>.html").read_text()
    assert "<img src=x" not in page and "<b>" not in page and "&lt;img src=x" in page


@pytest.mark.parametrize(
    "flags",
    [
        "--steps 0 --record vectors",
        "--matrix poisson2d:1 --record vectors",
        "--matrix poisson2d:3 --steps 900 --record vectors",
        "--matrix model:9 --rhs zero.txt --record vectors",
        "--matrix model:9 --rhs huge.txt --record vectors",
        "--matrix model:9 --rhs huge.txt",
        "--matrix model:9 --rhs huge.txt --precond jacobi --record vectors",
        "--matrix model:9 --rhs zero.txt --precond amg --record rounding",
        "--matrix poisson2d:3 --precond amg --steps 90 --record vectors",
    ],
)
def test_every_run_gets_a_report(flags):
    np.savetxt("zero.txt", np.zeros(9))
    np.savetxt("huge.txt", np.full(9, 1e170))
    assert run(*flags.split(), "--out", "run.h5").stderr == ""
    finished = analyse("report", "run.h5", "--json", rendered=True)
    assert finished.stderr == ""
    assert (as_object(finished)["runs"][0]["eps1"] or 0) < 1e-14


@pytest.mark.slow
def test_the_analysis_needs_no_mpi():
    run("--matrix", "model:12", "--steps", 15, "--record", "vectors", "--out", "run.h5")
    Path("blocked/mpi4py").mkdir(parents=True)
    Path("blocked/mpi4py/__init__.py").write_text("raise SystemExit('mpi4py was imported')")
    for command, key in (
        ("report run.h5", "kappa"),
        ("forecast run.h5", "recommended"),
        ("extend run.h5 --variant cgcg --steps 12", "interval_width"),
        ("sensitivity --matrix model --scale diagonal", "sensitive"),
    ):
        finished = execute([sys.executable, "-m", "pcg.analysis", *command.split(), "--json"], PYTHONPATH="blocked")
        assert key in as_object(finished)
