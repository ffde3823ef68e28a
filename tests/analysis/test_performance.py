"""Counts and formulas only; times belong to the benchmarks."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from processes import ROOT, execute, python_on
from support import assert_refused, generated, on_ranks

from pcg.analysis.cost_model import CostModel, LevelCost, VariantCost
from pcg.analysis.step_profile import profile_steps
from pcg.files.problems.generators import generate
from pcg.parallel.comm import ALONE
from pcg.preconditioners import built_in
from pcg.preconditioners.multigrid.profile import profile_levels
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import stored_operator
from pcg.variants import VARIANTS, find_variant


@pytest.mark.parametrize(("variant", "vectors", "reductions"), [("hscg", 9, 2), ("cgcg", 10, 1), ("gvcg", 15, 1)])
def test_vectors_and_reductions_a_step(variant, vectors, reductions):
    matrix = stored_operator(generate("poisson2d:32", 0, ALONE))
    step = profile_steps(matrix, VARIANTS[variant], 3)
    assert (step["bytes"], step["reductions"]) == (8 * 1024 * vectors + matrix.matrix.storage.nbytes, reductions)


def test_the_model_by_hand():
    costs = {"hscg": VariantCost(10, 30, {100: 1000}, 0.5, 2, 0), "gvcg": VariantCost(50, 20, {100: 1000}, 0.5, 1, 1)}
    model = CostModel(costs, latency=1.0, seconds_per_halo_byte=0.0)
    assert model.step_seconds("hscg", 800, 8, 0) == pytest.approx(0.5 + 1 + 3 + 2 * 3)
    assert model.step_seconds("gvcg", 800, 8, 0) == pytest.approx(0.5 + 5 + 3)
    assert model.step_seconds("hscg", 100, 1, 0) == pytest.approx(0.5 + 4)
    # 4.5 + 6 L = 7.5 at L = 0.5.
    assert model.repaying_latencies({"hscg": 1, "gvcg": 1}, "gvcg", "hscg", 800, 8)[0] == pytest.approx(0.5, rel=0.02)
    assert model.repaying_latencies({"hscg": 1, "gvcg": 3}, "gvcg", "hscg", 800, 8) is None


def test_a_deep_pipeline_spreads_its_reduction_over_its_steps():
    matrix = stored_operator(generate("poisson2d:32", 0, ALONE))
    assert [profile_steps(matrix, find_variant(name), 3)["in_flight"] for name in ("gvcg", "deep:3")] == [1, 3]
    # Sweeps take 5 seconds, and the product 2. A reduction has three steps, less the sweep that starts it.
    cost = VariantCost(50, 20, {100: 1000}, 0, 1, 1, depth=3)
    assert [cost.step_seconds(100, reduction) for reduction in (16, 25)] == pytest.approx([7, 10])


def test_the_model_of_a_cycle_by_hand():
    rates = {1: 1e6}
    costs = {"hscg": VariantCost(0, 0, rates, 0, 2, 0), "gvcg": VariantCost(0, 0, rates, 0, 1, 1)}
    model = CostModel(costs, 0.01, 0.0, (LevelCost(10, 8, 4, 10), LevelCost(100, 5, 6, 10)))
    assert model.step_seconds("gvcg", 1e6, 8, 0, latency=0.0) == pytest.approx(1.25 + 1.25 + 0.5 + 0.1)
    # A million rows, then 100,000 on all 8 ranks, and 10,000 on 2. At 0.1 ms, the 10,000 are sooner done on one.
    assert model.step_seconds("gvcg", 1e6, 8, 0, latency=1e-4) == pytest.approx(1e-4 + 1.25 + 1.25 + 1 + 0.1)
    # At a second, one rank takes all coarse levels.
    assert model.step_seconds("gvcg", 1e6, 8, 0, latency=1.0) == pytest.approx(1 + 4 + 10 + 1 + 0.1)
    assert model.step_seconds("hscg", 1e6, 8, 0, latency=1.0) == pytest.approx(1 + 4 + 10 + 1 + 0.1 + 2 * 3)
    # It then receives 87,500 values, and sends as many back.
    slower = replace(model, seconds_per_halo_byte=1e-6)
    assert slower.step_seconds("gvcg", 1e6, 8, 0, latency=1.0) == pytest.approx(1 + 4 + 10 + 1 + 0.1 + 1.4)


@on_ranks(2)
def test_a_cycles_levels_add_up_to_what_it_adds_to_a_step(comm):
    matrix = stored_operator(generate("poisson2d:100", 0, comm))
    M = built_in("amg", ReducedSystem(matrix))
    levels = profile_levels(M, 1)
    assert [(level["products"], level["exchanges"]) for level in levels[:2]] == [(4, 4), (6, 0)]
    added = profile_steps(matrix, VARIANTS["hscg"], 1, M)["bytes"] - profile_steps(matrix, VARIANTS["hscg"], 1)["bytes"]
    assert sum(level["bytes"] for level in levels) == pytest.approx(2 * added, rel=0.1)


@pytest.mark.slow
def test_a_scaling_study_with_multigrid_calibrates_the_model():
    flags = "--grid", "poisson2d", "--side", 60, "--steps", 1, "--precond", "amg", "--out", "study.json"
    flags += "--variants", "deep:2"
    assert execute(python_on(2, ROOT / "drivers" / "scaling.py", *flags)).returncode == 0
    model = CostModel.calibrated(json.loads(Path("study.json").read_text()))
    assert [level.products for level in model.levels] == [4, 6] and min(model.variants["gvcg"][:2]) >= 0
    assert model.step_seconds("gvcg", 1e9, 1000, 0, latency=1.0) > 10 and model.variants["deep:2"].depth == 2


@on_ranks(3)
def test_each_rank_generates_its_share_of_a_grid(comm):
    whole = generated("poisson2d:1000")
    assert generate("poisson2d:1000", 0, comm).csr.nnz == pytest.approx(whole.nnz / 3, abs=5)


@pytest.mark.slow
def test_the_benchmark_runs():
    specs = ["unstructured:3000", "elastic:4", "ordered-tetrahedra:6"]
    finished = execute(python_on(2, ROOT / "drivers" / "benchmark.py", *specs, "short", "--repeats", 1))
    assert finished.returncode == 0, finished.stderr
    assert "SciPy / pcg" in finished.stdout and finished.stdout.count("converged") == 2 * len(specs)
    assert "| dense" in finished.stdout and len(list(Path("cache", "benchmark").glob("*.npz"))) == len(specs)


@pytest.mark.slow
def test_every_hard_problem_is_made_and_solved():
    kinds = "patches inclusions picture quadratic cubic discontinuous rotated boundary-layer incompressible shell"
    specs = [f"{kind}:{40 if kind in ('patches', 'picture') else 5}" for kind in kinds.split()]
    finished = execute(python_on(1, ROOT / "drivers" / "answers.py", *specs, "--repeats", 1, "--contenders", "amg"))
    rows = [line.split("|") for line in finished.stdout.splitlines() if line.startswith(tuple(f"| {s}" for s in specs))]
    assert len(rows) == 10 and all(float(row[-2]) < 1.1e-8 for row in rows), finished.stderr


@pytest.mark.slow
def test_the_race_to_an_answer_runs():
    finished = execute(python_on(2, ROOT / "drivers" / "answers.py", "elastic:5", "--repeats", 1))
    assert (
        finished.returncode == 0
        and "Not installed here: pcg-pc, gamg, gamg-0.02, icc, boomeramg, amgcl, mumps, cholmod" in finished.stdout
    ), finished.stderr
    rows = [line.replace("|", " ").split() for line in finished.stdout.splitlines() if line.startswith("| elastic")]
    assert [" ".join(row[2:4]) for row in rows] == [
        f"{ranks} {name}"
        for ranks in (1, 2)
        for name in ["amg", "jacobi", "auto", "cholesky", "plain-amg", "pyamg", "splu"][: 9 - 2 * ranks]
    ]
    assert all(float(row[-1]) <= 1e-8 for row in rows)


@pytest.mark.slow
def test_the_race_of_sequences_runs():
    specs = ["short-heat:12", "long-heat:8", "slow-change:8", "topology:10", "rubber:8", "roof:8"]
    finished = execute(python_on(2, ROOT / "drivers" / "sequences.py", *specs, "--repeats", 1))
    assert finished.returncode == 0, finished.stderr
    rows = [line.strip("| ").split("|") for line in finished.stdout.splitlines() if "| pcg.Solver" in line]
    assert [row[0].strip() for row in rows[::2]] == specs and all(float(row[-1]) <= 1e-8 for row in rows[:8])
    assert all(float(row[-1]) <= 1e-6 for row in rows[8:])


@pytest.mark.slow
def test_the_races_of_threads_and_coarsenings_run():
    flags = "--large", "elastic:5", "--small", "plane:10", "--crowded", "--repeats", 1
    finished = execute(python_on(2, ROOT / "drivers" / "threads.py", *flags))
    assert finished.returncode == 0 and finished.stdout.count("| elastic:5") == 2, finished.stderr
    finished = execute(python_on(1, ROOT / "drivers" / "coarsenings.py", "--cells", 1000, "--repeats", 1))
    assert finished.returncode == 0 and finished.stdout.count("decades") == 32, finished.stderr


@pytest.mark.slow
def test_the_race_of_choices_runs():
    finished = execute(python_on(1, ROOT / "drivers" / "choices.py", "plate:6", "penalty:6"))
    assert finished.returncode == 0 and "in the median" in finished.stdout, finished.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", [("elastic:4,amg", "--tables", "loop", "link"), ("plane:20,9", "--tables", "peers")]
)
def test_the_race_of_loads_runs(arguments):
    finished = execute(python_on(2, ROOT / "drivers" / "loads.py", *arguments))
    assert finished.returncode == 0 and f"| {arguments[0]}" in finished.stdout, finished.stderr


@pytest.mark.parametrize(
    ("script", "spec", "cause"),
    [
        ("benchmark", "missing.mtx", "no such file"),
        ("benchmark", "elastic", "whole size"),
        ("answers", "plane:2", "whole size"),
        ("sequences", "topology:2", "at least 8"),
        ("loads", "plane:20", "takes cases such as"),
    ],
)
@pytest.mark.slow
def test_the_benchmarks_refuse_bad_input_once(script, spec, cause):
    assert_refused(execute(python_on(2, ROOT / "drivers" / f"{script}.py", spec)), cause)
