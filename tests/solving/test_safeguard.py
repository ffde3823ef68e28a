"""A residual that meets the tolerance must not vouch for a wrong x. The right one is from a direct solve."""

import re
import warnings
from unittest import mock

import numpy as np
import pytest
from boundary_values import WAYS, drawn
from mpi4py import MPI
from sample_systems import SHALLOW_VARIANTS, assert_solved, distance, laplacian, normal, picture, solved_by_all, springs
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import VARIANTS, analyse, as_object, generated, mmread, on_ranks, run, shared, shared_matrix, shared_system

import pcg
from pcg.analysis import open_run

WENT_ON = "rows differ in scale.*went on"


def with_notes(solve, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solve(*arguments, **options)
    return result, [str(each.message) for each in caught if "rows differ in scale" in str(each.message)]


@pytest.mark.parametrize("with_springs", [False, True])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("elastic", [False, True])
def test_x_is_right_or_not_converged(elastic, way, with_springs):
    right = []
    for seed in range(15):
        A, b, exact = drawn(seed, elastic, way, with_springs)
        for M in (None, "jacobi", "amg"):
            result, notes = with_notes(pcg.solve, A, b, M=M)
            right.append(result.converged and distance(result.x, exact) < 1e-4)
            assert right[-1] or not result.converged, (seed, M)
            assert len(notes) <= 1
    assert np.mean(right) > 0.8


@on_ranks(1, slow=3)
def test_a_penalty_among_springs(comm):
    A, b = shared_system("penalty-among-springs")
    for options in ({}, {"M": "jacobi"}, {"M": "amg"}, {"M": "jacobi", "stop": "error"}):
        variants = VARIANTS if options else SHALLOW_VARIANTS
        assert_solved(solved_by_all(comm, A, b, notes=["went on"], variants=variants, **options), spsolve(A, b), 1e-5)


def test_a_deep_pipeline_that_cannot_mend_x_says_so():
    result, (note,) = with_notes(pcg.solve, *shared_system("penalty-among-springs"), "deep:2", maxiter=3000)
    assert result.restarts and not result.converged and "wrong by at least" in note


@on_ranks(1, 3)
def test_an_inclined_support(comm):
    A, b = shared_system("contact")
    matrix, _ = with_notes(pcg.DistributedMatrix.from_root, A, comm)
    rows = slice(matrix.rows.start, matrix.rows.stop)
    for M in (None, "jacobi", "amg"):
        result, (note,) = with_notes(pcg.solve, matrix, b[rows], M=M)
        assert result.converged and distance(np.concatenate(comm.allgather(result.x)), spsolve(A, b)) < 1e-4
        assert re.search(r"went on.*tie some unknowns together.*limits x's accuracy", note)


@pytest.mark.parametrize("form", ["sparse", "dense", "complex", "negative", "reordered"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-8])
def test_cg_with_any_form_of_matrix_and_tolerance(form, rtol):
    A, b = springs(150 if form == "reordered" else 16)
    if form == "reordered":
        order = np.random.default_rng(0).permutation(len(b))
        A, b = sparse.csr_array(A[order][:, order]), b[order]
    if form == "dense":
        A = A.toarray() + 1e-4
    A, b = (-A if form == "negative" else A), (1j * b if form == "complex" else b)
    with pytest.warns(RuntimeWarning, match=WENT_ON):
        x, info = pcg.cg(A, b, rtol=rtol, M="amg" if form == "reordered" else "jacobi")
    assert info == 0 and distance(x, spsolve(sparse.csc_array(A, dtype=b.dtype), b)) < 200 * rtol


@on_ranks(3)
def test_the_bits_do_not_depend_on_the_ranks(comm):
    for M in ("jacobi", "amg"):
        alone, spread = (
            solved_by_all(each, *springs(), M=M, reproducible=True, notes=["went on"]) for each in (MPI.COMM_SELF, comm)
        )
        assert all(np.array_equal(one.x, other.x) for one, other in zip(alone, spread, strict=True))


@pytest.mark.parametrize("variant", VARIANTS)
def test_when_the_steps_run_out_x_has_not_converged_and_the_claim_is_true(variant):
    A, b = springs()
    for maxiter in (4, 12, 30):
        result, (note,) = with_notes(pcg.solve, A, b, variant, M="jacobi", maxiter=maxiter)
        residual = b - A @ result.x
        assert result.reason == "step limit" and np.linalg.norm(residual) <= 1e-8 * np.linalg.norm(b)
        assert result.iterations == maxiter and "allow more steps" in note and variant in note
        claimed, bound = float(re.search(r"at least (\S+)", note)[1]), np.max(abs(residual) / abs(A).sum(axis=1))
        assert bound / abs(result.x).max() / 2.01 < claimed <= distance(result.x, spsolve(A, b))


def test_when_the_accuracy_runs_out():
    A, b = springs(digits=30)
    result, (note,) = with_notes(pcg.solve, A, b, "gvcg")
    assert result.reason == "accuracy limit" and "is wrong by at least" in note and "rounding stopped" in note


def test_stopping_on_the_error():
    A = sparse.csr_array(mmread(shared("inputs/faults/nos6.mtx.gz")))
    exact = np.ones(A.shape[0])
    with pytest.warns(RuntimeWarning, match=WENT_ON):
        error = pcg.solve(A, A @ exact, M="jacobi", stop="error", rtol=1e-4).x - exact
    assert max(abs(error).max(), np.sqrt(error @ A @ error / A.sum())) < 1e-3


def test_multigrid_on_a_pictures_graph():
    def is_right(A, b):
        result, _ = with_notes(pcg.solve, A, b, M="amg")
        return result.converged and distance(result.x, spsolve(A, b)) < 1e-3

    assert all(is_right(*picture(50, seed)) for seed in range(20))


def with_and_without_check(spec):
    """Results with Jacobi for two right-hand sides and two tolerances, with the tolerance and the right x."""
    A = shared_matrix(spec) if spec.startswith("bcs") else generated(spec)
    coupled = abs(A).sum(axis=1) > A.diagonal()
    A = A[coupled][:, coupled]
    for b in (A @ normal(A.shape[0]), np.ones(A.shape[0])):
        for rtol in (1e-3, 1e-7):
            checked, _ = with_notes(pcg.solve, A, b, M="jacobi", rtol=rtol, reproducible=True)
            with mock.patch("pcg.solving.systems.reduced.find_row_scales", return_value=None):
                unchecked = pcg.solve(A, b, M="jacobi", rtol=rtol, reproducible=True)
            yield checked, unchecked, rtol, spsolve(A, b)


@pytest.mark.parametrize("spec", ["poisson2d:40", "diffusion3d:12", "bcsstk03", "bcsstk14", "bcsstk27"])
def test_no_step_is_added_where_the_residual_proves_nothing_against_x(spec):
    assert all(checked.iterations == unchecked.iterations for checked, unchecked, *_ in with_and_without_check(spec))


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["bcsstk17", "bcsstk18"])
def test_steps_are_added_only_where_x_was_far_from_right(spec):
    for checked, unchecked, rtol, exact in with_and_without_check(spec):
        assert checked.converged
        assert checked.iterations == unchecked.iterations or distance(unchecked.x, exact) > 1000 * rtol


