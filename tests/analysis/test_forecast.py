"""The forecast against real runs."""

import ctypes
import re
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import h5py
import mpmath
import numpy as np
import pytest
import scipy.io
from chance import share
from hidden_errors import cooled_plate, ringed_pocket, two_layers
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from processes import ROOT, execute
from sample_systems import inclusions, normal
from scipy.sparse.linalg import aslinearoperator, cg
from support import analyse, as_object, assert_refused, generated, run, shared_matrix

import pcg
from pcg.analysis import open_run, quadrature
from pcg.analysis.prospects import forecast
from pcg.analysis.quadrature import nodes_and_weights
from pcg.variants import VARIANTS

PIPELINED = {name: VARIANTS[name] for name in ("cgcg", "gvcg", "pipeprcg")}


@settings(max_examples=15)
@given(order=st.integers(1, 12), seed=st.integers(0, 999))
def test_nodes_and_weights_against_mpmath(order, seed):
    a, b = 10 ** np.random.default_rng(seed).uniform(-2, 2, (2, order))
    with mpmath.workdps(120):
        B = mpmath.diag([1 / mpmath.sqrt(value) for value in a])
        for k in range(1, order):
            B[k, k - 1] = mpmath.sqrt(mpmath.mpf(b[k]) / a[k - 1])
        values, vectors = mpmath.eigsy(B * B.T)
    nodes, weights = nodes_and_weights(a, b)
    np.testing.assert_allclose(nodes, np.array(list(values), float), rtol=1e-13)
    np.testing.assert_allclose(weights, np.abs(np.array(list(vectors[0, :]), float)), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("spec", "M", "smooth"),
    [
        ("bcsstk03", None, False),
        ("bcsstk03", "jacobi", False),
        ("model:80:0.85", None, True),
        ("poisson2d:50", "amg", True),
        ("diffusion3d:10", "jacobi", True),
    ],
)
def test_steps_and_floors_against_real_runs(spec, M, smooth):
    matrix = shared_matrix(spec) if spec.startswith("bcs") else generated(spec)
    A, steps_hold, floors_hold = pcg.DistributedMatrix.from_root(matrix, MPI.COMM_SELF), [], []
    # This is about the residual alone, so no solve may go on past its tolerance.
    A._reduced = replace(A._reduced, scales=None)
    for seed in range(5):
        draws = np.random.default_rng(seed).standard_normal(A.shape[0])
        b = 1 + draws / 10 if smooth else A @ draws
        pcg.solve(A, b, rtol=1e-10, M=M, record="run.h5")
        with open_run("run.h5") as file:
            prospects = forecast(file, PIPELINED, 1e-7).prospects
        for each in prospects:
            real, longest = (pcg.solve(A, b, each.variant, rtol=rtol, M=M, maxiter=9999) for rtol in (1e-7, 1e-30))
            steps_hold.append(each.steps == pytest.approx(real.iterations, rel=0.1))
            floors_hold.append(1 / 30 < each.floor / longest.relative_residual < 30)
            assert each.steps_range[0] <= each.steps <= each.steps_range[1]
    assert share(steps_hold) > 0.7 and share(floors_hold) > 0.9


def told(*flags):
    found = as_object(analyse("forecast", "run.h5", "--json", *flags))
    return found, {each["variant"]: each for each in found["runs"]}


def test_what_is_out_of_reach_or_beyond_the_run_is_said():
    ran = as_object(run("--matrix", "model", "--variants", "hscg", "--record", "summary", "--out", "run.h5", "--json"))
    found, runs = told()
    assert list(runs) == list(VARIANTS) and runs["hscg"]["steps"] == ran["runs"][0]["iterations"]
    assert (found["rtol"], found["beyond_the_run"], found["recommended"]) == (1e-8, False, "hscg")
    assert "choose HSCG" in Path(found["page"]).read_text()

    found, runs = told("--rtol", 1e-13, "--variants", "gvcg", "cgcg")
    assert runs["gvcg"]["steps"] is None and runs["gvcg"]["floor"] > 1e-13
    assert runs["cgcg"]["steps"] > ran["runs"][0]["iterations"]
    assert found["beyond_the_run"] and "beyond what the run explored" in found["findings"][1]
    assert [choice["variant"] for choice in found["choices"]] == ["cgcg"]

    found, _ = told("--rtol", 1e-20)
    assert found["recommended"] is None and found["findings"][0].startswith("None of these variants is expected")


