"""A job ends when a rank has failed and the others wait for it, and only then."""

import os
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from processes import execute, python_on
from programs import FAILING_PROGRAMS
from support import VARIANTS, on_ranks, random_spd

import pcg
from pcg.parallel import alarm, ending


@pytest.mark.parametrize("name", FAILING_PROGRAMS)
def test_a_failure_on_one_rank_ends_the_job(name):
    Path("program.py").write_text(FAILING_PROGRAMS[name])
    finished = execute(python_on(3, "program.py"), 60, PCG_FAILURE_TIMEOUT="1")
    assert finished.returncode != 0 and finished.stderr.count("no mesh") == 1


@pytest.mark.parametrize("start", [["program.py"], ["-m", "program"]])
def test_only_an_error_that_ends_the_program_ends_the_job(start):
    Path("program.py").write_text(
        "import ctypes, pathlib, sys, pcg\n"
        "from mpi4py.MPI import COMM_WORLD as comm\n"
        "# A hook that is installed later calls ours from a frame of its own.\n"
        "hook, sys.excepthook = sys.excepthook, lambda *error: hook(*error)\n"
        "ctypes.pythonapi.PyRun_SimpleString(b'1 / 0')\n"
        "comm.Barrier()\n"
        "pathlib.Path('went on').touch()\n"
        "assert comm.rank == 0\n"
        "comm.Barrier()\n"
    )
    finished = execute(python_on(2, *start), 60)
    assert finished.returncode != 0 and Path("went on").exists()
    assert finished.stderr.count("ZeroDivisionError") == 2 and "AssertionError" in finished.stderr


def test_a_program_that_embeds_python_is_not_ended():
    with mock.patch.object(ending, "_has_other_ranks"), mock.patch.object(ending, "end_job") as end_job:
        at_the_top = mock.Mock(**{"tb_frame.f_back": None, "tb_frame.f_code.co_name": "<module>"})
        for arguments, ends in (([], False), (["python", "program.py"], True)):
            with mock.patch.multiple(sys, excepthook=mock.Mock(), orig_argv=arguments):
                ending.end_job_on_uncaught_errors()
                sys.excepthook(KeyError, KeyError(), at_the_top)
            assert end_job.called == ends


def test_ranks_that_work_apart_can_be_left_to_finish():
    Path("program.py").write_text(
        "import pathlib, time, pcg\n"
        "from mpi4py.MPI import COMM_WORLD as comm\n"
        "assert comm.rank == 0\n"
        "time.sleep(1.5)\n"
        "pathlib.Path('done').touch()\n"
    )
    assert execute(python_on(2, "program.py"), PCG_FAILURE_TIMEOUT="inf").returncode != 0 and Path("done").exists()


def gives_up(comm, variant, failing_ranks, before, after):
    """M takes `before` seconds until the callback fails at step 2, and then once `after`."""
    A, calls, delays = pcg.DistributedMatrix.from_root(random_spd(40, 0), comm), [], [before] * 2

    def callback(x):
        calls.append(1)
        if len(calls) == 2:
            delays.append(after)
            if comm.rank in failing_ranks:
                raise KeyError

    def M(r):
        time.sleep(delays.pop() if delays else 0)
        return r

    with mock.patch.object(alarm.Watchdog, "_give_up") as give_up, pytest.raises(KeyError):
        pcg.solve(A, np.ones(len(A.rows)), variant, M=M, callback=callback)
    return comm.allreduce(give_up.called, op=max)


@on_ranks(2)
def test_when_the_watchdog_fires(comm):
    os.environ["PCG_FAILURE_TIMEOUT"] = "0.01"
    # However loaded the machine is, ranks that fail alike must be seen to.
    with mock.patch.object(alarm, "_LEAST_SKEW_SECONDS", 30):
        for variant in VARIANTS:
            assert not gives_up(comm, variant, {0, 1}, 0, 0.2)
    assert gives_up(comm, "gvcg", {1}, 0, 1)

    del os.environ["PCG_FAILURE_TIMEOUT"]
    with mock.patch.object(alarm, "_LEAST_PATIENCE_SECONDS", 0.01):
        assert not gives_up(comm, "gvcg", {1}, 0.5, 0.5)

    os.environ["PCG_FAILURE_TIMEOUT"] = "soon"
    with pytest.raises(pcg.InputError, match="PCG_FAILURE_TIMEOUT must be a positive number of seconds, not 'soon'"):
        pcg.solve(pcg.DistributedMatrix.from_root(np.eye(2), comm), np.ones(1))
