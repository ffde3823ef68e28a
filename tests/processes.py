"""Starting programs and real ranks, under a time limit."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
BIN = Path(sys.executable).parent
MPIEXEC = os.environ.get("PCG_TEST_MPIEXEC") or shutil.which("mpiexec", path=f"{BIN}:{os.environ['PATH']}")
# Tests start more ranks than there are cores. With these, a rank of MPICH's that waits gives up its core.
_SHARING_CORES = {
    "OMP_NUM_THREADS": "1",
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "20",
}


@contextmanager
def started(command, **environment):
    environment = {**os.environ, **_SHARING_CORES, "PYTHONPATH": os.environ.get("PYTHONPATH", ""), **environment}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(TESTS), environment["PYTHONPATH"]]))
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, command)), env=environment, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def execute(command, seconds=120, **environment):
    with started(command, **environment) as process:
        out, err = process.communicate(timeout=seconds)
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


def python_on(ranks, *arguments):
    return [MPIEXEC, "-n", ranks, sys.executable, *arguments]
