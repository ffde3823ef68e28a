from pathlib import Path

import pytest
from processes import ROOT
from support import analyse, as_object, assert_refused, run

HSCG = (ROOT / "pcg" / "variants" / "hscg.py").read_text()


def test_hscg_passes():
    card = as_object(analyse("audit", "hscg", "--matrix", "diffusion3d:4", "--json"))
    assert (card["passed"], card["reductions"], len(card["problems"])) == (True, 2, 6)
    assert "hscg passes" in Path(card["page"]).read_text()


def test_gvcgs_eps1_is_flagged():
    card = as_object(analyse("audit", "gvcg", "--json", rendered=True))
    assert "eps1" in card["flags"] and "eps2" not in card["flags"] and not card["passed"]
    assert (card["reductions"], card["non_blocking"]) == (1, 1)
    assert [("steps" in problem["flags"]) for problem in card["problems"]][2:] == [False] * 3


@pytest.mark.parametrize(
    ("sound", "flawed", "flag"),
    [
        ("a = nu / mu\n", "a = single(nu) / single(mu)\n", "ε₂"),
        ("x[:] = x + a * p", "x[:] = 1.0000000001 * x + a * p", "ε₃"),
        ("b = nu / nu_before", "b = 40 * nu / nu_before", "ε₁"),
    ],
)
def test_planted_flaws_are_caught(sound, flawed, flag):
    assert sound in HSCG
    Path("flawed.py").write_text(
        "import numpy\nsingle = lambda x: float(numpy.float32(x))\n" + HSCG.replace(sound, flawed)
    )
    finished = analyse("audit", "flawed.py")
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.startswith("own-hscg is flagged on") and flag in finished.stdout.splitlines()[0]


def test_a_flaw_that_only_a_preconditioner_shows_is_caught():
    Path("flawed.py").write_text(HSCG.replace("p[:] = z + b * p", "p[:] = r + b * p"))
    card = as_object(analyse("audit", "flawed.py", "--json"))
    assert [problem["kind"] for problem in card["problems"] if problem["flags"]] == ["Jacobi"] and not card["passed"]


def test_a_variant_that_updates_z_passes_with_a_preconditioner():
    card = as_object(analyse("audit", ROOT / "examples" / "predict_and_recompute.py", "--json"))
    assert [problem["flags"] for problem in card["problems"] if problem["kind"] == "Jacobi"] == [[]]


def test_petscs_methods_are_refused_by_name_or_without_petsc():
    assert_refused(analyse("audit", "petsc:gmres"), "choose from petsc:cg")
    assert_refused(analyse("audit", "petsc:cg"), "needs petsc4py")


def test_the_example_runs_on_ranks_with_a_preconditioner():
    example = ROOT / "examples" / "predict_and_recompute.py"
    flags = ["--matrix", "diffusion3d:9", "--precond", "jacobi", "--variants", "hscg", example, "--json"]
    hscg, own = as_object(run(*flags, ranks=3))["runs"]
    assert (own["variant"], own["converged"], own["iterations"]) == ("predict_and_recompute", True, hscg["iterations"])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def broken(:", "SyntaxError"),
        ("x = 1", "one generator function"),
        ("def v(space):\n    space.x[:] = space.r\n    yield 1, 0, 1, 1", "line 2: TypeError: vectors can only"),
        ("def v(space):\n    yield 1, 0", "four numbers"),
        ("def v(space):\n    yield 1, 0, 1, 1", "stopped yielding"),
    ],
)
def test_a_bad_file_gets_its_line(source, cause):
    Path("own.py").write_text(source)
    assert_refused(analyse("audit", "own.py"), cause)