def test_the_choice_follows_the_time_of_a_reduction():
    run("--matrix", "poisson3d:12", "--variants", "hscg", "--rtol", 1e-6, "--out", "run.h5")
    for reduction, expected in ((0, "hscg"), (1e-3, "gvcg")):
        with h5py.File("run.h5", "r+") as file:
            # HSCG's step waits for two reductions, beside a millisecond of arithmetic.
            times = {"seconds_per_iteration": 1e-3 + 2 * reduction, "reduction_seconds": reduction}
            file["runs/hscg"].attrs.update(times)
        found, runs = told("--variants", "hscg", "gvcg")
        assert found["recommended"] == expected and runs["gvcg"]["steps"] == runs["hscg"]["steps"]
        # GVCG moves some six vectors more, beside about 150 bytes a row, and hides both reductions.
        assert [choice["reduction_seconds"] for choice in found["choices"]] == [0, pytest.approx(1.9e-4, rel=0.2)]


def test_a_users_variant_is_forecast_with_the_preconditioner():
    flawed = (ROOT / "pcg/variants/hscg.py").read_text().replace("p[:] = z + b * p", "p[:] = r + b * p")
    Path("flawed.py").write_text(flawed)
    variants = "--variants", "flawed.py", ROOT / "examples/predict_and_recompute.py", "hscg"
    for precond in ("none", "jacobi"):
        run("--matrix", "diffusion3d:9", "--precond", precond, "--variants", "hscg", "--out", "run.h5", "--force")
        _, runs = told(*variants)
        assert runs["predict_and_recompute"]["steps"] == pytest.approx(runs["hscg"]["steps"], abs=1)
        assert runs["own-hscg"]["steps"] == (runs["hscg"]["steps"] if precond == "none" else None)


def test_a_variant_that_stalled_in_the_file_is_not_recommended():
    run("--matrix", "poisson2d:12", "--variants", "hscg", "cgcg", "--out", "run.h5")
    assert "cgcg" in [choice["variant"] for choice in told("--variants", "hscg", "cgcg")[0]["choices"]]
    with h5py.File("run.h5", "r+") as file:
        file["runs/cgcg"].attrs.update({"reason": "accuracy limit", "relative_residual": 1e-5})
    assert [choice["variant"] for choice in told("--variants", "hscg", "cgcg")[0]["choices"]] == ["hscg"]


def test_bad_input():
    run("--steps", 0, "--out", "run.h5")
    assert_refused(analyse("forecast", "run.h5"), "took no sound step")
    assert_refused(analyse("forecast", "run.h5", "--variants", "sor"), "unknown variant 'sor'")
    assert_refused(analyse("forecast", "run.h5", "--rtol", 0), "--rtol")
    assert_refused(analyse("forecast", "missing.h5"), "No such file")


