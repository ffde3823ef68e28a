"""Starting real ranks, and finding the shared matrices."""

import importlib
import inspect
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.io
from scipy import sparse

TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
BIN = Path(sys.executable).parent
MPIEXEC = os.environ.get("PCG_TEST_MPIEXEC") or shutil.which("mpiexec", path=f"{BIN}:{os.environ['PATH']}")
_BESIDE = ROOT.parent / "shared" / "matrices"
_MATRICES = Path(os.environ.get("PCG_MATRIX_DIR") or (_BESIDE if _BESIDE.exists() else ROOT / "matrices")).resolve()
# Tests start more ranks than there are cores. With these, a rank of MPICH's that waits sleeps, and does not spin.
_SHARING_CORES = {
    "OMP_NUM_THREADS": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
}


def shared(name):
    """One of the paper's matrices, or a sample file below inputs/ beside their folder."""
    if name.startswith("inputs"):
        path, cure = _MATRICES.parent / name, "it is a sample file that is not published"
    else:
        path, cure = _MATRICES / f"{name}.mtx.gz", "`make matrices` downloads it"
    if not path.exists():
        pytest.skip(f"{name} is missing; {cure}")
    return path


def require_tools(*names, root=False):
    if missing := [name for name in names if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}; .ci/run lists the packages")
    if root and os.geteuid():
        pytest.skip("needs root")


def shared_matrix(name):
    return sparse.csr_array(scipy.io.mmread(shared(name)))


def random_spd(n, seed, density=0.1, dtype=float):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if dtype is complex else 0)
    upper = np.triu(values * (rng.random((n, n)) < density), 1)
    matrix = upper + upper.conj().T
    return sparse.csr_array(matrix + np.diag(np.abs(matrix).sum(axis=1) + rng.uniform(0.1, 1, n)))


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


@contextmanager
def solving(ranks, *flags):
    """A run that is in the middle of its first variant, and would stay there. Yields it and its ranks' pids."""
    Path("slow.py").write_text(
        "import os, pathlib, time, pcg.variants\n"
        "def slow(space):\n"
        "    for step, coefficients in enumerate(pcg.variants.hscg(space)):\n"
        "        if step >= 5:\n"
        "            pathlib.Path(f'{os.getpid()}.pid').touch()\n"
        "            time.sleep(0.2)\n"
        "        yield coefficients\n"
    )
    arguments = ["--matrix", "poisson2d:400", "--variants", "slow.py", "gvcg", "--out", "run.h5", *flags]
    with started(python_on(ranks, "-m", "pcg.drivers.run", *arguments)) as job:
        wait_until(lambda: len(list(Path().glob("*.pid"))) == ranks)
        yield job, sorted(int(path.stem) for path in Path().glob("*.pid"))


def python_on(ranks, *arguments):
    return [MPIEXEC, "-n", ranks, sys.executable, *arguments]


def in_process(main, *arguments):
    out, err = StringIO(), StringIO()
    with redirect_stdout(out), redirect_stderr(err), warnings.catch_warnings(action="default"):
        status = main(list(map(str, arguments)))
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


def run(*arguments, ranks=None, **environment):
    """The run command: under mpiexec, or, without `ranks`, in this process and with no MPI.

    There its plot is made but not rendered, which would take most of the time. Reports render the same figure.
    """
    if ranks:
        return execute(python_on(ranks, "-m", "pcg.drivers.run", *arguments), **environment)
    from pcg.drivers import launch
    from pcg.drivers.run import main

    with (
        mock.patch.object(launch, "world", side_effect=ImportError),
        mock.patch.dict(os.environ, environment),
        mock.patch("matplotlib.figure.Figure.savefig", lambda figure, path, **options: path.touch()),
    ):
        return in_process(main, *arguments)


def analyse(command, *arguments):
    return in_process(importlib.import_module(f"pcg.drivers.{command}").main, *arguments)


def as_object(finished, status=0):
    assert finished.returncode == status, finished.stderr
    return json.loads(finished.stdout)


def assert_refused(finished, *causes, status=2):
    assert finished.returncode == status, finished.stdout + finished.stderr
    assert finished.stderr.count("pcg: error:") == 1, finished.stderr
    assert "Traceback" not in finished.stderr
    for cause in causes:
        assert cause in finished.stderr


def steps_to(errors, level):
    """Infinite if the level is never reached, which a median can outvote."""
    reached = np.flatnonzero(np.asarray(errors) <= level)
    return int(reached[0]) if len(reached) else np.inf


def on_ranks(*counts):
    """The test's body runs on that many real ranks, and gets their communicator."""

    jobs = [pytest.param(ranks, marks=[pytest.mark.crowded] * (ranks > 4)) for ranks in counts]

    def decorate(body):
        @pytest.mark.parametrize("ranks", jobs)
        def test(ranks):
            finished = execute(python_on(ranks, "-m", "mpi4py", "-m", "support", inspect.getfile(body), body.__name__))
            if finished.stdout.startswith("skip: "):
                pytest.skip(finished.stdout.splitlines()[0][6:])
            assert finished.returncode == 0, finished.stdout + finished.stderr
            assert finished.stdout == f"passed on {ranks}\n"
            assert finished.stderr == ""

        test.body = body
        return test

    return decorate


def mine(matrix, whole):
    return whole[matrix.rows.start : matrix.rows.stop]


def joined(comm, part):
    return np.concatenate(comm.allgather(part))


def random_starts(n, comm, rng):
    return np.sort([0, n, *rng.integers(0, n + 1, comm.size - 1)])


def part(whole, starts, comm):
    return whole[starts[comm.rank] : starts[comm.rank + 1]]


def whole_of(block_matrix):
    rows = block_matrix.as_row_block(square=False).csr
    return sparse.csr_array(sparse.vstack(block_matrix.comm.allgather(rows), format="csr"))


if __name__ == "__main__":
    from mpi4py import MPI

    file, name = Path(sys.argv[1]), sys.argv[2]
    sys.path.insert(0, str(file.parent))
    test = getattr(importlib.import_module(file.stem), name)
    warnings.simplefilter("error")
    try:
        test.body(MPI.COMM_WORLD)
        outcome = f"passed on {MPI.COMM_WORLD.size}"
    except pytest.skip.Exception as skipped:
        outcome = f"skip: {skipped}"
    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0:
        print(outcome)
