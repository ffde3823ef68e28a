"""Run files of every released format keep opening. data/ holds two from the first writer of format 1."""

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
    runs = as_object(analyse("report", "old.h5", "--json"))["runs"]
    assert runs[0]["eps1"] is None if variants == 1 else 0 < runs[0]["eps1"] < 1e-14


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