def test_an_absolute_tolerance_is_taken_at_its_word():
    A = laplacian() + sparse.diags_array(np.geomspace(1, 1e6, 400) * (np.arange(400) % 40 == 0))
    b = A @ normal(400)
    result = pcg.solve(A, b, rtol=0, atol=1e-3, M="jacobi")
    assert 1e-4 < np.linalg.norm(b - A @ result.x) <= 1e-3


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_run_command_gives_one_note_whatever_the_scaling(ranks):
    matrix, rhs = (shared(f"inputs/faults/penalty-among-springs-{part}") for part in ("A.mtx", "b.txt"))
    flags = "--matrix", matrix, "--rhs", rhs, "--save-solution", "x.npy", "--out", "run.h5", "--force", "--json"
    for scaling in ("none", "norm", "diagonal"):
        finished = run(*flags, "--scale", scaling, ranks=ranks)
        assert as_object(finished) and finished.stderr.count("pcg: note: the matrix's rows differ in scale") == 1
        assert distance(np.load("x.npy"), spsolve(*shared_system("penalty-among-springs"))) < 1e-5


def test_the_run_file_the_report_and_the_forecast_keep_the_warning():
    _, (note,) = with_notes(pcg.solve, *springs(), M="jacobi", maxiter=20, record="run.h5")
    with open_run("run.h5") as file:
        assert file.runs["hscg"].note == file.runs["hscg"].summary()["note"] == note
    assert "is wrong by at least" in " ".join(analyse("report", "run.h5").stdout.split())
    assert "went on past its tolerance" in " ".join(analyse("forecast", "run.h5").stdout.split())
    # The residual has met the tolerance after one step.
    assert min(each["steps"] for each in pcg.analysis.forecast("run.h5", ["hscg", "cgcg"]).runs) >= 18