def test_lapack_gets_integers_of_the_width_that_scipy_was_built_with():
    def dbdsqr(triangle, *addresses):
        widths.append([ctypes.c_int64.from_address(addresses[place]).value for place in (0, 1, 2)])

    widths, built = [], {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    with mock.patch("scipy.show_config", return_value=built), mock.patch.object(quadrature, "_dbdsqr", lambda: dbdsqr):
        quadrature.nodes_and_weights(np.ones(7), np.ones(7))
        assert quadrature._lapack_integer() is np.int64
    assert widths == [[7, 0, 1]]


def verdicts(*flags):
    return {name: each["verdict"] for name, each in told(*flags)[1].items()}


def test_beyond_the_pilot_every_verdict_is_unknown_and_names_the_run_that_settles_it():
    run("--matrix", "model", "--variants", "hscg", "--rtol", 1e-6, "--out", "run.h5")
    found, runs = told("--rtol", 1e-8)
    assert {(each["verdict"], each["safe"]) for each in runs.values()} == {("unknown", False)}
    flags = runs["gvcg"]["settled_by"].removeprefix("a run with ")
    assert flags in " ".join(found["findings"])
    run("--matrix", "model", *flags.split(), "--out", "run.h5", "--force")
    assert verdicts("--rtol", 1e-8, "--variants", "hscg", "gvcg") == {"hscg": "safe", "gvcg": "safe"}


def test_a_shift_is_known_only_if_the_file_can_repeat_its_trial():
    matrix, variants = generated("poisson2d:36"), ["gvcg", "gvcg-shifted", "deep:2"]
    for A, M, expected in (
        (matrix, "jacobi", "safe"),
        (matrix, "amg", "safe"),
        (matrix, pcg.multigrid(matrix, sweeps=3), "unknown"),
        (aslinearoperator(matrix), None, "unknown"),
    ):
        pcg.solve(A, np.ones(1296), M=M, record="run.h5")
        runs = pcg.analysis.forecast("run.h5", variants, 1e-6).runs
        assert [each["verdict"] for each in runs] == ["safe", expected, expected]


def test_a_shift_in_a_gap_is_not_called_safe():
    run("--matrix", "model", "--variants", "hscg", "gvcg-shifted", "--shift", 0.5, "--out", "run.h5")
    with h5py.File("run.h5", "r+") as file:
        assert file["runs/gvcg-shifted"].attrs["reason"] != "converged"
        del file["runs/gvcg-shifted"]
    assert verdicts("--variants", "gvcg-shifted") == {"gvcg-shifted": "out of reach"}


def test_a_run_that_was_made_outranks_its_forecast():
    run("--matrix", "model", "--variants", "hscg", "gvcg", "pipeprcg", "--rtol", 1e-13, "--out", "run.h5")
    with h5py.File("run.h5", "r+") as file:
        file["runs/pipeprcg"].attrs.update({"reason": "accuracy limit", "relative_residual": 1.5e-6})
        stalled = file["runs/gvcg"].attrs["relative_residual"]
        steps = np.argmax(file["runs/gvcg/true_residual_norm"][:] <= 1e-8 * file["runs/gvcg/residual_norm"][0])
    _, runs = told("--rtol", 1e-8, "--variants", "gvcg", "pipeprcg")
    assert (runs["pipeprcg"]["floor"], runs["pipeprcg"]["verdict"]) == (1.5e-6, "out of reach")
    assert (runs["gvcg"]["floor"], runs["gvcg"]["steps"], runs["gvcg"]["verdict"]) == (stalled, steps, "safe")


def test_an_m_in_single_precision_is_noticed():
    matrix = generated("diffusion3d:8")
    for kind, expected in ((np.float64, "safe"), (np.float32, "unknown")):
        pcg.solve(matrix, np.ones(512), M=lambda r, kind=kind: (r / matrix.diagonal()).astype(kind), record="run.h5")
        assert verdicts("--variants", "cgcg", "pipeprcg") == {"cgcg": "safe", "pipeprcg": expected}


def inner_solve(A, rtol=0.0, steps=None):
    return lambda r: cg(A, r, rtol=rtol, maxiter=steps)[0]


def test_an_m_that_varies_is_measured_and_only_flexible_is_trusted():
    A, b = inclusions(0, contrast=10), normal(576)
    M = inner_solve(A, 0.1)
    pcg.solve(A, b, M=M, rtol=1e-10, record="run.h5")
    found = pcg.analysis.report("run.h5")
    verdicts = {each["variant"]: each["verdict"] for each in found.forecast["runs"]}
    assert verdicts.pop("flexible") == "safe" and set(verdicts.values()) == {"unknown"}
    assert found.forecast["recommended"] == "flexible" and found.kappa is None
    assert "M varies" in found.findings[1] and "taken to be linear" not in str(found)

    def energy(v):
        return v @ A @ v

    other = normal(576, 1)
    expected = np.sqrt(energy(M(b + other) - M(b) - M(other)) / energy(M(b + other)))
    assert 1 / 3 < found.m_variation / expected < 3 and f"by {found.m_variation:.1e}" in found.findings[1]


def test_an_m_that_is_linear_but_not_symmetric_shows_in_the_steps():
    A = generated("poisson2d:12")
    pcg.solve(A, normal(144), M=np.linalg.inv(np.tril(A.toarray())), maxiter=40, record="run.h5")
    found = pcg.analysis.forecast("run.h5")
    assert found.findings[0].startswith("M varies or is not symmetric") and found.recommended == "flexible"


def test_a_pilot_that_a_varying_m_has_held_up_gives_no_figures_but_names_flexible():
    A = inclusions(0, contrast=10)
    assert not pcg.solve(A, normal(576), M=inner_solve(A, 0.5), maxiter=20, record="run.h5").converged
    found = pcg.analysis.forecast("run.h5")
    assert {(each["verdict"], each["steps"], each["floor"]) for each in found.runs} == {("unknown", None, None)}
    assert found.recommended == "flexible" and "flexible" in found.runs[-1]["settled_by"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_with_an_inner_solve_as_m_no_variant_that_is_called_safe_fails():
    called_safe = []
    for seed in range(36):
        A = [generated("poisson2d:20"), generated("diffusion3d:7", seed), inclusions(seed, contrast=10)][seed % 3]
        inner = [{"rtol": 0.5}, {"rtol": 0.1}, {"rtol": 1e-3}, {"rtol": 1e-6}, {"steps": 2}, {"steps": 6}][seed // 6]
        b, M = normal(A.shape[0], seed), inner_solve(A, **inner)
        pcg.solve(A, b, M=M, rtol=1e-10, maxiter=1000, record="run.h5")
        safe = [each["variant"] for each in pcg.analysis.forecast("run.h5", rtol=1e-8).runs if each["safe"]]
        assert all(pcg.solve(A, b, variant, M=M).converged for variant in safe), (seed, safe)
        assert set(safe) <= {"flexible"} or inner == {"rtol": 1e-6}
        called_safe.append("flexible" in safe)
    assert share(called_safe) > 0.7


@pytest.mark.filterwarnings("ignore:.*the solve went on")
@pytest.mark.parametrize("system", [two_layers, ringed_pocket, cooled_plate])
def test_the_steps_include_those_that_the_check_of_the_answer_adds(system):
    A, b = system()[:2]
    for pilot, rtol in ((1e-8, 1e-8), (1e-10, 1e-8), (1e-8, 1e-5)):
        pcg.solve(A, b, M="jacobi", rtol=pilot, record="run.h5")
        found = pcg.analysis.forecast("run.h5", ["hscg", "flexible"], rtol)
        assert found.goes_on and "The steps here include that" in str(found).replace("\n", " ")
        for each in found.runs:
            real = pcg.solve(A, b, each["variant"], M="jacobi", rtol=rtol)
            assert each["steps"] == pytest.approx(real.iterations, rel=0.15)


def test_a_summary_that_cannot_tell_what_the_check_adds_says_so():
    A, b = two_layers()[:2]
    scipy.io.mmwrite("A.mtx", A, precision=17)
    np.save("b.npy", b)
    flags = "--matrix", "A.mtx", "--rhs", "b.npy", "--precond", "jacobi", "--variants", "hscg", "--out", "run.h5"
    steps = as_object(run(*flags, "--json"))["runs"][0]["iterations"]
    found, runs = told("--variants", "hscg")
    assert found["goes_on"] and runs["hscg"]["steps"] == steps
    assert "may make a solve go on" in " ".join(told("--variants", "hscg", "--rtol", 1e-3)[0]["findings"])


def test_steps_beyond_the_step_limit_are_not_safe():
    A, b = generated("model:30:0.8").toarray(), np.ones(30)
    # The rehearsals are made to take about the default limit of 10 n steps.
    for maxiter, expected in ((None, "at risk"), (10**6, "safe")):
        pcg.solve(A, b, rtol=1e-3, maxiter=maxiter, record="run.h5")
        with mock.patch("pcg.analysis.calibration.StepScale.steps", return_value=np.array([290.0, 300.0])):
            assert verdicts("--variants", "cgcg") == {"cgcg": expected}


def test_a_variant_too_slow_for_its_rehearsals_is_unknown_and_not_out_of_reach():
    A, b = generated("beam:40"), np.sin(np.arange(40.0) ** 2)
    pcg.solve(A, b, rtol=1e-10, record="run.h5")
    assert verdicts("--rtol", 1e-6, "--variants", "deep:2") == {"deep:2": "unknown"}


@pytest.mark.parametrize("bits", [24, 36])
def test_the_floors_follow_the_bits(bits):
    A, b = generated("diffusion3d:10"), np.ones(1000)
    pcg.solve(A, b, rtol=2.0 ** (8 - bits), bits=bits, record="run.h5")
    for each in pcg.analysis.forecast("run.h5", ["cgcg", "gvcg", "deep:2"]).runs:
        assert 1 / 30 < each["floor"] / pcg.solve(A, b, each["variant"], rtol=1e-30, bits=bits).relative_residual < 30


@pytest.mark.slow
def test_none_that_is_called_safe_fails():
    finished = execute([sys.executable, ROOT / "drivers" / "forecasts.py", "model:30:0.7", "beam:20"])
    assert finished.returncode == 0 and "called safe, and failed" not in finished.stdout, finished.stdout
    assert re.search(r"held out +\| 100 times tighter +\| +\d+ \| +[1-9]\d+ \| +0 \|", finished.stdout)
