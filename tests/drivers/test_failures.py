"""Exceptions on one rank, full disks and extreme scales, on real ranks."""

import os
import signal
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from processes import MPIEXEC, execute, python_on
from scipy import sparse
from support import VARIANTS, assert_refused, joined, mine, on_ranks, random_spd, run, solving

import pcg


def failing_at(call, comm):
    calls = []

    def function(vector):
        calls.append(1)
        if comm.rank == 1 and len(calls) >= call:
            raise KeyError("only on rank 1")
        return vector

    return function


@on_ranks(3)
def test_an_exception_on_one_rank_is_raised_on_all(comm):
    A = pcg.DistributedMatrix.from_root(random_spd(90, 0), comm)
    b = np.ones(len(A.rows))
    # Otherwise the rank that failed would wait a quarter of a second each time, in case the others fail too.
    with mock.patch("pcg.parallel.alarm._LEAST_SKEW_SECONDS", 0.01):
        for variant, argument, call in product(VARIANTS, ("callback", "M"), (1, 4)):
            with pytest.raises(KeyError, match="only on rank 1"):
                pcg.solve(A, b, variant, rtol=0, maxiter=10**9, **{argument: failing_at(call, comm)})
    with pytest.raises(KeyError):
        pcg.solve(pcg.DistributedOperator(failing_at(2, comm), 5, comm), np.ones(5))
    with pytest.raises(pcg.InputError, match=r"disagree on rtol: rank 0 has 1e-08, rank 2 has 0\.1"):
        pcg.solve(A, b, rtol=0.1 if comm.rank == 2 else 1e-8)
    with pytest.raises(pcg.InputError, match="disagree on the number of columns"):
        pcg.DistributedMatrix.from_local_rows(sparse.eye(1, 3 + comm.rank), comm)
    assert pcg.solve(A, b).converged


@pytest.mark.parametrize(
    ("target", "rank"),
    [
        ("files.problems.inputs.read_matrix", 0),
        ("files.record.recorder.Recorder._flush", 0),
        pytest.param("files.record.recorder.Recorder._flush", 2, marks=pytest.mark.slow),
    ],
)
def test_an_unexpected_exception_ends_the_job_with_one_message(target, rank):
    np.save("A.npy", random_spd(30, 0).toarray())
    Path("program.py").write_text(
        "import sys, unittest.mock, pcg.drivers.run, pcg.drivers.launch\n"
        f"if pcg.drivers.launch.world().rank == {rank}:\n"
        f"    unittest.mock.patch('pcg.{target}', side_effect=OSError('bad sector')).start()\n"
        "sys.exit(pcg.drivers.run.main())\n"
    )
    command = python_on(3, "program.py", "--matrix", "A.npy", "--record", "vectors", "--out", "run.h5")
    finished = execute(command, 60, PCG_FAILURE_TIMEOUT="" if rank else "0.5")
    assert finished.returncode != 0 and finished.stderr.count("bad sector") == 1 and "Traceback" not in finished.stderr
    assert not Path("run.h5").exists()


def test_ranks_with_different_flags_are_told_so():
    one = python_on(1, "-m", "pcg.drivers.run", "--seed")[1:]
    assert_refused(execute([MPIEXEC, *one, 1, ":", *one, 2]), "disagree on --seed")


@pytest.mark.parametrize("size", [3000, 400_000])
def test_a_disk_that_fills_up_damages_nothing(size):
    Path("run.h5").write_text("earlier")
    # The limit comes after MPI has made its own files. Writes past it fail as on a full disk.
    Path("program.py").write_text(
        "import resource, sys, pcg.drivers.run, pcg.drivers.launch\n"
        "pcg.drivers.launch.world()\n"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))\n"
        "sys.exit(pcg.drivers.run.main())\n"
    )
    flags = ["--matrix", "poisson2d:100", "--record", "vectors", "--out", "run.h5", "--force"]
    assert_refused(execute(python_on(3, "program.py", *flags)), "cannot write run.h5")
    assert Path("run.h5").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["program.py", "run.h5"]


def test_an_unwritable_folder_is_refused_before_the_solve():
    finished = run("--out", "/proc/run.h5", ranks=2)
    assert_refused(finished, "cannot write /proc/run.h5")
    assert finished.stdout == ""


def test_a_killed_rank_damages_nothing():
    Path("run.h5").write_text("earlier")
    with solving(3, "--force") as (job, ranks):
        os.kill(ranks[1], signal.SIGKILL)
        job.communicate(timeout=30)
    assert job.returncode != 0 and Path("run.h5").read_text() == "earlier"


@on_ranks(1, slow=3)
def test_extreme_scales_are_solved(comm):
    matrix, x = random_spd(40, 0), np.cos(np.arange(40))
    for of_a, of_b in ((150, 150), (-150, -150), (150, 0), (-150, 0), (0, 150), (0, -150), (-150, 150), (0, -170)):
        A = pcg.DistributedMatrix.from_root(matrix * 10.0**of_a, comm)
        for variant in VARIANTS:
            for M in (None, "jacobi"):
                result = pcg.solve(A, mine(A, matrix @ x) * 10.0**of_b, variant, M=M)
                assert result.converged, (of_a, of_b, variant, M)
                np.testing.assert_allclose(joined(comm, result.x) / 10.0 ** (of_b - of_a), x, atol=1e-6)
    for of_a, of_b in ((200, -200), (-200, 200)):
        A = pcg.DistributedMatrix.from_root(matrix * 10.0**of_a, comm)
        assert pcg.solve(A, mine(A, x) * 10.0**of_b).reason == "not finite"
