"""Run files of every released format keep opening. data/ holds small ones that the releases wrote."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import analyse, as_object, assert_refused

from pcg.analysis import open_run


def stored(name):
    Path("old.h5").write_bytes(gzip.decompress((Path(__file__).parent / "data" / f"{name}.h5.gz").read_bytes()))
    return Path("old.h5")


@pytest.mark.parametrize(("name", "n", "variants"), [("format1-stored", 6, 3), ("format1-generated", 27, 1)])
def test_format_1_opens_whole(name, n, variants):
    with open_run(stored(name)) as file:
        assert (file.n, len(file.runs)) == (n, variants)
        np.testing.assert_allclose(file.matrix @ file.solution, file.b, rtol=0, atol=1e-15)
        for run in file.runs.values():
            assert run.a[0] == pytest.approx(file.b @ file.b / (file.b @ (file.matrix @ file.b)), rel=1e-14)
            assert len(run.error_a) == len(run.true_residual_norm) == 6 and len(run.solution) == n
            assert run.restarts == () and np.isnan(run.error_estimate) and np.isnan(run.condition_estimate)
        assert (file.fixed_unknowns, file.null_space, file.negated) == (0, None, False)
        assert file.multigrid is None and file.bits == 53 and run.repeats == run.declared_restarts == ()
    runs = as_object(analyse("report", "old.h5", "--json"))["runs"]
    assert runs[0]["reason"] == "step limit" and as_object(analyse("forecast", "old.h5", "--json"))["runs"][0]["floor"]
    assert runs[0]["eps1"] is None if variants == 1 else 0 < runs[0]["eps1"] < 1e-14


def test_format_3_keeps_a_reduced_system_and_its_restarts():
    """Minus a Neumann Laplacian on a 3 × 3 grid, and an empty row."""
    with open_run(stored("format3-refined")) as file:
        run = file.run("gvcg")
        assert (file.fixed_unknowns, file.null_space.tolist(), file.negated) == (1, [[1] * 9 + [0]], True)
        assert run.restarts == (6, 12, 18) and run.r.shape == (24, 10)
        assert run.condition_estimate == pytest.approx(6) and 0 < run.error_estimate < 1e-15
        np.testing.assert_allclose(file.matrix @ run.solution[:], file.b, rtol=0, atol=1e-14)
    told = as_object(analyse("report", "old.h5", "--json"))["runs"][0]
    assert [cycle["first_step"] for cycle in told["later"]] == [6, 12, 18]


def test_format_3_keeps_multigrids_levels():
    with open_run(stored("format3-multigrid")) as file:
        levels = file.multigrid
        assert (levels["rows"][0], levels["nonzeros"][0], levels["ranks"]) == (file.n, file.matrix.nnz, [1, 1])
        assert (levels["block_size"], levels["modes"], levels["solves_last_level"]) == (1, 1, True)
        assert levels["complexity"] == sum(levels["nonzeros"]) / file.nnz and levels["set_up_seconds"] > 0


def test_format_3_opens_whole():
    """From solve, with diag(1, ..., 12) as a function, and an M that divides by its square root."""
    with open_run(stored("format3-operator")) as file:
        run = file.run("gvcg")
        assert (file.has_matrix, file.preconditioner, file.options["rtol"]) == (False, "own", 1e-8)
        np.testing.assert_allclose(run.solution[:] * np.arange(1, 13), file.b, rtol=1e-7)
        assert 0 < run.last_gap == run.residual_gap[-1] and run.reduction_seconds == 0
        assert len(run.recurrence_error) == len(run.overlap) == len(run.norm_defect) == run.iterations + 1
    told = as_object(analyse("report", "old.h5", "--json"))
    assert told["kappa"] == pytest.approx(12**0.5, rel=1e-3) and 0 < told["runs"][0]["eps1"] < 1e-6


def test_files_that_cannot_be_opened_say_why():
    whole = stored("format1-stored").read_bytes()
    for content, cause in ((b"1 2 3\n", "not a run file"), (whole[:5000], "cut short"), (whole[:20], "cut short")):
        Path("bad.h5").write_bytes(content)
        assert_refused(analyse("report", "bad.h5"), cause)
    h5py.File("other.h5", "w").close()
    assert_refused(analyse("report", "other.h5"), "not a run file")
    assert_refused(analyse("report", "missing.h5"), "No such file")
    with h5py.File("old.h5", "r+") as file:
        del file["runs/hscg/a"]
    assert_refused(analyse("report", "old.h5"), "damaged")
    with h5py.File("old.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert_refused(analyse("extend", "old.h5", "--variant", "hscg", "--steps", 3), "newer format version 99")


def test_format_5_keeps_repeats():
    """From the run command, with 30 bits, two repeats, and a pipeline that starts again."""
    with open_run(stored("format5-repeats")) as file:
        run = file.run("deep:2")
        assert (file.bits, len(run.repeats), run.m_may_vary, file.threads) == (30, 1, False, 1)
        assert run.declared_restarts == run.restarts != () and len(run.repeats[0].error_a) == 13
        assert run.work is None and np.isnan(run.m_variation) and set(file.precision) == {30}
    assert_refused(analyse("report", "old.h5", "--axis", "products"), "its only axis is steps")
    assert len(as_object(analyse("report", "old.h5", "--json"))["runs"][0]["repeats"]) == 1


def test_format_5_opens_whole():
    """From the run command, stopped by a signal at step 3 of its second variant."""
    with open_run(stored("format5-stopped")) as file:
        assert file.interrupted and [(run.reason, run.iterations) for run in file.runs.values()] == [
            ("step limit", 6),
            ("interrupted", 3),
        ]
    with h5py.File("old.h5") as file:
        assert dict(file["checkpoint"].attrs) == {"run": "runs/gvcg", "step": 3}
    assert len(as_object(analyse("report", "old.h5", "--json"))["runs"]) == 2


def test_format_7_keeps_the_work_and_a_precision_for_each_part():
    """From solve, with diag(1, ..., 12) as a function, the product in 40 bits, and an M in single precision."""
    with open_run(stored("format7-mixed")) as file:
        run = file.run("gvcg-replaced")
        assert (file.precision.product, file.precision.vectors, file.bits) == (40, 53, 40)
        assert run.work["m_applications"] > run.iterations and run.work["replacements"] == run.replacements[-1] > 0
        assert 1e-9 < run.m_variation < 1e-6
    assert as_object(analyse("report", "old.h5", "--json", "--axis", "products"))["bits_by_part"]["product"] == 40
