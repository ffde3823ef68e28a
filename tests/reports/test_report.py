import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import analyse, as_object, execute, random_spd, run, shared


def test_the_finding_follows_the_numbers():
    run("--matrix", shared("bcsstk03"), "--scale", "norm", "--steps", 1200, "--record", "vectors", "--out", "a.h5")
    report = as_object(analyse("report", "a.h5", "--out", "pages", "--json"))
    rate, worst, *_ = report["findings"]
    assert "changed the rate" in rate and re.search(r"GVCG took \d+ \(\d+% more\)", rate)
    assert worst.startswith(
        f"GVCG's updated residual parted from the true one at step {report['runs'][2]['parted_at']}"
    )
    page = Path("pages/a.html").read_text()
    assert page.index("changed the rate") < page.index("<img")
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 4

    run("--matrix", "poisson2d:20", "--out", "b.h5")
    text = " ".join(analyse("report", "b.h5").stdout.split())
    assert "did not change the rate" in text and "agreed with the true one" in text and "--record vectors" in text


def test_names_stay_text():
    name = "<img src=x onerror=alert(1)>$\\frac{$"
    scipy.io.mmwrite("A.mtx", random_spd(9, 0))
    Path("A.mtx").rename(f"{name}.mtx")
    assert run("--matrix", f"{name}.mtx", "--out", "<b>.h5").stderr == ""
    assert analyse("report", "<b>.h5").returncode == 0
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
    ],
)
def test_every_run_gets_a_report(flags):
    np.savetxt("zero.txt", np.zeros(9))
    np.savetxt("huge.txt", np.full(9, 1e170))
    assert run(*flags.split(), "--out", "run.h5").stderr == ""
    finished = analyse("report", "run.h5", "--json")
    assert finished.stderr == ""
    assert (as_object(finished)["runs"][0]["eps1"] or 0) < 1e-14


def test_the_analysis_needs_no_mpi():
    run("--matrix", "model:12", "--steps", 15, "--record", "vectors", "--out", "run.h5")
    Path("blocked/mpi4py").mkdir(parents=True)
    Path("blocked/mpi4py/__init__.py").write_text("raise SystemExit('mpi4py was imported')")
    for command, key in (
        ("report run.h5", "kappa"),
        ("extend run.h5 --variant cgcg --steps 12", "interval_width"),
        ("sensitivity --matrix model --scale diagonal", "sensitive"),
    ):
        finished = execute([sys.executable, "-m", "pcg.analysis", *command.split(), "--json"], PYTHONPATH="blocked")
        assert key in as_object(finished)
