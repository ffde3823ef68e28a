from pathlib import Path

import numpy as np
import pytest
from processes import ROOT
from support import analyse, as_object, assert_refused, run

import pcg
from pcg.analysis.scores import reductions_per_step
from pcg.variants.loading import load_variant

HSCG = (ROOT / "pcg" / "variants" / "hscg.py").read_text()


def test_hscg_passes():
    card = as_object(analyse("audit", "hscg", "--matrix", "diffusion3d:4", "--json"))
    assert (card["passed"], card["reductions"], len(card["problems"])) == (True, 2, 8)
    assert "hscg passes" in Path(card["page"]).read_text()


def test_gvcgs_eps1_is_flagged():
    card = as_object(analyse("audit", "gvcg", "--json", rendered=True))
    assert "eps1" in card["flags"] and "eps2" not in card["flags"] and not card["passed"]
    assert (card["reductions"], card["non_blocking"]) == (1, 1)
    assert [("steps" in problem["flags"]) for problem in card["problems"]][-3:] == [False] * 3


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


def test_the_three_term_recurrence_is_flagged_and_its_floor_is_plotted():
    outcome = pcg.analysis.audit(ROOT / "examples" / "three_term.py")
    assert "floor" in outcome.flags and "eps1" not in outcome.flags
    for problem, figure in zip(outcome.problems, outcome.figures.values(), strict=True):
        assert ("floor" in problem["flags"]) == (problem["kind"] == "oscillating")
        assert sum(axes.get_title().count("flagged") for axes in figure.axes) == len(set(problem["flags"]))
        lowest = min(np.nanmin(line.get_ydata()) for line in figure.axes[1].lines if line.get_label() == "THREE_TERM")
        assert lowest == pytest.approx(problem["floor"], rel=0.9)


def test_an_s_step_method_has_a_quarter_of_a_reduction():
    assert reductions_per_step(load_variant(ROOT / "examples" / "s_step.py")[1])["reductions"] == 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "bits", "flag"), [("cgcg", 32, None), ("gvcg", 32, "eps1"), ("deep:2", 53, "eps2")]
)
def test_the_thresholds_follow_the_bits_and_span_a_variants_restarts(variant, bits, flag):
    card = as_object(analyse("audit", variant, "--bits", bits, "--json"))
    assert card["bits"] == bits and (flag in card["flags"] if flag else "eps1" not in card["flags"])
    assert 1 / 30 < card["problems"][0]["hscg"]["eps1"] * 2**bits < 30


def test_with_too_few_bits_the_audit_says_that_it_cannot_tell():
    finished = analyse("audit", "gvcg", "--bits", 8)
    assert finished.stdout.startswith("The audit cannot tell whether gvcg is sound") and "passes" not in finished.stdout


@pytest.mark.slow
@pytest.mark.parametrize("bits", [8, 11, 23, 24, 32, {"preconditioner": 24}])
def test_at_any_precision_hscg_is_not_flagged_and_no_flawed_variant_passes(bits):
    hscg = pcg.analysis.audit("hscg", bits=bits)
    assert hscg.verdict == ("passes" if hscg.bits >= 24 else "cannot tell")
    for flawed in ("gvcg", ROOT / "examples" / "three_term.py"):
        assert not pcg.analysis.audit(flawed, bits=bits).passed
