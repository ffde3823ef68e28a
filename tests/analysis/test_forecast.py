"""The forecast against real runs."""

import ctypes
from dataclasses import replace
from pathlib import Path
from unittest import mock

import h5py
import mpmath
import numpy as np
import pytest
from chance import share
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import ROOT
from support import analyse, as_object, assert_refused, run, shared_matrix

import pcg
from pcg.analysis import open_run, quadrature
from pcg.analysis.prospects import forecast
from pcg.analysis.quadrature import nodes_and_weights
from pcg.parallel.comm import ALONE
from pcg.problems.generators import generate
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
    matrix = shared_matrix(spec) if spec.startswith("bcs") else generate(spec, 0, ALONE).csr
    A, steps_hold, floors_hold = pcg.DistributedMatrix.from_root(matrix, ALONE), [], []
    # The forecast is of the residual alone, so no solve may go on past its tolerance.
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
    found = as_object(analyse("forecast", "run.h5", "--json", *flags, rendered=True))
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
