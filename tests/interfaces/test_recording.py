"""solve(..., record=PATH)."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, splu
from support import analyse, as_object, assert_refused, generated, joined, mine, on_ranks, random_spd

import pcg
from pcg.analysis import open_run
from pcg.analysis.reports.report import build_report
from pcg.files.record import writer


def assert_holds(A, b, x):
    with open_run("run.h5") as file:
        (run,) = file.runs.values()
        assert (file.matrix != A).nnz == 0 and file.nnz == A.nnz
        assert file.b.tobytes() == b.tobytes() and run.solution[:].tobytes() == x.tobytes()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
def test_the_file_holds_the_system_and_the_bits_stay(form, dtype):
    A, b, x0 = random_spd(40, 0, 0.3, dtype), np.ones(40, dtype), np.arange(40.0)
    plain, recorded = (pcg.solve(form(A), b, "gvcg", x0, M="jacobi", record=path) for path in (None, "run.h5"))
    assert plain.residual_norms.tobytes() == recorded.residual_norms.tobytes()
    assert_holds(A, b, plain.x)
    with open_run("run.h5") as file:
        assert list(file.x0) == list(x0) and list(file.run("gvcg").residual_norm) == list(plain.residual_norms)
        assert (file.preconditioner, file.options["rtol"]) == ("jacobi", 1e-8)


@on_ranks(3)
def test_a_reordered_matrix_is_recorded_as_it_was_given(comm):
    order = np.random.default_rng(0).permutation(28**3)
    A = sparse.csr_array(generated("diffusion3d:28")[order][:, order])
    matrix, b = pcg.DistributedMatrix.from_root(A, comm), np.sin(np.arange(28.0**3))
    assert matrix._reduced.domain.renumbering
    x = joined(comm, pcg.solve(matrix, mine(matrix, b), M=pcg.multigrid(matrix), record="run.h5").x)
    assert_holds(A, b, x)
    with pytest.raises(pcg.InputError, match="disagree on whether record is given"):
        pcg.solve(matrix, mine(matrix, b), record=None if comm.rank else "run.h5")


def test_a_negative_matrix_with_a_fixed_unknown_is_recorded_as_it_was_solved():
    A = -random_spd(12, 1, 0.4).tolil()
    A[3, 3] = -1e30
    with pytest.warns(RuntimeWarning, match="fixes 1 unknown"):
        x = pcg.solve(A.tocsr(), np.ones(12), rtol=1e-12, record="run.h5").x
    with open_run("run.h5") as file:
        assert (file.negated, file.fixed_unknowns) == (True, 1)
        np.testing.assert_allclose(np.linalg.solve(file.matrix.toarray(), file.b), x, atol=1e-11)


def test_an_operator_with_any_m_gets_a_report_without_what_needs_the_matrix():
    A = generated("diffusion3d:8")
    near = sparse.csc_array(A + sparse.diags_array(0.05 * A.diagonal()))
    result = pcg.solve(aslinearoperator(A), np.ones(512), "cgcg", M=splu(near), rtol=1e-10, record="run.h5")
    report = as_object(analyse("report", "run.h5", "--json"))
    values = np.linalg.eigvals(np.linalg.solve(near.toarray(), A.toarray())).real
    assert report["kappa"] == pytest.approx(values.max() / values.min(), rel=0.02) and report["kappa_is_estimate"]
    (run,) = report["runs"]
    assert (run["reason"], run["relative_residual"]) == ("converged", result.relative_residual)
    assert 0 < run["eps1"] < 1e-13 and any("operator was a function" in note for note in report["notes"])
    with open_run("run.h5") as file, pytest.raises(pcg.InputError, match="holds no matrix"):
        pcg.analysis.spectrum_of(file.matrix)


def test_nothing_is_lost(monkeypatch):
    A, b = random_spd(9, 0), np.ones(9)
    Path("notes.txt").write_text("mine")
    for path, cause in (("notes.txt", "not a run file"), (".", "a folder"), (True, "must be the path")):
        with pytest.raises(pcg.InputError, match=cause):
            pcg.solve(A, b, record=path)
    assert Path("notes.txt").read_text() == "mine"

    for variant in ("hscg", "gvcg"):
        pcg.solve(A, b, variant, record=Path("run.h5"))
    monkeypatch.setattr(writer._ForgivingFile, "error", OSError(28, "No space left on device"))
    with pytest.warns(RuntimeWarning, match="not recorded.*No space left"):
        assert pcg.solve(A, b, "cgcg", record="run.h5").converged
    with open_run("run.h5") as file:
        assert list(file.runs) == ["gvcg"] and sorted(os.listdir()) == ["notes.txt", "run.h5"]


def test_an_indefinite_system_gets_its_reason_and_no_forecast():
    A = generated("poisson2d:15") - sparse.identity(225)
    assert pcg.solve(A, np.sin(np.arange(225)), record="run.h5").reason == "not positive definite"
    report = as_object(analyse("report", "run.h5", "--json"))
    assert "(not positive definite)" in report["findings"][0] and report["kappa"] is report["forecast"] is None
    assert_refused(analyse("forecast", "run.h5"), "not positive definite")


def test_residuals_are_told_over_b_and_rounding_at_any_scale():
    A, b = generated("poisson2d:15") * 1e-150, np.sin(np.arange(225)) * 1e-150
    result = pcg.solve(A, b, x0=1e9 * np.cos(np.arange(225) ** 2), rtol=1e-12, record="run.h5")
    with open_run("run.h5") as file:
        report = build_report(file).summary()
    assert 1e-17 < report["runs"][0]["eps1"] < 1e-14
    level = float(re.search(r"reduce the smoothed true residual to (\S+),", report["findings"][1])[1])
    assert result.relative_residual < level < 100 * result.relative_residual
