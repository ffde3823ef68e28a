import errno
import os
import shutil
import tracemalloc
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
import pytest
from support import assert_refused, run

from pcg.files.record import LEVELS
from pcg.files.record.reader import open_run


@pytest.mark.parametrize(
    ("ranks", "flags"), [(1, "--steps 150"), (3, "--steps 150"), (2, "--matrix poisson2d:40 --precond amg")]
)
def test_iterates_are_the_same_at_every_level(ranks, flags):
    recorded = []
    for level in LEVELS:
        assert run(*flags.split(), "--record", level, "--out", f"{level}.h5", ranks=ranks).returncode == 0
        with open_run(f"{level}.h5") as file:
            series = [part for r in file.runs.values() for part in (r.a, r.b, r.nu, r.solution[:])]
            recorded.append(np.concatenate(series).tobytes())
    assert len(set(recorded)) == 1


@pytest.mark.parametrize(("spec", "ranks"), [("model:3", 8), ("diffusion3d:25", 3)])
def test_the_file_alone_holds_a_consistent_run(spec, ranks):
    steps = 2 if ranks == 8 else 40
    flags = ["--matrix", spec, "--scale", "diagonal", "--seed", 5, "--steps", steps, "--record", "vectors"]
    assert run(*flags, "--out", "run.h5", ranks=ranks).returncode == 0
    with open_run("run.h5") as file:
        A, b = file.matrix, file.b
        assert (file.ranks, file.options["seed"], list(file.runs)) == (ranks, 5, ["hscg", "cgcg", "gvcg"])
        assert {"numpy", "mpi", "pcg"} <= set(file.versions)
        np.testing.assert_allclose(A @ file.solution, b, rtol=0, atol=1e-15)
        for record in file.runs.values():
            r, x = record.r[:], record.x[:]
            true, errors = b - (A @ x.T).T, file.solution - x
            assert r.shape == x.shape == (steps + 1, file.n)
            np.testing.assert_allclose(record.nu, (r * r).sum(axis=1), rtol=1e-13)
            np.testing.assert_allclose(record.b[1:], record.nu[1:] / record.nu[:-1], rtol=1e-15)
            np.testing.assert_allclose(x[1], record.a[0] * r[0], rtol=1e-15)
            np.testing.assert_allclose(record.true_residual_norm, np.linalg.norm(true, axis=1), rtol=1e-13)
            np.testing.assert_allclose(record.residual_gap, np.linalg.norm(true - r, axis=1), rtol=1e-13)
            np.testing.assert_allclose(record.error_norm**2, (errors * (A @ errors.T).T).sum(axis=1), rtol=1e-12)


def test_vectors_are_streamed():
    run("--steps", 1)
    tracemalloc.start()
    run("--matrix", "poisson2d:200", "--variants", "hscg", "--steps", 300, "--record", "vectors", "--out", "run.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with open_run("run.h5") as file:
        assert peak < file.runs["hscg"].x.nbytes / 4


def test_a_run_to_a_tolerance_is_refused_only_if_its_real_steps_do_not_fit(monkeypatch):
    flags = ["--matrix", "poisson2d:30", "--record", "vectors"]
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=8_000_000))
    assert run(*flags).returncode == 0
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=2_000_000))
    assert_refused(run(*flags), "2 MB free")


@pytest.mark.parametrize("answer", [SimpleNamespace(free=0), OSError(errno.ENOSYS, "no such call")])
def test_a_disk_that_reports_no_space_is_refused_only_if_it_takes_no_write(answer):
    with mock.patch.object(shutil, "disk_usage", side_effect=[answer] * 2):
        assert run("--steps", 5).returncode == 0
        with mock.patch.object(os, "fsync", side_effect=OSError(errno.ENOSPC, "full")):
            assert_refused(run("--steps", 5), "0 B free")


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_program_may_have_the_file_open_too(mode):
    run("--steps", 5, "--out", "run.h5")
    with h5py.File("run.h5", mode), open_run("run.h5") as file:
        assert file.runs["hscg"].iterations == 5
    with open_run("run.h5") as file, h5py.File("run.h5", mode) as raw:
        assert set(raw["runs"]) == set(file.runs)
