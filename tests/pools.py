"""Pools of real ranks that run one job after another, since starting them takes longer than most tests do.

Run as a program under mpiexec, this file is one rank of a pool.
"""

import ctypes
import gc
import importlib
import os
import sys
import tempfile
import time
import traceback
import tracemalloc
import warnings
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Client, Listener, wait
from pathlib import Path
from subprocess import CompletedProcess
from unittest import mock

import pytest
from processes import python_on, started

_pools = {}


class Pool:
    """One mpiexec job. Between jobs its ranks wait on a socket, and so leave the cores to other tests."""

    def __init__(self, ranks):
        self._cleanup = ExitStack()
        folder = self._cleanup.enter_context(tempfile.TemporaryDirectory())
        self._output = Path(folder)
        with Listener(f"{folder}/socket", backlog=ranks) as listener:
            command = python_on(ranks, "-m", "mpi4py", __file__, listener.address)
            self._job = self._cleanup.enter_context(started(command))
            self._ranks = [self._cleanup.enter_context(listener.accept()) for _ in range(ranks)]

    def call(self, function, arguments, seconds):
        """What each rank returned, and what all printed. The first rank that raises an error fails the test."""
        for name in ("out", "err"):
            (self._output / name).write_text("")
        for rank in self._ranks:
            rank.send((function, arguments, os.getcwd(), dict(os.environ)))
        answers, deadline = {}, time.monotonic() + seconds
        while waiting := [rank for rank in self._ranks if rank not in answers]:
            ready = wait(waiting, max(deadline - time.monotonic(), 0))
            assert ready, f"the ranks did not finish in {seconds} s\n{self._printed('err')}"
            for rank in ready:
                try:
                    answers[rank], error = rank.recv()
                except EOFError:
                    error = "a rank has died"
                assert error is None, f"{error}\n{self._printed('out')}{self._printed('err')}"
        return list(answers.values()), self._printed("out"), self._printed("err")

    def close(self):
        """The ranks must end quietly. MPICH prints a line for any request that a test has left unfreed."""
        with self._cleanup:
            for rank in self._ranks:
                rank.send(None)
            printed = self._job.communicate(timeout=60)
        assert (self._job.returncode, *printed) == (0, "", ""), printed

    def kill(self):
        self._cleanup.close()

    def _printed(self, name):
        return (self._output / name).read_text()


def call_on_ranks(ranks, function, *arguments, seconds=120):
    """Call a function on all ranks of a pool. The result's `returncode` is what it returned, which must be the same."""
    if ranks not in _pools:
        _pools[ranks] = Pool(ranks)
    try:
        answers, out, err = _pools[ranks].call(function, arguments, seconds)
    except BaseException:
        # Some ranks may still wait for the one that failed.
        _pools.pop(ranks).kill()
        raise
    assert answers == answers[:1] * ranks
    return CompletedProcess(arguments, answers[0], out, err)


def close_pools():
    with ExitStack() as stack:
        while _pools:
            stack.callback(_pools.popitem()[1].close)


def run_test_body(file, name):
    """Run a body that `on_ranks` has wrapped. Returns the reason if it skips."""
    from mpi4py import MPI

    with mock.patch.object(sys, "path", [str(Path(file).parent), *sys.path]):
        body = getattr(importlib.import_module(Path(file).stem), name).body
    try:
        with mock.patch.dict(os.environ), warnings.catch_warnings(action="error"):
            body(MPI.COMM_WORLD)
    except pytest.skip.Exception as skipped:
        return str(skipped)
    finally:
        # The process lives on, and the next test must not inherit these.
        tracemalloc.stop()
        if petsc := sys.modules.get("petsc4py.PETSc"):
            for option in petsc.Options().getAll():
                petsc.Options().delValue(option)


@contextmanager
def _printing_to(folder):
    """Redirect the descriptors, so that what MPI and PETSc print is caught too."""
    with ExitStack() as stack:
        for stream, name in ((sys.stdout, "out"), (sys.stderr, "err")):
            original = os.dup(stream.fileno())
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, stream.fileno())
            stack.callback(stream.flush)
            with open(folder / name, "a") as file:
                os.dup2(file.fileno(), stream.fileno())
        yield


def _serve(address):
    with Client(address) as connection:
        while job := connection.recv():
            function, arguments, folder, environment = job
            os.chdir(folder)
            with mock.patch.dict(os.environ), _printing_to(Path(address).parent):
                # The launcher's own variables stay, and pcg's are those of the test.
                for name in [name for name in os.environ if name.startswith("PCG_")]:
                    del os.environ[name]
                os.environ.update({name: value for name, value in environment.items() if name.startswith("PCG_")})
                try:
                    answer = function(*arguments), None
                except BaseException:
                    answer = None, traceback.format_exc()
            connection.send(answer)


if __name__ == "__main__":
    _serve(sys.argv[1])
    # Taking the interpreter apart would last longer than most tests. MPI still ends, and reports what has leaked.
    from mpi4py import MPI

    gc.collect()
    if "petsc4py.PETSc" not in sys.modules:
        MPI.Finalize()
        # MPICH says goodbye to its launcher in an exit handler, which os._exit would skip.
        ctypes.CDLL(None).exit(0)
